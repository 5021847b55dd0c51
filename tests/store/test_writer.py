"""Runs and steps."""

import errno
import getpass
import json
import math
import os
import socket
from dataclasses import replace

import numpy as np
import pytest

from replicate.errors import InputError, ReplicateError
from replicate.store import Store, check
from replicate.store.sql import writer
from replicate.store.sql.database import Database
from tests.store import samples
from tests.store.samples import GEOMETRY, comparable, contents, root, solve, spec

NEW = spec(kind="solve")


def test_every_step_is_recalled_exactly_and_in_order(store):
    for run_spec, steps in samples.study():
        with store.open_run(run_spec, GEOMETRY) as run:
            assert run.finished
            assert run.recall("never committed") is None
            for name, records in steps.items():
                step = run.recall(name)
                assert comparable(step.records) == comparable(records)
                assert step.note == {"name": name}


def test_a_run_is_found_only_once_finished_and_sums_its_steps(store):
    with store.open_run(NEW, {}) as run:
        run.commit("a", [], factorisations=3, seconds=1.0)
    assert store.find(NEW) is None
    with store.open_run(NEW, {}) as run:
        assert run.recall("a").records == []
        run.commit("b", [], factorisations=np.int64(4), seconds=0.5)
        run.finish({"n": np.int64(2)})
    info = store.find(NEW)
    assert (info.factorisations, info.seconds, info.summary) == (7, 1.5, {"n": 2})
    assert store.geometry(info) == {}


@pytest.mark.parametrize("name", ["problem", "definition", "engine", "kind", "method", "settings"])
def test_any_change_of_the_specification_is_another_run(study_store, name):
    assert study_store.find(spec()).id == 1
    assert study_store.find(spec(**{name: {"seed": 8} if name == "settings" else "other"})) is None


def test_settings_are_compared_by_value(store):
    samples.replay(store, spec(settings={"mus": np.array([0.5, 1]), "limit": math.inf}), {})
    assert store.find(spec(settings={"limit": math.inf, "mus": (0.5, 1.0)}))
    assert not store.find(spec(settings={"limit": None, "mus": (0.5, 1.0)}))


def test_committing_a_step_again_replaces_it(store):
    with store.open_run(NEW, GEOMETRY) as run:
        run.commit("a", [solve(0.6), root(0.6, 1)], factorisations=5)
        run.commit("a", [solve(0.7)], factorisations=1)
        assert [record.mu for record in run.recall("a").records] == [0.7]
        assert run.info.factorisations == 1
    assert check(store) == []


def test_a_step_that_fails_leaves_no_row(store):
    with store.open_run(NEW, GEOMETRY) as run:
        with pytest.raises(InputError, match="finite"):
            run.commit("a", [solve(0.6), replace(solve(0.7), mu=math.nan)])
        assert run.recall("a") is None
    assert check(store) == []


def test_equal_data_share_a_file_and_roots_share_one_per_step(store):
    before = len(list(store.path.glob("arrays/*")))
    steps = {"a": [solve(0.5), root(0.1, 3), root(0.2, 3, coefficients=None), root(0.3, 3)]}
    samples.replay(store, NEW, steps)
    assert len(list(store.path.glob("arrays/*"))) == before + 1
    assert comparable(store.roots(n=3, arrays=True)) == comparable(steps["a"][1:])


def test_the_points_of_a_curve_share_files_and_come_back_one_by_one(store, monkeypatch):
    def point(mu, branch="curve"):
        tangent = {"position": (("position",), np.full(3, mu)), "mu": ((), np.array(mu))}
        return solve(mu, branch, tangent=tangent)

    monkeypatch.setattr("replicate.store.files.packing.SHARED_BYTES", 600 * 8 * (18 + 4))
    before = len(list(store.path.glob("arrays/*")))
    curve = [point(float(mu)) for mu in range(3, 1204)]
    odd = replace(point(0.1, "odd"), fields={"u": (("node",), np.arange(2))})
    with store.open_run(NEW, GEOMETRY) as run:
        run.commit("a", [odd, samples.failure(0.2), *curve])
        assert comparable(run.recall("a").records) == comparable(
            [odd, samples.failure(0.2), *curve]
        )
        run.finish({})
    fields, tangents = 1 + 3, 1
    assert len(list(store.path.glob("arrays/*"))) == before + fields + tangents
    assert comparable(store.solves(mu=700, arrays=True)) == comparable([point(700.0)])
    assert check(store) == []


