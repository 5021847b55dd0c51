"""Damage, and its repair."""

import shutil
import sqlite3

import pytest

from replicate.errors import DamagedStoreError, ReplicateError
from replicate.store import Damage, Store, check
from replicate.store.sql.database import Database
from tests.store import samples
from tests.store.samples import GEOMETRY, contents, snapshot, spec, sql


def link_out(path):
    path.symlink_to(path.rename(path.parents[2] / "elsewhere.nc"))


HARMS = {
    "missing": lambda path: path.unlink(),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-8]),
    "altered": lambda path: path.write_bytes(path.read_bytes()[:-1] + b"\x01"),
    "outside the store": link_out,
}


def fields_file(store, mu=0.5):
    query = "SELECT fields_file FROM solves WHERE mu = ? AND branch = 'symmetric'"
    return sql(store, query, mu)[0][0]


@pytest.mark.parametrize("fault", HARMS)
def test_damage_is_named_set_aside_and_computed_again(store, study_store, fault):
    name = fields_file(store)
    HARMS[fault](store.path / name)
    before = snapshot(store.path)
    with pytest.raises(DamagedStoreError, match=f"{name} is {fault}.*check --repair"):
        store.solution("coanda", 0.5, "symmetric")
    assert check(store) == [Damage(name, fault)]
    assert snapshot(store.path) == before

    assert check(Store(store.path), repair=True) == [Damage(name, fault, repaired=True)]
    assert check(store) == []
    assert [run.id for run in store.runs(finished=False)] == [1]
    kept = list(snapshot(store.path / "set-aside").values())
    assert kept == ([] if fault == "missing" else [before[store.path / name]])
    with pytest.raises(DamagedStoreError, match="set it aside"):
        store.solves(arrays=True)

    assert samples.fill(store) == ["mu=0.5"]
    assert contents(store) == contents(study_store)
    assert check(store) == []


def test_a_shared_file_makes_every_step_that_uses_it_absent(store):
    HARMS["altered"](store.path / fields_file(store, 0.75))
    check(store, repair=True)
    assert samples.fill(store) == ["mu=0.75", "iteration 1"]


@pytest.mark.parametrize("column", ["coefficients_file FROM roots", "operators_file FROM bases"])
def test_reduced_arrays_are_repaired_too(store, study_store, column):
    HARMS["truncated"](store.path / sql(store, f"SELECT {column} WHERE iteration = 2")[0][0])
    check(store, repair=True)
    assert samples.fill(store) == ["iteration 2"]
    assert contents(store) == contents(study_store)


def test_a_damaged_geometry_is_written_again_without_computing(store, study_store):
    query = "SELECT sha256 FROM files JOIN runs ON files.id = geometry_id"
    HARMS["altered"](store.path / "arrays" / f"{sql(store, query)[0][0]}.nc")
    check(store, repair=True)
    assert store.find(spec()) is None
    assert samples.fill(store) == []
    assert contents(store) == contents(study_store)


def test_orphans_are_set_aside_and_never_overwrite_each_other(store):
    for text in ("first", "second"):
        (store.path / "arrays" / "stray.nc").write_text(text)
        assert check(store, repair=True) == [Damage("arrays/stray.nc", "orphaned", repaired=True)]
    assert set(snapshot(store.path / "set-aside").values()) == {b"first", b"second"}
    assert store.runs(finished=False) == []


def test_lost_rows_are_noticed_and_computed_again(store, study_store):
    sql(store, "DELETE FROM error_rows WHERE position = 3")
    assert [damage.fault for damage in check(store, True)] == ["step 'errors' of run 3 lost rows"]
    assert samples.fill(store) == ["errors"]
    assert contents(store) == contents(study_store)


@pytest.mark.parametrize("harm", ["truncate", "overwrite", "break a reference"])
def test_a_damaged_database_is_named_and_left_alone(store, harm):
    file = store.path / "store.sqlite"
    if harm == "break a reference":
        sql(store, "DELETE FROM labels WHERE text = 'pitchfork'")
    else:
        content = file.read_bytes()
        file.write_bytes(content[:-8192] + (b"\xff" * 8192 if harm == "overwrite" else b""))
    before = snapshot(store.path)
    (damage,) = check(store, repair=True)
    assert (damage.file, damage.repairable, damage.repaired) == ("store.sqlite", False, False)
    assert snapshot(store.path) == before


def test_a_name_in_a_row_cannot_leave_the_store(store, tmp_path):
    name = fields_file(store)
    outside = shutil.copy(store.path / name, tmp_path / "outside.nc")
    sql(store, "UPDATE files SET sha256 = '../../outside' WHERE instr(?, sha256)", name)
    with pytest.raises(DamagedStoreError, match="outside the store"):
        store.solves(arrays=True)
    assert {damage.fault for damage in check(store, True)} == {"outside the store", "orphaned"}
    assert outside.exists()


def test_a_linked_folder_of_arrays_is_neither_read_nor_written(store, tmp_path):
    link_target = (store.path / "arrays").rename(tmp_path / "elsewhere")
    (store.path / "arrays").symlink_to(link_target)
    before = snapshot(link_target)
    with pytest.raises(DamagedStoreError, match="outside the store"):
        store.geometry(1)
    with pytest.raises(DamagedStoreError, match="outside the store"):
        samples.replay(store, spec(kind="solve"), {"a": [samples.solve(0.6)]})
    assert [damage.repaired for damage in check(store, repair=True)] == [False]
    assert snapshot(link_target) == before


def test_repair_keeps_away_from_a_run_that_is_being_written(store):
    HARMS["altered"](store.path / fields_file(store))
    with store.open_run(spec(), GEOMETRY), pytest.raises(ReplicateError, match="writing run 1"):
        check(store, repair=True)
    assert [damage.fault for damage in check(store)] == ["altered"]


def test_thousands_of_missing_files_are_repaired(tmp_path, monkeypatch):
    """With the 999 values in a statement that every SQLite allows."""
    store = Store.create(tmp_path)
    solves = [samples.solve(k, fields=None) for k in range(5000)]
    samples.replay(store, spec(), {"lost": solves, "kept": [samples.solve(0.5)]})
    lost = "FROM solve_rows WHERE fields_id IS NULL"
    rows = f"SELECT 100 + position, printf('%064x', position), 1, 'stored' {lost}"
    sql(store, f"INSERT INTO files (id, sha256, size, state) {rows}")
    sql(store, "UPDATE solve_rows SET fields_id = 100 + position WHERE fields_id IS NULL")
    connect = Database._connect

    def with_few_variables(database):
        connection = connect(database)
        connection.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, 999)
        return connection

    monkeypatch.setattr(Database, "_connect", with_few_variables)
    assert [damage.repaired for damage in check(store, repair=True)] == [True] * 5000
    assert check(store) == []
    assert samples.replay(store, spec(), {"lost": [], "kept": []}) == ["lost"]
