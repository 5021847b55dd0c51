"""A store that another program has locked, or that cannot be written."""

import signal
import sqlite3
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from replicate import InputError, ReplicateError, Study
from replicate.store import Store
from replicate.store.sql import patience
from replicate.store.sql.database import Database
from tests.store.samples import python, replay, snapshot, solve, spec

SPRING = f"{Path(__file__).parents[1]}/release/spring.py:Spring"


@contextmanager
def open_cursor(path):
    """As a notebook leaves one that has not fetched all its rows."""
    with closing(sqlite3.connect(path / "store.sqlite")) as connection:
        cursor = connection.execute("SELECT * FROM solves")
        cursor.fetchone()
        yield cursor


def answers(path):
    study = Study(SPRING, path, effort=0)
    solutions = [(s.branch, s.u.tolist()) for s in study.solve(1.25)]
    return solutions, study.diagram(), study.reduce(training=3)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    path = tmp_path_factory.mktemp("solved")
    return path, answers(path)


def test_stored_results_are_read_beside_an_open_cursor(solved, monkeypatch):
    path, expected = solved
    monkeypatch.setattr(patience, "BUSY_SECONDS", 0.0)
    with open_cursor(path):
        assert answers(path) == expected
        with pytest.raises(ReplicateError, match=r"keeps .* locked"):
            Study(SPRING, path, effort=0).solve(1.5)


def test_stored_results_are_read_from_a_store_that_cannot_be_written(solved, monkeypatch):
    """Permissions do not bind root, so the database is opened as SQLite then opens it."""
    path, expected = solved
    usual = Database.__init__

    def read_only(database, *arguments):
        usual(database, *arguments)
        database._uri = database._uri.replace("mode=rw", "mode=ro")

    monkeypatch.setattr(Database, "__init__", read_only)
    before = snapshot(path)
    assert answers(path) == expected
    assert snapshot(path) == before
    with pytest.raises(InputError, match="Cannot write"):
        Study(SPRING, path, effort=0).solve(1.5)


@pytest.mark.parametrize("is_late", [False, True])
def test_a_writer_says_once_that_it_waits_and_goes_on_when_it_can(store, monkeypatch, is_late):
    """A late cursor is opened in the middle of the writer's transaction."""
    said = []
    monkeypatch.setattr(patience, "QUIET_SECONDS", 0.0)
    with closing(sqlite3.connect(store.database.file)) as other:
        cursor = other.cursor()

        def close_the_cursor(text, *values):
            said.append(text % values)
            cursor.close()

        monkeypatch.setattr(patience._log, "warning", close_the_cursor)
        if is_late:
            with store.database.writing() as connection:
                connection.exec_driver_sql("UPDATE runs SET problem = 'new' WHERE id = 1")
                cursor.execute("SELECT * FROM solves")
        else:
            cursor.execute("SELECT * FROM solves")
            replay(store, spec(problem="new"), {"a": [solve(0.6)]})
    assert len(store.runs("new")) == 1
    (text,) = said
    assert text.startswith("Waiting")
    assert str(store.database.file) in text


WAITING_COMMAND = """
    import signal, sys
    from replicate.cli.app import main
    from replicate.store.sql import patience

    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
    patience.QUIET_SECONDS = 0.0
    patience.BUSY_SECONDS = 600.0
    sys.exit(main(["solve", "bratu", "--mu", "1", "--store", sys.argv[1]]))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal")
def test_a_waiting_command_lets_others_read_and_ends_at_ctrl_c(store):
    with open_cursor(store.path), python(WAITING_COMMAND, store.path) as process:
        try:
            assert process.stderr.readline().startswith("Waiting")
            with python(READER, store.path) as reader:
                assert reader.communicate(timeout=60) == ("read\n", "")
            process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode == 130
    assert errors.strip().startswith("Interrupted.")
    assert Store(store.path).runs("bratu") == []


# In a process of its own, since SQLite lets a process in that already holds a reader's lock.
READER = """
    import sqlite3, sys
    sqlite3.connect(sys.argv[1] + "/store.sqlite", timeout=30).execute("SELECT * FROM runs")
    print("read")
"""
