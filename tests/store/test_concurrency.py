"""Several writers, readers beside writers, and writers that die."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

from replicate.store import Store, check
from tests.store import samples
from tests.store.samples import GEOMETRY, contents, output, python, solve, spec

NEW = spec(kind="solve")


def test_a_second_opener_is_told_once_waits_and_finds_the_run_finished(store):
    messages, waiting = [], threading.Event()

    def second():
        with store.open_run(NEW, {}, lambda text: (messages.append(text), waiting.set())) as run:
            return run.finished

    with ThreadPoolExecutor() as pool, store.open_run(NEW, {}) as run:
        future = pool.submit(second)
        assert waiting.wait(60)
        run.commit("a", [solve(0.6)])
        assert not future.done()
        run.finish({})
    assert future.result() is True
    assert len(messages) == 1


def test_threads_write_runs_that_share_files_while_another_checks(store):
    steps = {str(mu): [solve(mu), solve(mu, "upper")] for mu in (0.1, 0.2, 0.3)}
    with ThreadPoolExecutor() as pool:
        futures = [pool.submit(samples.replay, store, spec(problem=p), steps) for p in "abc"]
        while not all(future.done() for future in futures):
            assert check(store) == []
            assert len(store.solves(mu=(0.1, 0.3), arrays=True)) % 2 == 0
    assert [future.result() for future in futures] == [list(steps)] * 3


def test_two_processes_make_one_store_and_compute_each_step_once(study_store, tmp_path):
    code = """
        import sys
        from replicate.store import Store
        from tests.store.samples import fill
        print(len(fill(Store.create(sys.argv[1]))))
    """
    processes = [python(code, tmp_path / "new") for _ in range(2)]
    computed = sum(int(output(process)) for process in processes)
    assert computed == sum(len(steps) for _, steps in samples.study())
    assert contents(Store(tmp_path / "new")) == contents(study_store)


def test_a_reader_sees_what_was_committed_while_a_write_is_under_way(store):
    with store.database.writing() as connection:
        connection.exec_driver_sql("DELETE FROM error_rows")
        assert len(Store(store.path).errors()) == 16


def test_a_paused_query_does_not_hold_up_a_writer(store, monkeypatch):
    monkeypatch.setattr("replicate.store.sql.patience.BUSY_SECONDS", 0.1)
    rows = store.query("solves")
    next(rows)
    assert samples.replay(store, NEW, {"a": [solve(0.6)]}) == ["a"]


KILLED_WRITERS = """
    import os, signal, sys
    from replicate.store import Store
    from replicate.store.files import folder, netcdf
    from replicate.store.sql import writer
    from tests.store.samples import GEOMETRY, solve, spec

    def die(*arguments):
        os.kill(os.getpid(), signal.SIGKILL)

    def die_with_a_journal(connection, sha256):
        connection.exec_driver_sql("PRAGMA cache_size = 1")
        connection.exec_driver_sql("UPDATE runs SET summary = zeroblob(100000)")
        die()

    netcdf.encode(GEOMETRY)  # Imports are done once, before the forks.
    moments = [
        (folder.Folder, "write", die),
        (os, "fsync", die),
        (folder, "sync_folder", die),
        (writer.RunWriter, "_clear_step", die),
        (writer, "confirm_files", die_with_a_journal),
    ]
    for index, moment in enumerate(moments):
        if not (child := os.fork()):
            with Store.create(sys.argv[1]).open_run(spec(problem=str(index)), GEOMETRY) as run:
                run.commit("a", [solve(0.6)])
                setattr(*moment)
                run.commit("b", [solve(3.0 + index)])
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


def test_writers_killed_at_each_stage_of_a_commit_leave_a_sound_store_and_no_lock(store):
    printed, _ = python(KILLED_WRITERS, store.path).communicate(timeout=120)
    assert printed.split() == [str(-signal.SIGKILL)] * 5
    assert (store.path / "store.sqlite-journal").exists()
    assert check(Store(store.path)) == []

    def fail(message):
        raise AssertionError(message)

    for index in range(5):
        with store.open_run(spec(problem=str(index)), GEOMETRY, fail) as run:
            assert not run.finished
            assert run.recall("a").records[0].mu == 0.6
            assert run.recall("b") is None
            run.commit("b", [solve(3.0 + index)])
    assert check(store) == []
    assert list(store.path.rglob("*.tmp")) == []
