"""Running tasks on Dask distributed. Workers need no shared disk, and never see the store."""

from __future__ import annotations

import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import dataclass
from functools import cached_property, lru_cache
from multiprocessing import resource_tracker, spawn
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from replicate.branches.tasks import Executor
from replicate.errors import InputError, ReplicateError
from replicate.limits import MOST_WORKERS, checked_count
from replicate.linalg.lu.factorisation import count_factorisations, counting
from replicate.problem.base import Problem
from replicate.problem.fingerprint.definition import sample
from replicate.problem.parameters import Slice
from replicate.problem.ranges import whole
from replicate.problem.recall import remembering
from replicate.problem.validation import is_built_in
from replicate.runs.engine.turns import waiting
from replicate.tuning import WORKER_ENVIRONMENT, suit_size
from replicate.version import __version__

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")

WORTH_A_CLUSTER = 1500
"""With fewer unknowns, starting workers takes longer than the work, unless they are asked for."""
CONNECT_SECONDS = 5
SAME_PROBLEM = 1e-8
"""A worker's copy of a problem computes the same to this relative error, on any machine."""

_one_task = threading.Lock()
"""A worker's threads take turns. A copy of the problem for each would not do, since a work buffer
may belong to its class or its module, and FEniCS is not safe for threads at all."""


class Cluster:
    """Worker processes on this machine, or a scheduler to join. Use it in a `with` block.

    Local workers start on first use. Meanwhile BLAS is held to one thread.
    `workers=None` takes a worker for each core, up to four, for problems that are large enough.
    """

    def __init__(self, workers: int | None = 1, scheduler: str | None = None) -> None:
        if workers is not None:
            workers = checked_count("workers", workers, 1, MOST_WORKERS)
        self._automatic = workers is None and not scheduler
        self.scheduler = scheduler
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.workers = workers or min(4, cores or 1)
        self._client: Client | None = None
        self._open = False
        self._lock = threading.Lock()
        self._resources = ExitStack()

    def __enter__(self) -> Cluster:
        self._open = True
        if self.scheduler:
            self.client()
        self._resources.enter_context(threadpool_limits(1))
        return self

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._open = False
            self._client = None
        self._resources.close()

    @property
    def parallel(self) -> bool:
        return bool(self.scheduler) or self.workers > 1

    def takes(self, problem: Problem, work: float = 1.0) -> bool:
        """Whether tasks go to workers. `work` is relative to an ordinary run of this problem."""
        is_too_small = self._automatic and work * problem.size < WORTH_A_CLUSTER
        return self.parallel and not is_too_small

    def executor(self, problem: Problem, work: float = 1.0) -> Executor:
        """What runs so much `work` on this problem: the workers, or this process."""
        suit_size(problem.size)
        if self.takes(problem, work):
            return DaskExecutor(problem, self)
        return Executor(problem)

    def client(self) -> Client:
        with self._lock:
            if not self._open:  # After an interruption, other runs must not start new workers.
                raise ReplicateError("The cluster has been closed.")
            if self._client is None:
                # A task carries its own states, once, which is what this warning advises against.
                warnings.filterwarnings("ignore", "Sending large graph")
                self._client = self._join(self.scheduler) if self.scheduler else self._start()
            return self._client

    def _start(self) -> Client:
        import dask
        from distributed import Client, LocalCluster

        environment = WORKER_ENVIRONMENT | {"PYTHONHASHSEED": "1"}
        config = {
            "distributed.worker.profile.enabled": False,
            "distributed.admin.tick.interval": "1s",
            "distributed.admin.system-monitor.interval": "1h",
            "distributed.nanny.pre-spawn-environ": environment,
        }
        self._resources.enter_context(_workers_without_the_script())
        # Dask sets these variables in this process for each worker that it starts, or starts again.
        touched = [*environment, "__DASK_PARENT_PID"]
        self._resources.enter_context(_restoring(touched))
        with dask.config.set(config), _children_deaf_to_ctrl_c(), _restoring(touched):
            local = LocalCluster(  # type: ignore[no-untyped-call]
                n_workers=self.workers,
                threads_per_worker=1,
                host="127.0.0.1",
                scheduler_port=0,
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            self._resources.enter_context(local)
        client: Client = self._resources.enter_context(Client(local, set_as_default=False))  # type: ignore[no-untyped-call]
        return client

    def _join(self, address: str) -> Client:
        from distributed import Client

        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address}. Check the address, which looks like "
                "tcp://HOST:8786, or use --workers N instead."
            ) from error
        self._resources.enter_context(client)
        return client


