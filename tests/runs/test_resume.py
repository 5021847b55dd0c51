import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from replicate import DamagedStoreError, Study, load_problem
from replicate.branches.newton.method import NewtonSettings
from replicate.catalogue.channels import coanda
from replicate.linalg.lu.factorisation import counting
from replicate.paper.full_order import Survey
from replicate.runs.engine.cluster import Cluster
from replicate.runs.engine.runner import Reporter, Runner
from replicate.runs.plans.printed_reduction import Pod
from replicate.runs.records.convert import solutions
from replicate.runs.records.stored_model import StoredModel
from replicate.store import Store, check

ROOT = Path(__file__).parents[2]


def runner(path):
    return Runner(Store.create(path), Cluster(), Reporter())


@pytest.mark.parametrize(("jobs", "kills"), [("paper", 12), ("diagram-hopf migration orbits", 12)])
def test_a_run_that_is_killed_loses_nothing_and_ends_as_an_unbroken_one(jobs, kills):
    command = [sys.executable, "benchmarks/kills.py", "--kills", str(kills), *jobs.split()]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert sum(int(line.split()[1]) for line in done.stdout.splitlines()) == kills


def test_a_finished_run_is_not_computed_again_but_a_changed_setting_is(tmp_path, monkeypatch):
    problem, plan = load_problem("bratu"), Survey(interval=(3.0, 4.0), points=5)
    first = runner(tmp_path).ensure(problem, plan)
    looser = runner(tmp_path).ensure(problem, replace(plan, newton=NewtonSettings(tolerance=1e-9)))
    assert (first.id, looser.id, first.factorisations > 0) == (1, 2, True)
    monkeypatch.setattr(type(problem), "residual", None)
    with counting() as tally:
        assert runner(tmp_path).ensure(problem, plan) == first
    assert tally.count == 0


def test_a_solve_that_fails_is_stored_as_failed_and_is_no_snapshot(tmp_path):
    plan = Pod(interval=(3.0, 4.0), points=5, size=5)
    run, store = runner(tmp_path).ensure(load_problem("bratu"), plan), Store(tmp_path)
    failed = store.solves(run=run, status="failed", arrays=True)
    assert [(s.mu, s.branch, s.fields) for s in failed] == [(3.75, "", None), (4.0, "", None)]
    assert all(solve.reason for solve in failed)
    assert (run.summary["snapshots"], run.summary["n"]) == (3, 3)


@pytest.mark.parametrize("half", [0, 1])
def test_a_damaged_snapshot_is_named_and_after_repair_computed_again(tmp_path, half):
    study = Study("bratu", tmp_path, interval=(1.0, 3.6), effort=0.1)
    study.reduce(training=8)
    expected = [root.outputs for root in study.predict(2.0)]
    for file in sorted(tmp_path.rglob("*.nc"))[half::2]:
        file.write_bytes(file.read_bytes()[:-8])
    with pytest.raises(DamagedStoreError, match=r"\.nc"):
        study.store.solves(arrays=True), study.store.roots(arrays=True)
    assert check(Store(tmp_path), True)
    study.reduce(training=8)
    assert check(Store(tmp_path), False) == []
    assert [root.outputs for root in study.predict(2.0)] == expected


@pytest.mark.fenics
@pytest.mark.parametrize(("writer", "reader"), [("skfem", "fenics"), ("fenics", "skfem")])
def test_each_engine_reads_what_the_other_wrote(tmp_path, channel, writer, reader):
    plan, problem = Pod(interval=(1.5, 2.0), points=3, size=3), coanda(channel.mesh, reader)
    run, store = runner(tmp_path).ensure(coanda(channel.mesh, writer), plan), Store(tmp_path)
    assert store.find(plan.spec(problem)) is None
    assert plan.find(store, problem) == run
    model = StoredModel(store, run, problem)
    states = [problem.state(solutions(store, run, arrays=True)[1].fields)]
    states += [model.basis.state(root.u) for _, root in model.roots([1.75])]
    assert [abs(problem.residual(u, 1.75)).max() < 1e-9 for u in states] == [True, True]


@pytest.mark.fenics
def test_a_script_that_imports_dolfin_first_can_write_a_store(tmp_path):
    script = "import dolfin, replicate; print(len(replicate.Study('bratu').solve(1.0)))"
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, check=False
    )
    assert (done.returncode, done.stdout.split()[-1:]) == (0, [b"2"])
