"""The store that release 56dc6b6 wrote is still served. It is never regenerated.

That release made `store/` by these commands, and `predictions.json` by `predict KEY --json`:

    reduce problems.py:ignition --training 5 --effort 0.1
    prove problems.py:ignition
    reduce problems.py:Dimer --training 5 --effort 0
    prove problems.py:Dimer
    reduce problems.py:fin --training 5 --effort 0
    reduce problems.py:AllenCahn --training 5 --effort 0
"""

import json
import shutil
from pathlib import Path

import pytest

import replicate
from tests.release.third.problems import AllenCahn, Dimer, fin, ignition

HERE = Path(__file__).parent
PREDICTIONS = json.loads((HERE / "predictions.json").read_text())


@pytest.fixture
def store(tmp_path):
    return shutil.copytree(HERE / "store", tmp_path / "old")


@pytest.mark.parametrize("is_added_to", [False, True])
@pytest.mark.parametrize("line", PREDICTIONS)
def test_each_model_predicts_and_bounds_as_it_did(rows, store, line, is_added_to):
    if is_added_to:
        replicate.Study(Dimer(), store, interval=(1.0, 1.5)).reduce("pod", training=2)
    problem, *options = line.split()
    found = rows("predict", HERE / problem, *options, "--store", store)
    for now, then in zip(found, PREDICTIONS[line], strict=True):
        assert (now["mu"], now["branch"], now["certified"]) == (then["mu"], then["branch"], True)
        assert now["outputs"] == pytest.approx(then["outputs"], rel=1e-7, abs=1e-9)
        assert now["bound"] == pytest.approx(then["bound"], rel=0.01, abs=1e-9)
        bounded = {name: x for name, x in then["output_bounds"].items() if x is not None}
        kept = {name: now["output_bounds"][name] for name in bounded}
        assert kept == pytest.approx(bounded, rel=0.01, abs=1e-9)


@pytest.mark.parametrize(
    ("problem", "mu", "output", "count"), [(ignition, 2.5, "release", 2), (Dimer(), 1.0, "x", 1)]
)
def test_a_stored_proof_bounds_roots_and_outputs_without_a_factorisation(
    store, monkeypatch, problem, mu, output, count
):
    study = replicate.Study(problem, store)
    before = len(study.store.runs())
    assert [(piece.low, piece.high) for piece in study.prove()] == [study.interval] * count
    assert len(study.store.runs()) == before

    monkeypatch.setattr(replicate.Problem, "factorise", None)
    roots = study.predict(mu, certify=True)
    assert [root.certified for root in roots] == [True] * count
    assert all(root.output_bounds[output] < 1e-9 for root in roots)


@pytest.mark.parametrize(
    ("problem", "mu", "at"), [(ignition, 3.0, None), (Dimer(), 1.3, None), (fin, 9.0, {"loss": 2})]
)
def test_solve_agrees_with_the_old_model_and_has_its_names(store, problem, mu, at):
    study = replicate.Study(problem, store, effort=0.1, at=at)
    for root, solution in zip(study.predict(mu), study.solve(mu), strict=True):
        assert root.branch == solution.branch
        assert root.outputs == pytest.approx(solution.outputs, rel=1e-4)


def test_the_model_with_a_wrongly_fitted_output_keeps_its_states_and_loses_the_fit(store):
    study = replicate.Study(AllenCahn(), store, effort=0)
    roots = study.predict(2.9, states=True)
    for root, solution in zip(roots, study.solve(2.9), strict=True):
        assert root.u == pytest.approx(solution.u, abs=1e-3)
        assert root.outputs == pytest.approx(solution.outputs, abs=1e-3)
    assert max(root.outputs["excess"] for root in roots) > 0.1


def test_query_export_and_check_serve_its_runs(command, rows, store):
    models = [run["run"] for run in rows("query runs --store", store) if run["kind"] == "reduce"]
    assert models == [2, 5, 7, 18]
    for table in ("roots", "bases", "estimates"):
        assert {row["run"] for row in rows(f"query {table} --store", store)} == set(models)
    assert {row["run"] for row in rows("query proofs --store", store)} == {3, 6}
    command("export --problem ignition --run 1 --out ignition.nc --store", store)
    assert Path("ignition.nc").stat().st_size > 0
    command("check --store", store)