@contextmanager
def _restoring(variables: Iterable[str]) -> Iterator[None]:
    """Put these variables of the environment back as they were."""
    before = {name: os.environ.get(name) for name in variables}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _workers_without_the_script() -> Iterator[None]:
    """A spawned process first runs its parent's script, and would wait there for its own parent.

    Workers need none of it, for cloudpickle sends them what it defines. This holds as long as the
    cluster, since a worker that dies is started again.
    """
    usual = spawn.get_preparation_data

    def preparation(name: str) -> dict[str, Any]:
        data = usual(name)
        is_worker = name.startswith("Dask")
        return {key: data[key] for key in data if not (is_worker and key.startswith("init_main"))}

    spawn.get_preparation_data = preparation
    try:
        yield
    finally:
        spawn.get_preparation_data = usual


@contextmanager
def _children_deaf_to_ctrl_c() -> Iterator[None]:
    """A terminal interrupts all its processes, but only ours should react, by closing the rest."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # Its start would lift the block.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@dataclass(frozen=True)
class DaskExecutor(Executor):
    """Sends each task with the problem's description; a worker builds the problem once."""

    cluster: Cluster

    def map(self, function: Callable[..., T], tasks: Iterable[Sequence[Any]]) -> Iterator[T]:
        import cloudpickle
        from distributed import KilledWorker
        from distributed.client import FutureCancelledError

        # As bytes, a task is opaque to Dask, which would otherwise search it for futures.
        problem = self.problem
        place = (problem.along, problem.at) if isinstance(problem, Slice) else None
        packed = (cloudpickle.dumps((place, function, task)) for task in tasks)
        futures = [self._submit(task, position) for position, task in enumerate(packed)]
        while futures:
            try:
                with waiting():
                    result, factorisations = futures.pop(0).result()
            except (KilledWorker, FutureCancelledError) as error:
                raise ReplicateError(
                    "The cluster lost a task: workers keep dying, or the scheduler has gone. "
                    "Repeat the command to go on from the last stored step."
                ) from error
            count_factorisations(factorisations)
            yield result

    def _submit(self, task: bytes, position: int) -> Any:
        """Runs take the workers in turn, so one with a few tasks waits for no long queue."""
        client = self.cluster.client()
        return client.submit(_run, self._parcel, task, __version__, pure=False, priority=-position)

    @cached_property
    def _parcel(self) -> bytes:
        import cloudpickle

        expected = None if is_built_in(whole(self.problem)) else sample(self.problem)
        try:
            return bytes(cloudpickle.dumps((whole(self.problem).recipe, expected)))
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{self.problem.name} cannot be sent to workers ({error}). Load it from its file "
                "with load_problem('file.py:name'), or use one worker."
            ) from error


@lru_cache(maxsize=4)
def _build(parcel: bytes) -> Problem:
    import cloudpickle

    recipe, expected = cloudpickle.loads(parcel)
    problem: Problem = recipe()
    suit_size(problem.size)
    if expected is not None and not _agree(sample(problem), expected):
        raise InputError(
            f"A worker built another {problem.name} than yours. It was changed after it was loaded "
            "from its file, or it draws random numbers without a seed, or it reads something that "
            "differs there. Mend that, or use one worker."
        )
    return problem


def _agree(found: list[float], expected: list[float]) -> bool:
    return len(found) == len(expected) and np.allclose(found, expected, SAME_PROBLEM, 0, True)


def _run(parcel: bytes, task: bytes, version: str) -> tuple[Any, int]:
    import cloudpickle

    if version != __version__:
        raise InputError(f"A worker has replicate {__version__}. Install {version} there.")
    # Local workers share the command's standard output, which is for its rows alone.
    with _one_task, counting() as tally, redirect_stdout(sys.stderr):
        place, function, arguments = cloudpickle.loads(task)
        problem = _build(parcel)
        if place:  # All slices of a problem share one copy of it.
            problem = Slice(problem, *place)
        with threadpool_limits(1), remembering():
            return function(problem, *arguments), tally.count
