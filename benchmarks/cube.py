"""Bratu's problem in a cube from search to prediction, and how time and memory grow with the mesh.

    .venv/bin/python benchmarks/cube.py [CELLS ...]

Each mesh runs in a process of its own, on one core and from an empty store. With 11 and 24 cells
along an edge there are 9,261 and 103,823 unknowns.
"""

# ruff: noqa: E402
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from replicate.tuning import tune_this_process

tune_this_process()

import resource
from concurrent.futures import ProcessPoolExecutor
from tempfile import TemporaryDirectory

from first_answer import bratu_in_a_cube, require, seconds_of

from replicate import Study

LOAD = 9.3


def measure(cells):
    """The unknowns, the CPU seconds and the peak memory in GB."""
    seconds, problem = seconds_of(lambda: bratu_in_a_cube(cells))
    with TemporaryDirectory() as folder:
        study = Study(problem, folder)
        stages = {
            "solve": lambda: study.solve(LOAD),
            "reduce": study.reduce,
            "predict": lambda: study.predict(LOAD),
        }
        results = {}
        for name, work in stages.items():
            taken, results[name] = seconds_of(work)
            seconds += taken
            gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
            print(f"{problem.size} unknowns: {name} {taken:.3g} s, {gigabytes:.2f} GB", flush=True)
    full, reduced = (
        {root.branch: root.outputs["heat"] for root in results[name]}
        for name in ("solve", "predict")
    )
    require(len(full) == 2 and full.keys() == reduced.keys(), f"{full} differs from {reduced}.")
    error = max(abs(reduced[name] / full[name] - 1) for name in full)
    print(f"{problem.size} unknowns: the predicted outputs are within {error:.1e}", flush=True)
    return problem.size, seconds, gigabytes


def main():
    meshes = [int(cells) for cells in sys.argv[1:]] or [11, 24]
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        first, *others = pool.map(measure, meshes)
    for other in others:
        size, time, memory = (large / small for large, small in zip(other, first, strict=True))
        print(f"{size:.1f} times the unknowns: {time:.1f} times the time, {memory:.1f} the memory")


if __name__ == "__main__":
    main()
