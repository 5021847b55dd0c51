"""The first `solve` with a coarser problem, against the same without one.

    .venv/bin/python benchmarks/coarser.py [cube] [coanda] [large]

Times are CPU seconds on one core from an empty store, and include building the coarser problem.
`large` is the cube with 103,823 unknowns, with the coarser problem only: `cube.py` has the rest.
"""

# ruff: noqa: E402
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from replicate.tuning import tune_this_process

tune_this_process()

from tempfile import TemporaryDirectory

import numpy as np
from first_answer import bratu_in_a_cube, require, scipy_lu, seconds_of

from replicate import Study, load_problem

LOAD = 9.3
COARSE_CELLS = 4


def first_solve(problem, mu, coarser=lambda: None):
    with TemporaryDirectory() as folder:
        return seconds_of(lambda: Study(problem, folder, coarser=coarser()).solve(mu))


def compare(make, mu, coarser):
    """Each side has a problem of its own, so that neither profits from what the other measured."""
    problem = make()
    scipy_lu(make(), mu)  # Compiling our LU is not timed.
    quick, found = first_solve(problem, mu, coarser)
    unit = np.median([seconds_of(scipy_lu(problem, mu))[0] for _ in range(3)])
    print(
        f"{problem.size} unknowns, with coarser: {quick:.1f} s, {quick / unit:.1f} LUs", flush=True
    )
    plain, expected = first_solve(make(), mu)
    require([s.branch for s in found] == [s.branch for s in expected], "The branches differ.")
    pairs = zip(found, expected, strict=True)
    error = max(np.abs(a.u - b.u).max() / np.abs(b.u).max() for a, b in pairs)
    require(error < 1e-6, f"The roots differ by {error:.1e}.")
    print(f"without: {plain:.1f} s, {plain / unit:.1f} LUs, {plain / quick:.1f} times as long")
    print(f"The {len(found)} roots agree to {error:.0e}.")


def cube():
    compare(lambda: bratu_in_a_cube(12), LOAD, lambda: [bratu_in_a_cube(COARSE_CELLS)])


def coanda():
    compare(lambda: load_problem("coanda", engine="skfem"), 0.8, lambda: "auto")


def large():
    problem = bratu_in_a_cube(24)
    seconds, found = first_solve(problem, LOAD, lambda: [bratu_in_a_cube(COARSE_CELLS)])
    require(len(found) == 2, f"The cube has two solutions, not {len(found)}.")
    print(f"{problem.size} unknowns, with coarser: {seconds:.1f} s", [s.outputs for s in found])


if __name__ == "__main__":
    first_solve(load_problem("bratu"), 1.0)  # Imports are not timed.
    for name in sys.argv[1:] or ["cube", "coanda"]:
        {"cube": cube, "coanda": coanda, "large": large}[name]()
