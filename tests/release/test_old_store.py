"""The store that release b07f5db wrote is still served. It is never regenerated.

That release made `store/` by these commands:

    reduce bratu --method certified --range 1 2 --training 3
    reduce spring.py:Spring --training 5
    solve spring.py:Spring --mu 1.25
"""

import hashlib
from importlib import import_module

import pytest
import xarray as xr

import replicate
from tests.release.spring import Spring

BRATU_AT_1 = [0.140539214, 4.091467246]
OLD_RUNS = [("bratu", "reduce"), ("Spring", "reduce"), ("Spring", "survey"), ("Spring", "solve")]


def checksums(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in files}


@pytest.fixture(params=["as written", "read-only", "revised", "revised and added to"])
def store(request, old_store, monkeypatch):
    if "revised" in request.param:
        lab = import_module("replicate.runs.engine.runner")
        monkeypatch.setattr(lab, "REVISION", lab.REVISION + 1)
    if "added to" in request.param:
        replicate.Study(Spring(), old_store, interval=(1.5, 2.0)).reduce("pod", training=2)
        assert len(replicate.open_store(old_store).runs()) > len(OLD_RUNS)
    if request.param != "read-only":
        yield old_store
        return
    before, paths = checksums(old_store), [old_store, *old_store.rglob("*")]
    for path in paths:
        path.chmod(0o555)
    yield old_store
    for path in paths:
        path.chmod(0o755)
    assert checksums(old_store) == before  # Root may write anyway.


def test_both_models_predict_and_certify(rows, store):
    for problem, output, exact in [
        ("bratu --mu 1", "u_mid", BRATU_AT_1),
        ("spring.py:Spring --mu 1.25", "first", [-0.5, 0, 0.5]),
    ]:
        found = rows(f"predict {problem} --certify --store", store)
        assert sorted(row["outputs"][output] for row in found) == pytest.approx(exact, abs=1e-6)
        assert all(row["certified"] and row["bound"] < 1e-6 for row in found)


def test_the_users_model_is_found_for_the_imported_class_too(store):
    found = replicate.Study(Spring(), store).predict(1.64, certify=True)
    assert sorted(root.outputs["first"] for root in found) == pytest.approx([-0.8, 0, 0.8])
    assert all(root.certified for root in found)


def test_query_export_and_check_serve_its_runs(command, rows, store):
    runs = rows("query runs --store", store)[: len(OLD_RUNS)]
    assert [(run["problem"], run["kind"]) for run in runs] == OLD_RUNS
    solves = rows("query solves --run 4 --store", store)
    assert sorted(row["outputs"]["first"] for row in solves) == pytest.approx([-0.5, 0, 0.5])
    for table in ("branches", "roots", "bases", "estimates"):
        assert {row["run"] for row in rows(f"query {table} --store", store)} >= {1, 2}
    command("export --problem Spring --run 4 --out spring.nc --store", store)
    exported = xr.load_dataset("spring.nc", engine="scipy")
    assert sorted(exported.u[:, 0].values) == pytest.approx([-0.5, 0, 0.5])
    command("check --store", store)
