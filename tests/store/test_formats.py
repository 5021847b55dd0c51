"""Reading a store of format 1, and upgrading it."""

import shutil
import signal
from pathlib import Path

import pytest

from replicate.store import Store, check, slim
from replicate.store.sql.queries import NAMES
from tests.store import samples
from tests.store.samples import at, contents, output, python, snapshot, solve, spec, sql

FORMAT_1 = Path(__file__).with_name("format_1")


@pytest.fixture
def old(tmp_path):
    return Store(shutil.copytree(FORMAT_1, tmp_path / "old"))


def format_of(store):
    return sql(store, "SELECT version_num FROM alembic_version")[0][0]


def test_reading_changes_nothing_and_shows_the_new_columns_empty(old, study_store, tmp_path):
    before = snapshot(old.path)
    for table in NAMES[1:]:
        assert list(old.query(table)) == list(study_store.query(table))
    assert old.solves(at={"mu": 0.5}) == study_store.solves(mu=0.5)
    assert old.proofs(mu=0.5) == check(old, repair=True) == []
    slim(old, tmp_path / "record", old.runs(), lambda *_: True)
    assert contents(Store(tmp_path / "record")) == contents(study_store)
    assert snapshot(old.path) == before


def test_an_upgrade_keeps_everything_and_an_open_reader_follows_it(old, study_store):
    runs, arrays = old.runs(), snapshot(old.path / "arrays")
    new = Store.create(old.path)
    assert (format_of(new), new.runs(), snapshot(new.path / "arrays")) == ("3", runs, arrays)
    assert contents(new) == contents(study_store)
    schema = "SELECT name, sql FROM sqlite_master WHERE type = 'view' ORDER BY name"
    assert sql(new, schema) == sql(study_store, schema)
    samples.replay(new, spec(problem="own"), {"a": [at(solve(1.0), width=2.0)]})
    assert old.solves(problem="own")[0].parameters == {"load": 1, "width": 2}


def test_an_unfinished_run_resumes_after_the_upgrade(old, study_store):
    sql(old, "UPDATE runs SET finished = 0 WHERE id = 1")
    sql(old, "DELETE FROM solve_rows WHERE step_id = 4")
    sql(old, "DELETE FROM steps WHERE id = 4")
    assert samples.fill(Store.create(old.path)) == ["mu=2.0"]
    assert contents(old) == contents(study_store)


KILLED_UPGRADES = """
    import itertools, os, shutil, signal, sys
    import sqlalchemy as sa
    from replicate.store import Store

    Store.create(f"{sys.argv[2]}/warm")  # Imports are done once, before the forks.
    for moment in itertools.count(3, 4):
        path = shutil.copytree(sys.argv[1], f"{sys.argv[2]}/{moment}")
        if not (child := os.fork()):
            statements = itertools.count()

            @sa.event.listens_for(sa.Engine, "after_cursor_execute")
            def die(connection, cursor, statement, *_):
                cursor.connection.execute("PRAGMA cache_size = 1")  # Changes reach the file early.
                if not statement.startswith("PRAGMA") and next(statements) == moment:
                    os.kill(os.getpid(), signal.SIGKILL)

            Store.create(path)
            os._exit(0)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        print(moment, code, int(os.path.exists(f"{path}/store.sqlite-journal")), flush=True)
        if code != -signal.SIGKILL:
            break
"""


def test_an_upgrade_killed_at_any_point_leaves_a_store_that_opens_whole(study_store, tmp_path):
    printed = output(python(KILLED_UPGRADES, FORMAT_1, tmp_path))
    *kills, unbroken = [tuple(map(int, line.split())) for line in printed.splitlines()]
    assert {code for _, code, _ in kills} == {-signal.SIGKILL}
    assert unbroken[1] == 0
    halfway = [Store(tmp_path / str(moment)) for moment, _, journal in kills if journal]
    assert len(halfway) >= 5
    expected = contents(study_store)
    for store in halfway:
        assert (format_of(store), check(store), contents(store)) == ("1", [], expected)
        assert contents(Store.create(store.path)) == expected
