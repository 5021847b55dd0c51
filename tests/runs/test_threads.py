"""No two threads are ever inside a problem at once, on a worker or in the calling process."""

import threading
import time
from dataclasses import dataclass

import pytest
from distributed import LocalCluster

from replicate import Problem, ReplicateError
from replicate.runs.engine.cluster import Cluster
from replicate.runs.engine.runner import Plan, Reporter, Runner
from replicate.runs.engine.turns import side_by_side, waiting
from replicate.store import Store


class Buffered(Problem):
    """Its answer is wrong if another thread calls it meanwhile."""

    size, parameter_range = 1, (0.0, 1.0)

    def residual(self, u, mu):
        return u - mu

    def echo(self, value):
        self.__dict__.setdefault("buffer", [None])[0] = value
        time.sleep(0.02)
        return self.buffer[0]


@dataclass(frozen=True, kw_only=True)
class Echo(Plan):
    """Calls the problem here and on the workers, and with some `depth` needs further runs."""

    kind = "echo"
    value: int
    depth: int = 0

    def compute(self, run):
        tasks = [(10 * self.value + k,) for k in range(3)]
        before = run.problem.echo(self.value)
        there = list(run.executor.map(Buffered.echo, tasks))
        inner = [(run.problem, Echo(value=k)) for k in (7, 8) if self.depth]
        required = [found.summary["here"] for found in run.require(inner)]
        return {"here": [before, run.problem.echo(self.value)], "there": there, "inner": required}


def echoes(path, cluster):
    problem = Buffered()
    jobs = [(problem, Echo(value=value, depth=1)) for value in (1, 2, 3, 1)]
    with cluster:
        runs = Runner(Store.create(path), cluster, Reporter()).ensure_all(jobs)
    return [run.summary for run in runs]


EXPECTED = [
    {"here": [k, k], "there": [10 * k, 10 * k + 1, 10 * k + 2], "inner": [[7, 7], [8, 8]]}
    for k in (1, 2, 3, 1)
]


def test_runs_side_by_side_on_a_worker_with_several_threads_never_meet(tmp_path):
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=3, processes=False, **local) as threads:
        assert echoes(tmp_path, Cluster(scheduler=threads.scheduler_address)) == EXPECTED


def test_runs_of_a_problem_too_small_for_workers_never_meet(tmp_path):
    cluster = Cluster(None)
    cluster.workers = 4
    assert echoes(tmp_path, cluster) == EXPECTED


def test_a_run_has_a_head_start_only_with_a_cluster(tmp_path):
    job = Buffered(), Echo(value=1)
    alone = Runner(Store.create(tmp_path / "alone"), Cluster(), Reporter())
    assert alone.with_head_start(job, alone.store.runs) == []
    assert alone.store.runs() == []

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, processes=False, **local) as threads,
        Cluster(scheduler=threads.scheduler_address) as cluster,
    ):
        runner = Runner(Store.create(tmp_path / "shared"), cluster, Reporter())
        other = runner.with_head_start(job, lambda: runner.ensure(job[0], Echo(value=2)))
    assert other.summary["here"] == [2, 2]
    assert sorted(run.summary["there"][0] for run in runner.store.runs()) == [10, 20]


def test_jobs_wait_at_the_same_time():
    all_waiting = threading.Barrier(3, timeout=60)

    def job():
        with waiting():
            return all_waiting.wait()

    assert sorted(side_by_side([job] * 3)) == [0, 1, 2]


def test_after_one_job_has_failed_the_others_compute_no_more():
    is_waiting, has_returned, has_ended = (threading.Event() for _ in range(3))
    went_on = []

    def slow():
        try:
            with waiting():
                is_waiting.set()
                has_returned.wait(60)
            went_on.append(True)
        finally:
            has_ended.set()

    def failing():
        with waiting():
            is_waiting.wait(60)
        raise ReplicateError("failed")

    with pytest.raises(ReplicateError, match="failed"):
        side_by_side([slow, failing])
    has_returned.set()
    assert has_ended.wait(60)
    assert not went_on
