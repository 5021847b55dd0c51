"""Kill runs at random moments, and check that nothing is lost. It forks, so it needs POSIX.

    .venv/bin/python benchmarks/kills.py [--kills 300] [--seed 0] [JOB ...]

After each SIGKILL, `check` must pass and the store must hold all that it held before. The job is
then resumed, and killed again, until it ends. Its rows, arrays and summaries must then be those of
an unbroken run. Half of the kills come at a random time, and half at a random write.

The job `remove` is held to the reverse: the store is as it was or as it should end, and nothing in
between. Once resumed, it must also have freed every file.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(ROOT := Path(__file__).parents[1]))

from replicate.tuning import tune_this_process

tune_this_process()

import argparse
import hashlib
import os
import random
import shutil
import signal
import traceback
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from multiprocessing import RawValue
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
from sqlalchemy import Engine, event

from replicate import Problem, Study
from replicate.catalogue.channels import coanda
from replicate.catalogue.domains import CHANNEL
from replicate.paper.full_order import Survey, Sweep
from replicate.runs.engine.cluster import Cluster
from replicate.runs.engine.runner import Reporter, Runner
from replicate.runs.plans import search
from replicate.runs.plans.assessment import Errors
from replicate.runs.plans.printed_reduction import Greedy
from replicate.store import Store, check
from replicate.store.removal import free_space, remove_runs, runs_to_remove
from replicate.store.sql.tables import TABLES

FLOW, NEAR_PITCHFORK = coanda(CHANNEL.mesh(6, 3, 16), "skfem"), (0.8, 1.4)
SPRING = f"{ROOT}/tests/release/spring.py:Spring"
BAUTIN = f"{ROOT}/tests/cases/oscillators.py:Bautin"


class Reactor(Problem):
    """A stirred tank, with folds, a cusp and Hopf points."""

    size, parameters = 2, {"rate": (0.02, 0.3), "heat": (10.0, 15.0)}

    def residual(self, u, rate, heat):
        reaction = rate * (1 - u[0]) * np.exp(u[1])
        return np.array([u[0] - reaction, 3 * u[1] - heat * reaction])


def paper(path):
    """The plans behind figure 8."""
    model = Greedy(method="deflated", interval=NEAR_PITCHFORK, points=7, size=12, tolerance=1e-3)
    truth = Sweep(survey=Survey(interval=NEAR_PITCHFORK, points=5), points=18)
    plan = Errors(method="deflated", model=model, truth=truth, stride=4)
    Runner(Store.create(path), Cluster(), Reporter()).ensure(FLOW, plan)


def flow(path, **options):
    return Study(FLOW, path, interval=NEAR_PITCHFORK, effort=0.2, **options)


def two_problems(path):
    """They have the same equations under two names, so that they share files."""
    for name in ("kept", "Reactor"):
        problem = Reactor()
        problem.name = name
        Study(problem, path, effort=0.2).diagram(at={"heat": 14.0})
    Study(Reactor(), path, effort=0.2).reduce(at={"heat": 12.0})


def remove(path):
    store = Store.create(path)
    remove_runs(store, runs_to_remove(store, [], ["Reactor"]))
    free_space(store)


JOBS = {
    "solve": lambda path: flow(path).solve(0.85, stability=True),
    "solve-on-workers": lambda path: flow(path, workers=2).solve(0.85),
    "diagram": lambda path: Study("chafee-infante", path, effort=0.3).diagram(),
    "diagram-hopf": lambda path: Study(Reactor(), path).diagram(at={"heat": 14.0}),
    "orbits": lambda path: Study(BAUTIN, path, effort=0).orbits(-0.16),
    "reduce": lambda path: flow(path).reduce("certified"),
    "reduce-box": lambda path: Study(Reactor(), path, effort=0.2).reduce(),
    "prove": lambda path: Study(SPRING, path).prove(),
    "regimes": lambda path: Study(Reactor(), path, effort=0.2).regimes(),
    "migration": Store.create,
    "paper": paper,
    "remove": remove,
}
STARTS = {
    "remove": two_problems,
    "prove": lambda path: Study(SPRING, path).reduce("certified"),
    "migration": lambda path: shutil.copytree(ROOT / "tests/release/store", path),
}
"""What the store holds before a job begins, if anything."""


def contents(path):
    """Every record with a hash of its arrays, and every finished run, without their times."""
    if not Store.exists(path):
        return Counter()
    store, found = Store(path), Counter()
    for run in store.runs():
        found[repr((run.key, run.summary))] += run.finished
        for name, table in TABLES.items():
            options = {"arrays": True} if table.arrays else {}
            for record in getattr(store, name)(run=run, **options):
                hashes = {array: checksum(getattr(record, array)) for array in table.arrays}
                timeless = {"seconds": 0.0} if name == "solves" else {}
                found[repr((run.key, replace(record, **hashes, **timeless)))] += 1
    return found


def array_files(path):
    return {file.name for file in (path / "arrays").iterdir()}


def checksum(value):
    if value is None:
        return None
    arrays = [data for _, data in value.values()] if isinstance(value, dict) else [value]
    return hashlib.sha256(b"".join(np.asarray(data).tobytes() for data in arrays)).hexdigest()


def attempt(job, path, seconds=0.0, write=None):
    """Run a job in a child that dies after some seconds or at some write, and with it its workers.

    Returns whether it was killed, and how many writes it made.
    """
    writes = RawValue("q")

    def die(*_):
        os.killpg(0, signal.SIGKILL)

    def tick(*_):
        writes.value += 1
        if writes.value == write:
            die()

    def executed(connection, cursor, statement, *_):
        if not statement.lstrip().startswith(("SELECT", "PRAGMA")):
            tick()

    if (child := os.fork()) == 0:
        os.setpgid(0, 0)
        event.listen(Engine, "commit", tick)
        event.listen(Engine, "after_cursor_execute", executed)
        sys.addaudithook(lambda name, _: tick() if name in ("os.rename", "os.remove") else None)
        signal.signal(signal.SIGALRM, die)
        signal.setitimer(signal.ITIMER_REAL, seconds)
        try:
            job(path)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    with suppress(ProcessLookupError):
        os.killpg(child, signal.SIGKILL)
    require(status in (0, -signal.SIGKILL), f"The job failed in {path}.")
    return status != 0, writes.value


def require(holds, fault):
    if not holds:
        sys.exit(f"Error: {fault}")


def torment(name, kills, folder, dice):
    """Kill a job so many times. Returns the number of stores that it took, and of their rows."""
    job, start = JOBS[name], folder / "start"
    attempt(STARTS.get(name, Path.mkdir), start)
    unbroken, began = shutil.copytree(start, folder / "unbroken"), perf_counter()
    _, writes = attempt(job, unbroken)
    duration, expected = perf_counter() - began, contents(unbroken)
    require(expected, f"{name} stores nothing.")
    stores = 0
    while kills:
        path, stores = shutil.copytree(start, folder / f"broken-{stores}"), stores + 1
        before = contents(path)
        while kills:
            moments = (
                {"seconds": dice.uniform(0.01, 0.5) * duration},
                {"write": dice.randint(1, writes)},
            )
            if not attempt(job, path, **moments[kills % 2])[0]:
                break
            kills -= 1
            require(not Store.exists(path) or not check(Store(path)), f"{name}: `check` fails.")
            now = contents(path)
            is_whole = now in (before, expected) if name == "remove" else before <= now
            require(is_whole, f"{name}: a committed row is lost.")
            before = now
        attempt(job, path)
        require(contents(path) == expected, f"{name}: the resumed run differs.")
        require(not check(Store(path)), f"{name}: `check` fails at the end.")
        if name == "remove":
            require(array_files(path) == array_files(unbroken), "remove: a file is left behind.")
    return stores, expected.total()


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"among {', '.join(JOBS)}")
    parser.add_argument("--kills", type=int, default=300, help="in all, shared among the jobs")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"there is no job {unknown.pop()}")
    # These jobs take seconds, so their searches must pause far more often than a real one.
    search.CHECKPOINT_SECONDS, search.OVERHEAD = 0.1, 1.0
    warnings.simplefilter("ignore")
    with TemporaryDirectory() as folder:  # The children need not import anything.
        Study(SPRING, folder, effort=0.1).solve(1.5, stability=True)
    names, dice = options.jobs or [*JOBS], random.Random(options.seed)
    for k, name in enumerate(names):
        kills = len(range(k, options.kills, len(names)))
        with TemporaryDirectory() as folder:
            stores, rows = torment(name, kills, Path(folder), dice)
        print(f"{name}: {kills} kills in {stores} stores of {rows} rows, nothing lost", flush=True)


if __name__ == "__main__":
    main()