def test_every_file_and_its_name_are_on_the_disk_before_its_row(store, monkeypatch):
    events, confirm = [], writer.confirm_files
    with store.open_run(NEW, GEOMETRY) as run:
        monkeypatch.setattr(
            "os.fsync", lambda descriptor: events.append(os.fstat(descriptor).st_ino)
        )
        monkeypatch.setattr(
            writer, "confirm_files", lambda *a: events.append("rows") or confirm(*a)
        )
        run.commit("a", [solve(0.6), solve(0.7)])
    names = samples.sql(store, "SELECT fields_file FROM solves WHERE run = 5 ORDER BY mu")
    synced = [*(store.path / name for (name,) in names), store.path / "arrays"]
    assert events == [*(path.stat().st_ino for path in synced), "rows"]


def test_numpy_scalars_and_non_finite_numbers_are_stored_and_give_valid_json(store):
    odd = solve(
        np.float64(0.6),
        iterations=np.int64(3),
        residual=math.inf,
        outputs={"vy": np.float32("nan")},
    )
    unsure = samples.estimate(0.6, 1, beta=math.nan, certified=np.False_)
    with store.open_run(NEW, GEOMETRY) as run:
        run.commit("a", [odd, unsure], {"worst": math.inf})
        step = run.recall("a")
    first, second = step.records
    assert (first.iterations, first.residual, step.note) == (3, math.inf, {"worst": None})
    assert math.isnan(first.outputs["vy"])
    assert math.isnan(second.beta)
    assert second.certified is False
    (row,) = json.loads(json.dumps(list(store.query("solves", mu=0.6)), allow_nan=False))
    assert (row["residual"], row["outputs"]) == (None, {"vy": None})


def test_provenance_has_versions_and_seed_but_nothing_of_the_machine(study_store):
    provenance = study_store.run(1).provenance
    assert provenance["seed"] == 7
    assert provenance["libraries"]["numpy"] == np.__version__
    text = json.dumps(provenance)
    assert not any(w in text for w in ("/", f'"{socket.gethostname()}"', f'"{getpass.getuser()}"'))


def test_a_run_resumed_under_other_conditions_records_both(store):
    for seed in (1, 2, 2):
        with store.open_run(NEW, {}, seed=seed) as run:
            provenance = run.info.provenance
    assert (provenance["seed"], [p["seed"] for p in provenance["resumed"]]) == (1, [2])


def test_a_store_opened_for_reading_does_not_write(study_store):
    with pytest.raises(InputError, match="reading"), Store(study_store.path).open_run(NEW, {}):
        pass


@pytest.mark.parametrize("victim", ["array", "database"])
def test_a_full_disk_is_explained_and_the_run_can_go_on(store, monkeypatch, victim):
    connect = Database._connect

    def no_space(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    def cannot_grow(database):
        connection = connect(database)
        connection.execute("PRAGMA max_page_count = 1")
        return connection

    before = contents(store)[:-1]
    steps = {"a": [solve(0.6), *(samples.error(0.6, n) for n in range(300))]}
    with monkeypatch.context() as patch:
        if victim == "array":
            patch.setattr("os.fsync", no_space)
        else:
            patch.setattr(Database, "_connect", cannot_grow)
        with pytest.raises(ReplicateError, match="is full") as caught:
            samples.replay(Store.create(store.path), NEW, steps)
    assert caught.value.exit_code == 1
    assert check(store) == []
    assert contents(store)[:-1] == before
    assert samples.replay(store, NEW, steps) == ["a"]
