"""What periodic orbits cost: on finer meshes of a rod, and in the wake of a cylinder.

    .venv/bin/python benchmarks/orbits.py [rod] [wake]

Each is the CPU time of what a user calls, from an empty store and on one core.
"""

# ruff: noqa: E402
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

from replicate.tuning import tune_this_process

tune_this_process()

import os
import resource
import runpy
from contextlib import chdir
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np
import skfem
from first_answer import from_empty, require
from skfem.helpers import dot, grad

import replicate


def brusselator(cells):
    """With fixed ends. Its Hopf point is at b = 5 + 0.12 π²."""
    basis = skfem.Basis(
        skfem.MeshLine(np.linspace(0, 1, cells + 1)), skfem.ElementLineP1() * skfem.ElementLineP1()
    )

    def form(x, y, p, q, w):
        """x and y are the departures from the uniform state."""
        made = w.b * x + 4 * y + w.b / 2 * x * x + 4 * x * y + x * x * y
        spread = 0.08 * dot(grad(x), grad(p)) + 0.04 * dot(grad(y), grad(q))
        return spread + (x - made) * p + made * q

    return replicate.FormProblem(form, basis, fixed=basis.get_dofs(), parameters={"b": (5.5, 7.0)})


def rod():
    times = []
    for cells in (100, 1000, 10_000):
        problem = brusselator(cells)
        _, seconds, orbits = from_empty(problem, lambda study: study.orbits(7.0), lambda: None)
        require([orbit.unstable for orbit in orbits] == [0], f"The orbits are {orbits}.")
        ratio = f", {seconds / times[-1]:.1f} times as long" if times else ""
        print(f"{problem.size:,} unknowns: period {orbits[0].period:.6f}, {seconds:.1f} s{ratio}")
        times.append(seconds)


def wake():
    with TemporaryDirectory() as folder, chdir(folder):
        os.environ["REPLICATE_STORE"] = f"{folder}/store"
        started = process_time()
        runpy.run_path(str(ROOT / "examples/cylinder_wake.py"), run_name="__main__")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"{process_time() - started:.0f} s, and {peak / 1e9:.1f} GB at the peak")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["rod", "wake"]:
        {"rod": rod, "wake": wake}[name]()
