"""Formats, and folders that are or are not stores."""

import os
import shutil
import sqlite3
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from replicate.errors import InputError
from replicate.store import Store, check
from replicate.store.sql.schema import Base
from tests.store import samples
from tests.store.samples import contents, snapshot, sql


def test_the_revision_builds_what_the_models_describe(study_store):
    with study_store.database.reading() as connection:
        assert compare_metadata(MigrationContext.configure(connection), Base.metadata) == []
        inspector = sa.inspect(connection)
        for name, table in Base.metadata.tables.items():
            key = inspector.get_pk_constraint(name)
            assert key["constrained_columns"] == table.primary_key.columns.keys()
            others = inspector.get_foreign_keys(name) + inspector.get_unique_constraints(name)
            assert {c["name"] for c in [key, *others]} == {c.name for c in table.constraints}
    assert sql(study_store, "PRAGMA journal_mode") == [("delete",)]


def test_a_store_of_format_1_is_read_whole_and_its_runs_are_recognised(study_store, tmp_path):
    path = shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "old")
    assert check(Store(path)) == []
    assert contents(Store(path)) == contents(study_store)
    assert samples.fill(Store.create(path)) == []


@pytest.mark.parametrize("opener", [Store, Store.create])
def test_a_newer_format_is_refused_untouched(store, opener):
    sql(store, "UPDATE alembic_version SET version_num = '4'")
    before = snapshot(store.path)
    with pytest.raises(InputError, match=r"format 4.*Upgrade"):
        opener(store.path)
    assert snapshot(store.path) == before


@pytest.mark.parametrize("opener", [Store, Store.create])
@pytest.mark.parametrize("what", ["other files", "a file", "text", "another database"])
def test_what_is_no_store_is_refused_untouched(tmp_path, opener, what):
    path = tmp_path / ("thesis.tex" if what in ("other files", "a file") else "store.sqlite")
    if what == "another database":
        with closing(sqlite3.connect(path)) as connection:
            connection.execute("CREATE TABLE runs (id)")
    else:
        path.write_text("Chapter 1\n" * 100)
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match="not a store"):
        opener(path if what == "a file" else tmp_path)
    assert snapshot(tmp_path) == before


def test_reading_a_missing_folder_does_not_make_it(tmp_path):
    with pytest.raises(InputError, match="not a store"):
        Store(tmp_path / "absent")
    assert not Store.exists(tmp_path / "absent")
    assert snapshot(tmp_path) == {}


def test_a_store_cannot_be_made_beneath_a_file(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write"):
        Store.create(tmp_path / "file" / "store")


def test_a_creation_that_was_cut_short_is_begun_again(tmp_path):
    (tmp_path / ".writing").mkdir()
    (tmp_path / ".writing" / "store.sqlite").write_text("half")
    assert Store.create(tmp_path).runs() == []


def test_a_store_works_under_any_name(study_store, tmp_path):
    copy = Store.create(shutil.copytree(study_store.path, tmp_path / "Études 100%20 ?a=b #1"))
    assert contents(copy) == contents(study_store)
    made = Store.create(tmp_path / "où ?mode=ro#%41")
    samples.replay(made, samples.spec(), {"a": [samples.solve(0.5)]})
    assert len(made.solves(arrays=True)) == 1
    assert set(tmp_path.iterdir()) == {copy.path, made.path}


@contextmanager
def bound_by_permissions():
    """Root ignores permissions, so it acts as `nobody` for a while."""
    user = os.geteuid()
    os.seteuid(user or 65534)
    try:
        yield
    finally:
        os.seteuid(user)


@pytest.mark.parametrize("old", [False, True])
def test_a_read_only_folder_is_read_and_refused_for_writing(study_store, old):
    expected = contents(study_store)
    with tempfile.TemporaryDirectory() as name:
        source = Path(__file__).with_name("format_1") if old else study_store.path
        folder = shutil.copytree(source, Path(name), dirs_exist_ok=True)
        for path in [folder, *folder.rglob("*")]:
            path.chmod(0o555 if path.is_dir() else 0o444)
        with bound_by_permissions():
            assert contents(Store(folder)) == expected
            assert check(Store(folder)) == []
            for path in (folder, folder / "new"):
                with pytest.raises(InputError, match="Cannot write"):
                    Store.create(path)


@pytest.mark.parametrize("view", ["solves", "roots", "estimates", "bases", "errors"])
def test_a_look_up_scans_no_table_but_the_runs(study_store, view):
    query = f"EXPLAIN QUERY PLAN SELECT * FROM {view} WHERE problem = 'coanda' AND mu = 0.5"
    scans = [row[-1].split()[-1] for row in sql(study_store, query) if row[-1].startswith("SCAN")]
    assert scans == ["runs"]
