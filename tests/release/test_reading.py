"""Every documented way to read a store in the first release."""

import sqlite3
from contextlib import closing

import pytest

from replicate import DamagedStoreError, NotStoredError, open_store

RECORDS = {
    "solves": "mu branch iteration status reason iterations residual deflated seconds outputs beta "
    "unstable growth_rate frequency reach",
    "roots": "mu branch iteration n iterations residual outputs",
    "bases": "mu iteration n dimension details",
    "estimates": "mu branch iteration n residual_norm solution_norm beta beta_computed linear "
    "relative tau nonlinear correction h bound certified reason",
    "errors": "mu branch n kind status total absolute velocity pressure",
    "bifurcations": "mu branch kind frequency outputs",
}
FILES = {
    "solves": "fields_file",
    "roots": "coefficients_file slot",
    "bases": "vectors_file operators_file",
}


def test_open_store_prefers_the_users_to_the_shipped_one(old_store, monkeypatch):
    assert open_store().runs(problem="coanda")
    monkeypatch.setenv("REPLICATE_STORE", str(old_store))
    assert open_store().runs() == open_store(path=str(old_store), shipped=False).runs()
    assert open_store(shipped=True).runs(problem="coanda")


def test_runs_take_every_filter(old_store):
    store = open_store(old_store)
    run = store.runs()[1]
    names = ("problem", "method", "kind", "definition", "engine", "finished")
    assert store.runs(**{name: getattr(run, name) for name in names}) == [run]
    assert store.runs(*(getattr(run, name) for name in names)) == [run]
    more = {
        "id",
        "key",
        "settings",
        "summary",
        "provenance",
        "factorisations",
        "seconds",
        "started",
    }
    assert set(dir(run)) >= more


@pytest.mark.parametrize("table", RECORDS)
def test_records_keep_their_attributes_and_views_their_columns(table):
    store, names = open_store(shipped=True), set(RECORDS[table].split())
    filters = {"problem": "coanda", "finished": True, "mu": (0.95, 0.97)}
    assert set(dir(getattr(store, table)(**filters)[0])) >= names
    assert set(next(store.query(table, **filters))) >= names
    with closing(sqlite3.connect(f"{store.path.as_uri()}/store.sqlite?mode=ro", uri=True)) as db:
        columns = {column[0] for column in db.execute(f"SELECT * FROM {table}").description}
    assert columns >= {
        *names,
        "run",
        "problem",
        "method",
        "finished",
        *FILES.get(table, "").split(),
    }


def test_records_take_every_filter_and_load_their_arrays(old_store):
    store = open_store(old_store)
    (run,) = store.runs(kind="solve")
    solves = store.solves(run=run, method="full", status="converged", mu=1.25, arrays=True)
    assert sorted(s.fields["u"][1][0] for s in solves) == pytest.approx([-0.5, 0, 0.5])
    basis = store.bases(run=2, arrays=True)[-1]
    assert basis.vectors
    assert basis.operators
    last = {"run": 2, "iteration": basis.iteration, "n": basis.n}
    (root,) = store.roots(mu=1.25, branch="branch-0", arrays=True, **last)
    assert root.coefficients.shape == (basis.dimension,)
    folds = open_store(shipped=True).bifurcations(problem="coanda", kind="pitchfork")
    assert {point.kind for point in folds} == {"pitchfork"}


def test_datasets(old_store):
    store = open_store(old_store)
    (solve, *_) = store.solves(run=1, branch="lower", status="converged")
    where = {"problem": "bratu", "branch": "lower", "run": 1}
    branch = store.branch(**where, fields=True, mu=(1, 2))
    solution = store.solution(**where, mu=solve.mu, iteration=solve.iteration)
    assert branch.u_mid.sel(mu=solve.mu) == solution.u.max() == solve.outputs["u_mid"]
    assert solution.x.values.tolist() == store.geometry(run=1)["x"][1].tolist()
    first = store.basis(problem="bratu", method="certified", iteration=solve.iteration, run=1)
    assert 0 < first.sizes["mode"] <= store.basis("bratu", "certified").sizes["mode"]
    flow = open_store(shipped=True).solution("coanda", 0.5, "upper")
    assert set(flow.variables) >= {"velocity", "pressure", "vy", "x", "y", "cells"}


def test_the_errors_of_reading(old_store):
    with pytest.raises(NotStoredError):
        open_store(old_store).solution("bratu", 3.0, "lower")
    for file in old_store.glob("arrays/*.nc"):
        file.write_bytes(b"")
    with pytest.raises(DamagedStoreError):
        open_store(old_store).solves(arrays=True)
