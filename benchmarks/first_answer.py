"""The time to a first answer: keys of run.py, each through the public API from an empty store.

Each function gives the CPU time of one unit of work, and our own. A cost is ours in those units.
"""

import warnings
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad

import replicate
from replicate.catalogue.channels import coanda
from replicate.catalogue.domains import CHANNEL
from replicate.errors import ReplicateError

CASES = Path(__file__).parents[1] / "tests" / "cases"


def seconds_of(work):
    started = process_time()
    result = work()
    return process_time() - started, result


def from_empty(problem, call, unit, repeats=3):
    """The unit is timed before and after our work, so that a slow spell shows in both."""
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        replicate.Study("bratu", f"{folder}/warm", effort=0).diagram()  # Imports are not timed.
        units = [seconds_of(unit)[0] for _ in range(repeats)]
        ours, result = seconds_of(lambda: call(replicate.Study(problem, f"{folder}/store")))
        units += [seconds_of(unit)[0] for _ in range(repeats)]
    return np.median(units), ours, result


def scipy_lu(problem, mu):
    """At a state without accidental zeros. Our compiled LU is warmed up on the same matrix."""
    noise = np.random.default_rng(0).uniform(0.01, 0.02, problem.size)
    jacobian = problem.jacobian(problem.guess(mu) + noise, mu)
    problem.factorise(jacobian, None).solve(noise)
    return partial(splu, jacobian.tocsc())


def require(holds, complaint):
    if not holds:
        raise ReplicateError(complaint)


def bratu_in_a_cube(cells):
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, cells + 1)] * 3)
    basis = skfem.Basis(mesh, skfem.ElementTetP2())
    return replicate.FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) - w["load"] * np.exp(u) * v,
        basis,
        fixed=basis.get_dofs(),
        parameters={"load": (8.5, 10.5)},
        outputs={"heat": skfem.Functional(lambda w: w.u)},
    )


def first_solve(quick):
    flow = coanda(CHANNEL.mesh(12, 10, 44) if quick else None, "skfem")
    unit, ours, found = from_empty(flow, lambda study: study.solve(0.8), scipy_lu(flow, 0.8))
    require(len(found) == 3, f"The channel has three flows at 0.8, not {len(found)}.")
    return unit, ours


def cube(quick):
    problem = bratu_in_a_cube(6 if quick else 12)
    unit, ours, points = from_empty(problem, replicate.Study.diagram, scipy_lu(problem, 9.0), 1)
    folds = [point.mu for point in points]
    require(np.isclose(folds, 9.900139, rtol=1e-3).any(), f"The cube's fold is not among {folds}.")
    return unit, ours


def condensate(quick):
    problem = replicate.load_problem(f"{CASES}/condensate.py:condensate")
    unit, ours, points = from_empty(problem, replicate.Study.diagram, scipy_lu(problem, 0.3), 10)
    require([p.multiplicity for p in points] == [2, 4], "The condensate has two branch points.")
    return unit, ours


def reactor(quick):
    problem, calls = replicate.load_problem(f"{CASES}/reactor.py:Reactor"), 10_000
    u = np.array([0.5, 0.3, 2.0])

    def residuals():
        for _ in range(calls):
            problem.residual(u, 0.2)

    unit, ours, points = from_empty(problem, replicate.Study.diagram, residuals)
    require([point.kind for point in points] == ["hopf"] * 4, "The reactor has four Hopf points.")
    return unit / calls, ours


COSTS = {
    "first_solve": (first_solve, 35),
    "cube": (cube, 35),
    "condensate": (condensate, 5_000),
    "reactor": (reactor, 250_000),
}
"""A key's function of `quick`, and the most that it may cost."""
