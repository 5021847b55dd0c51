"""Kill a coarse run again and again, checking the store each time. Usage: FOLDER KILLS.

It is a program of its own because it forks, which saves importing the package for each attempt.
"""

import os
import random
import signal
import sys
from dataclasses import replace
from itertools import count
from pathlib import Path
from time import perf_counter

import numpy as np
from sqlalchemy import Engine, event

from replicate.catalogue.channels import coanda
from replicate.catalogue.domains import CHANNEL
from replicate.runs.assessment import Errors
from replicate.runs.cluster import Cluster
from replicate.runs.full_order import Survey, Sweep
from replicate.runs.lab import Lab, Reporter
from replicate.runs.reduction import Greedy
from replicate.store import Store, check

PROBLEM = coanda(CHANNEL.mesh(6, 3, 16), "skfem")
INTERVAL = (0.8, 1.4)
PLAN = Errors(
    method="deflated",
    model=Greedy(method="deflated", interval=INTERVAL, points=7, size=12, tolerance=1e-3),
    truth=Sweep(survey=Survey(interval=INTERVAL, points=5), points=18),
    stride=4,
)


def compute(path):
    Lab(Store.create(path), Cluster(), Reporter()).ensure(PROBLEM, PLAN)


def rows(path):
    if not Store.exists(path):
        return set()
    store = Store(path)
    solves = [replace(solve, seconds=0.0) for solve in store.solves()]
    roots = [(root, np.asarray(root.coefficients).tobytes()) for root in store.roots(arrays=True)]
    return set(map(repr, [*solves, *roots, *store.estimates(), *store.errors(), *store.bases()]))


def arm(seconds, writes):
    """Die after some seconds, or at some write to the database or the disk."""
    calls = count()

    def die(*_):
        os.kill(os.getpid(), signal.SIGKILL)

    def tick(*_):
        if next(calls) == writes:
            die()

    event.listen(Engine, "commit", tick)
    sys.addaudithook(lambda name, _: tick() if name == "os.rename" else None)
    signal.signal(signal.SIGALRM, die)
    signal.setitimer(signal.ITIMER_REAL, seconds)


def main(folder, kills):
    started, dice = perf_counter(), random.Random(0)
    compute(folder / "unbroken")
    duration, expected = perf_counter() - started, rows(folder / "unbroken")
    assert len(expected) > 200
    for number in count():
        path, before = folder / f"broken-{number}", set()
        while kills:
            moment = dice.uniform(0.02, 0.4) * duration, dice.randrange(2, 40)
            if (child := os.fork()) == 0:
                arm(*moment)
                compute(path)
                os._exit(0)
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            if status == 0:
                break
            assert status == -signal.SIGKILL
            kills -= 1
            assert not Store.exists(path) or check(Store(path), False) == []
            assert before <= (before := rows(path)) <= expected
        compute(path)
        assert rows(path) == expected
        if not kills:
            return


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
