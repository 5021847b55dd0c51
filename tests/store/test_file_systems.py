"""Network paths, file systems without locks, and failures that are not the store's."""

import errno
import os
import sqlite3
from contextlib import closing
from pathlib import Path, PureWindowsPath

import pytest

from replicate.errors import DamagedStoreError, InputError, ReplicateError
from replicate.store import Store, check
from replicate.store.sql import database
from tests.store.samples import contents, snapshot, spec, sql


def failing(code):
    def fail(*arguments):
        raise OSError(code, os.strerror(code))

    return fail


def test_sqlite_opens_a_unc_path(study_store):
    unc = PureWindowsPath(f"/{study_store.database.file}")  # Here two slashes mean the root.
    assert unc.drive.startswith("\\\\")
    with closing(sqlite3.connect(f"{database.uri(unc)}?mode=ro", uri=True)) as connection:
        assert connection.execute("SELECT count(*) FROM runs").fetchone() == (4,)
    assert database.uri(PureWindowsPath(r"C:\a b\s#")) == "file:///C:/a%20b/s%23"


def test_a_sound_store_that_sqlite_refuses_is_not_called_damaged(study_store, monkeypatch):
    monkeypatch.setattr(database, "uri", lambda file: f"file://server{file}")
    with pytest.raises(ReplicateError, match=r"cannot use.*uri authority") as caught:
        Store(study_store.path)
    assert not isinstance(caught.value, DamagedStoreError)


def test_a_store_that_lost_a_table_is_called_damaged(store):
    sql(store, "DROP TABLE error_rows")
    with pytest.raises(DamagedStoreError, match="no such table"):
        store.errors()


@pytest.mark.parametrize("code", [errno.EMFILE, errno.ESTALE])
def test_a_passing_failure_to_read_sets_no_sound_file_aside(store, monkeypatch, code):
    before = snapshot(store.path)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_bytes", failing(code))
        with pytest.raises(ReplicateError, match=os.strerror(code)):
            check(store, repair=True)
    assert snapshot(store.path) == before


@pytest.mark.parametrize("call", ["flock", "lockf"])
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_writing_without_locks_names_them_and_a_local_store(
    store, tmp_path, monkeypatch, call, code
):
    with monkeypatch.context() as patch:
        patch.setattr(f"fcntl.{call}", failing(code))
        for path in (store.path, tmp_path / "new"):
            with pytest.raises(InputError, match=r"no working locks.*local disk with --store"):
                Store.create(path)
        with pytest.raises(InputError, match="locks"), store.open_run(spec(), {}):
            pass
    assert Store.create(tmp_path / "new").runs() == []


def test_without_locks_only_a_shipped_record_is_read(study_store, shipped_store, monkeypatch):
    expected = contents(study_store)
    monkeypatch.setattr("fcntl.flock", failing(errno.ENOSYS))  # Reading needs SQLite's alone.
    assert contents(Store(study_store.path)) == expected
    monkeypatch.setattr("fcntl.lockf", failing(errno.ENOLCK))
    with pytest.raises(InputError, match="no working locks"):
        Store(study_store.path)
    with closing(sqlite3.connect(shipped_store.database.file)) as other:
        other.execute("BEGIN EXCLUSIVE")  # A reader that asked for a lock would not get one.
        monkeypatch.setattr("replicate.store.sql.patience.BUSY_SECONDS", 0.1)
        assert Store(shipped_store.path).errors() == study_store.errors()
