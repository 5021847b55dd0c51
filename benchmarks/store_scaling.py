"""Look-up time and memory in a store with ten times the paper's runs, relative to the paper's.

    python benchmarks/store_scaling.py

The rows are synthetic, and as many as the paper's experiments give. Exits 1 if a look-up takes
more than twice as long, or if streaming every row takes a tenth more memory.
"""

import statistics
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from replicate.store import (
    ErrorRecord,
    EstimateRecord,
    Record,
    RootRecord,
    RunSpec,
    SolveRecord,
    Store,
)

MUS = np.linspace(0.5, 2, 151).tolist()
METHODS = ("pod", "vanilla", "adaptive", "deflated")
POINTS = [(mu, "symmetric") for mu in MUS]
POINTS += [(mu, branch) for mu in MUS[:25] for branch in ("upper", "lower")]
random = np.random.default_rng(0).random


def outputs() -> dict[str, float]:
    return {"vy": random(), "p_inlet": 1000 * random()}


def solves() -> Iterator[Record]:
    for mu in MUS:
        for attempt in range(10):
            yield SolveRecord(
                mu=mu,
                branch=f"branch {attempt}",
                status="converged",
                iterations=5,
                residual=random(),
                seconds=random(),
                outputs=outputs(),
                fields={"u": (("node",), random(100))} if attempt == 0 else None,
            )


def model(n: int) -> Iterator[Record]:
    """What one size of one reduced model adds."""
    for index, (mu, branch) in enumerate(POINTS):
        key = {"mu": mu, "branch": branch, "n": n}
        for kind in ("galerkin", "projection"):
            sizes = {name: random() for name in ("total", "absolute", "velocity", "pressure")}
            yield ErrorRecord(**key, kind=kind, **sizes)
        if index < 170:
            yield RootRecord(**key, iteration=n, iterations=4, residual=random(), outputs=outputs())
        if index < 60:
            names = ("residual_norm", "solution_norm", "beta", "linear", "relative", "tau")
            values = {name: random() for name in names}
            yield EstimateRecord(**key, iteration=n, beta_computed=False, **values)


def build(path: Path, papers: int) -> Store:
    store = Store.create(path)
    for paper in range(papers):
        runs = {"full": [solves()]} | {method: map(model, range(1, 26)) for method in METHODS}
        for method, steps in runs.items():
            kind = "sweep" if method == "full" else "reduce"
            spec = RunSpec(
                problem=f"p{paper}", definition="", engine="", kind=kind, method=method, settings={}
            )
            with store.open_run(spec, {}) as run:
                for index, records in enumerate(steps):
                    run.commit(str(index), records)
                run.finish({})
    with store.database.connect() as connection:
        connection.exec_driver_sql("VACUUM")
    return Store(path)


LOOK_UPS: dict[str, Callable[[Store], list]] = {
    "solve with fields": lambda s: s.solves(problem="p0", mu=0.55, branch="branch 0", arrays=True),
    "root": lambda s: s.roots(run=5, mu=0.55, branch="upper", iteration=20),
    "estimate": lambda s: s.estimates(run=5, mu=0.55, branch="symmetric", iteration=20),
    "error": lambda s: s.errors(problem="p0", method="pod", mu=0.55, branch="upper", n=20),
}


def median_seconds(look_up: Callable[[Store], list], stores: list[Store]) -> list[float]:
    """The stores take turns, so that both meet the same load."""
    times: list[list[float]] = [[] for _ in stores]
    for _ in range(101):
        for store, samples in zip(stores, times, strict=True):
            start = time.perf_counter()
            found = look_up(store)
            samples.append(time.perf_counter() - start)
            assert found
    return [statistics.median(samples) for samples in times]


def peak_bytes(store: Store) -> int:
    """Python's peak allocation while every error row streams past."""
    tracemalloc.start()
    for _ in store.query("errors"):
        pass
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def report(name: str, values: list[float], limit: float | None = None) -> bool:
    small, large = values
    print(f"{name:28}{small:10.2f}{large:10.2f}{large / small:8.2f}")
    return limit is None or large / small <= limit


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        stores = [build(Path(folder, str(papers)), papers) for papers in (1, 10)]
        print(f"{'':28}{'paper':>10}{'ten times':>10}{'ratio':>8}")
        report("database, MB", [store.database.file.stat().st_size / 1e6 for store in stores])
        held = [
            report(f"{name}, ms", [1e3 * t for t in median_seconds(look_up, stores)], 2)
            for name, look_up in LOOK_UPS.items()
        ]
        held.append(report("streaming errors, MB", [peak_bytes(s) / 1e6 for s in stores], 1.1))
    return 0 if all(held) else 1


if __name__ == "__main__":
    sys.exit(main())
