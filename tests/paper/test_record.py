"""The shipped record: what it promises, and that today's code still computes it."""

import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from replicate import NotStoredError, Study
from replicate.branches.newton.method import NewtonSettings, newton
from replicate.branches.tasks import Executor
from replicate.branches.units import full_system
from replicate.cli.app import main
from replicate.linalg.lu.factorisation import counting
from replicate.paper import comparison
from replicate.paper.causes import CAUSES
from replicate.paper.claims import claims
from replicate.paper.experiments import Experiments
from replicate.paper.record import LARGEST, write_record
from replicate.runs.plans.assessment import certified
from replicate.runs.plans.proofs import load_proof
from replicate.runs.records.convert import solutions
from replicate.runs.records.stored_model import StoredModel
from replicate.store import Store, check, reference_path, slim

pytestmark = pytest.mark.xdist_group("quick")


@pytest.fixture(scope="module")
def record():
    return Experiments().stored(Store(reference_path()))


@pytest.fixture(scope="module")
def model(record):
    return StoredModel(record.store, record["certified"], record.experiments.coanda)


def test_it_is_sound_small_complete_and_from_fenics(record):
    assert check(record.store, False) == []
    assert sum(file.stat().st_size for file in reference_path().rglob("*")) <= LARGEST
    assert set(record.runs) == set(record.experiments)
    assert {run.engine for run in record.runs.values()} == {"fenics"}
    assert record["crosscheck"].summary["agree"]


def test_it_keeps_to_the_budget_of_factorisations(record):
    figure_8 = ["survey", "sweep", "pod", "vanilla", "deflated"]
    assert sum(record[name].factorisations for name in figure_8) <= 700
    counts = {name: run.factorisations for name, run in record.runs.items()}
    assert counts.pop("proof") <= 700
    assert sum(counts.values()) <= 2500


def test_a_field_that_was_left_out_tells_how_to_compute_it(record):
    with pytest.raises(NotStoredError, match="reproduce"):
        record.store.solution("coanda", 0.77, "upper", run=record["sweep"])


def test_its_basis_has_a_mode_of_each_field_for_each_function(record):
    basis = record.store.basis("coanda", "certified", iteration=2)
    assert basis.velocity.sizes["function"] == basis.pressure.sizes["function"] == basis.attrs["n"]


def test_commands_never_write_to_it():
    assert main(["solve", "bratu", "--mu", "1", "--store", str(reference_path())]) == 2


def test_the_verdicts(record, data_regression):
    data_regression.check({claim.claim: claim.verdict for claim in claims(record)})


def test_each_claim_that_differs_has_a_cause_of_its_own(record):
    causes = [claim.cause for claim in claims(record) if claim.verdict == "differs"]
    assert sorted(causes) == sorted(CAUSES.values())


@pytest.mark.parametrize("mu", [0.5, 0.93])
def test_full_order_solves_are_recomputed(record, model, mu):
    flow, roots = model.problem, model.roots([mu])
    stored = {s.branch: s.outputs for s in solutions(record.store, record["sweep"]) if s.mu == mu}
    found, system = {}, full_system(flow)
    for root, (name, _) in model.labels(roots).items():
        solve = newton(system, mu, 1.01 * model.basis.state(root.u), NewtonSettings())
        found[name] = pytest.approx(flow.outputs(solve.u, mu), rel=1e-8, abs=1e-6)
    assert found == stored


def test_estimators_are_recomputed(record, model):
    roots = model.roots([0.77, 1.75])
    names = model.labels(roots)
    for estimate in certified(model, Executor(model.problem), roots):
        branch, mu = names[estimate.root][0], estimate.root.mu
        (stored,) = record.store.estimates(run=record["certificates"], mu=mu, branch=branch)
        noise = 1e-10 * estimate.solution_norm  # Another engine has other round-off.
        assert estimate.beta == pytest.approx(stored.beta, rel=1e-6)
        assert (estimate.linear, estimate.bound) == pytest.approx(
            (stored.linear, stored.bound), rel=1e-2, abs=noise
        )


def test_every_root_is_certified_and_the_bound_is_sharp_and_never_below_the_error(record):
    errors = record.store.errors(run=record["errors-certified"], kind="galerkin")
    bounds = {(e.mu, e.branch): e.bound for e in record.store.estimates(run=record["certificates"])}
    assert record["certified"].summary["n"] <= 60
    assert bounds.keys() == {(error.mu, error.branch) for error in errors}
    assert None not in bounds.values()
    ratios = [bounds[e.mu, e.branch] / e.absolute for e in errors if e.total > 1e-11]
    assert len(ratios) > len(errors) / 2
    assert 1 <= min(ratios) <= np.median(ratios) <= 1.2


def test_its_proof_bounds_a_prediction_as_the_mesh_does(tmp_path):
    study = Study("coanda", tmp_path)
    with counting() as tally:
        proved = study.predict([0.7, 1.6], certify=True)
    assert (tally.count, [root.certified for root in proved]) == (0, [True] * 4)
    for root, sharp in zip(proved, study.predict([0.7, 1.6], sharp=True), strict=True):
        assert root.bound == pytest.approx(sharp.bound, rel=0.2, abs=1e-8)


def test_its_proof_is_above_the_true_error_on_this_machines_engine(tmp_path):
    script = Path(__file__).parents[2] / "benchmarks" / "proof.py"
    command = [sys.executable, script, "coanda", "--store", tmp_path, "--values", "10"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    assert float(re.search(r"least ([\d.]+)", done.stdout)[1]) >= 1


def test_a_new_record_keeps_the_proof_of_its_model(quick_results, tmp_path):
    write_record(quick_results, tmp_path / "record")
    shipped = quick_results.experiments.stored(Store(tmp_path / "record"))
    model = StoredModel(shipped.store, shipped["certified"], shipped.experiments.coanda)
    built = StoredModel(quick_results.store, quick_results["certified"], model.problem)
    assert model.basis.vectors == pytest.approx(built.basis.vectors, abs=1e-10)
    proof, roots = load_proof([shipped.store], model), model.roots([0.77, 1.75])
    sharp = [estimate.bound for estimate in certified(model, Executor(model.problem), roots)]
    assert len(sharp) == 4
    assert [proof.bound(r.mu, r.u) for _, r in roots] == pytest.approx(sharp, rel=0.2, abs=1e-7)


def test_a_record_with_snapshots_and_no_basis_still_gives_fields(quick_results, tmp_path):
    """The first release shipped its model so."""
    run, flow = quick_results["certified"], quick_results.experiments.coanda
    slim(quick_results.store, tmp_path / "old", [run], lambda _, __, array: array != "vectors")
    old, whole = (StoredModel(s, run, flow) for s in (Store(tmp_path / "old"), quick_results.store))
    for _, root in old.roots([0.77]):
        assert old.basis.state(root.u) == pytest.approx(whole.basis.state(root.u), abs=1e-6)


def test_a_changed_number_is_a_mismatch(record):
    swapped = replace(record, runs={"mesh-24302": record["mesh-95689"]})
    (text,) = comparison.differences(
        *(comparison.numbers(r.store, r["mesh-24302"]) for r in (swapped, record))
    )
    assert text.startswith("pitchfork 1 is 0.96")
