"""The store that release 916805c wrote is still served. It is never regenerated.

That release made `store/` by these commands, and `predictions.json` by `predict KEY --json`:

    reduce ../spring.py:Spring --training 5
    prove ../spring.py:Spring
    reduce problems.py:Cusp --training 5 --effort 0.1
    reduce problems.py:ignition --training 5
"""

import json
import shutil
from pathlib import Path

import pytest

import replicate
from tests.release.second.problems import Cusp, ignition
from tests.release.spring import Spring

HERE = Path(__file__).parent
PREDICTIONS = json.loads((HERE / "predictions.json").read_text())
KINDS = ["search", "reduce", "prove", "reduce", "search", "reduce"]


@pytest.fixture(params=["as written", "added to"])
def store(request, tmp_path):
    path = shutil.copytree(HERE / "store", tmp_path / "old")
    if request.param == "added to":
        replicate.Study(Spring(), path, interval=(1.5, 2.0)).reduce("pod", training=2)
    return path


@pytest.mark.parametrize("line", PREDICTIONS)
def test_each_model_predicts_and_certifies_as_it_did(rows, store, line):
    problem, *options = line.split()
    found = rows("predict", HERE / problem, *options, "--store", store)
    assert len(found) == len(PREDICTIONS[line])
    for now, then in zip(found, PREDICTIONS[line], strict=True):
        assert (now["mu"], now["branch"]) == (then["mu"], then["branch"])
        assert now["outputs"] == pytest.approx(then["outputs"], rel=1e-7, abs=1e-9)
        assert now.get("certified") == then.get("certified")
        assert now.get("bound", 0) == pytest.approx(then.get("bound", 0), rel=0.01, abs=1e-9)


def test_the_stored_proof_bounds_a_root_without_the_full_problem(store, monkeypatch):
    study = replicate.Study(Spring(), store)
    before = len(study.store.runs())
    covered = study.prove()
    assert len(study.store.runs()) == before
    assert sum(piece.high - piece.low for piece in covered) == pytest.approx(3.5, abs=1e-3)

    monkeypatch.setattr(replicate.Problem, "factorise", None)
    assert [root.certified for root in study.predict(1.64, certify=True)] == [True] * 3


def test_solve_gives_the_names_that_the_old_model_has(store):
    study = replicate.Study(ignition, store, effort=0.1)
    predicted = {root.branch: root.outputs["peak"] for root in study.predict(3.2)}
    solved = {root.branch: root.outputs["peak"] for root in study.solve(3.2)}
    assert predicted == pytest.approx(solved, rel=1e-3)


def test_the_model_of_the_box_maps_its_regimes(tmp_path):
    store = shutil.copytree(HERE / "store", tmp_path / "old")
    points = replicate.Study(Cusp(), store, effort=0.1).regimes(reduced=True)
    (cusp,) = (point for point in points if point.kind == "cusp")
    assert cusp.parameters == pytest.approx({"a": 0, "b": 0}, abs=1e-6)


def test_query_export_and_check_serve_its_runs(command, rows, store):
    assert [run["kind"] for run in rows("query runs --store", store)][: len(KINDS)] == KINDS
    for table in ("roots", "bases", "estimates"):
        assert {row["run"] for row in rows(f"query {table} --store", store)} >= {2, 4, 6}
    assert {row["run"] for row in rows("query proofs --store", store)} == {3}
    command("export --problem ignition --run 5 --out ignition.nc --store", store)
    assert Path("ignition.nc").stat().st_size > 0
    command("check --store", store)
