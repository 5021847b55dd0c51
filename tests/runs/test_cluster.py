import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

from replicate import InputError, Study, load_problem
from replicate.catalogue.channels import coanda
from replicate.catalogue.domains import CHANNEL
from replicate.paper.full_order import Survey, Sweep
from replicate.runs.engine.cluster import Cluster
from replicate.runs.engine.runner import Reporter, Run, Runner
from replicate.store import Store
from tests.problem.test_own_problems import SOURCE

ROOT = Path(__file__).parents[2]


@contextmanager
def session(command):
    """A process that ends with all its children, also if the test fails or runs out of time."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen(command, env=environment, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def swept(path, cluster):
    problem = coanda(CHANNEL.mesh(6, 3, 16), "skfem")
    plan = Sweep(survey=Survey(interval=(0.8, 1.4), points=5), points=96)
    with cluster:
        run = Runner(Store.create(path), cluster, Reporter()).ensure(problem, plan)
    return [replace(solve, seconds=0.0) for solve in Store(path).solves(run=run)]


def test_a_killed_worker_does_not_change_the_result(tmp_path, monkeypatch):
    serial = swept(tmp_path / "serial", Cluster())
    with ExitStack() as stack:
        scheduler = LocalCluster(
            0, host="127.0.0.1", scheduler_port=0, dashboard_address="127.0.0.1:0"
        )
        address = stack.enter_context(scheduler).scheduler_address
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny"]
        command += ["--nthreads=1", "--host=127.0.0.1", "--no-dashboard"]
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        workers = [subprocess.Popen(command, cwd=tmp_path, env=environment) for _ in range(2)]
        for worker in workers:
            stack.enter_context(worker)
            stack.callback(worker.kill)
        stack.enter_context(Client(address)).wait_for_workers(2, timeout=120)
        commit = Run.commit

        def kill_during_the_sweep(run, name, *arguments):
            if name.startswith("from"):
                workers[0].kill()
            commit(run, name, *arguments)

        monkeypatch.setattr(Run, "commit", kill_during_the_sweep)
        assert swept(tmp_path / "parallel", Cluster(scheduler=address)) == serial
        assert workers[0].wait() == -signal.SIGKILL


def test_local_workers_build_a_users_problem_without_its_file(tmp_path):
    (path := tmp_path / "fork.py").write_text(SOURCE)
    study = Study(load_problem(f"{path}:Fork"), workers=2)
    path.unlink()
    assert sorted(s.outputs["first"] for s in study.solve(1.25)) == pytest.approx([-0.5, 0, 0.5])


UNGUARDED = """
import os, pathlib

class Fragile(Fork):
    def residual(self, u, mu):
        if os.getpid() != PARENT and not (flag := pathlib.Path(FLAG)).exists():
            flag.touch()
            os._exit(1)
        return super().residual(u, mu)

PARENT, FLAG = os.getpid(), __file__ + ".died"
for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "MALLOC_ARENA_MAX", "PYTHONHASHSEED"):
    os.environ.pop(name, None)
environment = dict(os.environ)
print("started", flush=True)
print(len(replicate.Study(Fragile(), workers=2).solve(1.25)))
print(*(set(os.environ.items()) ^ set(environment.items())))
"""


def test_a_script_without_a_main_guard_runs_once_and_keeps_its_environment(tmp_path):
    """That holds even if a worker is replaced."""
    (path := tmp_path / "script.py").write_text(SOURCE + UNGUARDED, encoding="utf-8")
    with session([sys.executable, path]) as process:
        output, errors = process.communicate(timeout=120)
    assert (process.returncode, output.split()) == (0, ["started", "3"]), errors
    assert (tmp_path / "script.py.died").exists()


def test_a_worker_does_not_compute_the_file_in_place_of_a_changed_problem(tmp_path):
    (path := tmp_path / "fork.py").write_text(SOURCE, encoding="utf-8")
    problem = load_problem(f"{path}:Fork")
    problem.residual.__globals__["SHIFT"] = 1.1
    with pytest.raises(InputError, match="changed after it was loaded"):
        Study(problem, workers=2).solve(1.25)


# A job in the background inherits an ignored SIGINT, and Python then installs no handler.
AS_IN_A_TERMINAL = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
runpy.run_module("replicate", run_name="__main__")
"""
STALL = """
    def guess(self, mu):
        import multiprocessing, time
        if multiprocessing.parent_process():
            print("at work", flush=True)
            time.sleep(600)
        return np.zeros(2)
"""


def test_ctrl_c_stops_busy_workers_with_one_line(tmp_path):
    (path := tmp_path / "fork.py").write_text(SOURCE + STALL)
    command = [sys.executable, "-c", AS_IN_A_TERMINAL, "solve", f"{path}:Fork", "--mu=1"]
    with session([*command, "--workers=2"]) as process:
        assert "at work\n" in process.stderr
        os.killpg(process.pid, signal.SIGINT)
        rows, errors = process.communicate(timeout=120)  # Returns once the workers are gone too.
    assert (process.returncode, rows) == (130, "")
    assert "Traceback" not in errors
    assert errors.splitlines()[-1].startswith("Interrupted.")


def test_an_unreachable_scheduler_is_a_clear_error(monkeypatch):
    monkeypatch.setattr("replicate.runs.engine.cluster.CONNECT_SECONDS", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match=f"No Dask scheduler answers at {address}"):
            Study("bratu", scheduler=address).solve(1.0)


def test_a_problem_that_cannot_travel_is_a_clear_error():
    problem = load_problem("bratu")
    problem.lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent to workers"):
        Study(problem, workers=2).solve(1.0)
