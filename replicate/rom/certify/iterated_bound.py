"""A certificate for a root that is too far from its solution for the theorem to apply to it.

Newton's method goes on from the root at full order. If a solution lies within r of an iterate,
then it lies within r and the distance travelled of the root.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from replicate.arrays import Vector
from replicate.branches.systems.interface import Solve
from replicate.branches.tasks import Executor
from replicate.branches.units import full_system
from replicate.problem.base import Problem
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.certify.certificate import beta_and_correction
from replicate.rom.certify.estimators import Estimate

STEPS = 3
"""Each step squares the error of a true root. One that needs more may be spurious."""
CONTRACTION = 0.5
"""Each step must be shorter than this share of the last, or it may lead to another branch."""


def iterated_bounds(basis: Basis, executor: Executor, roots: Sequence[Solve]) -> list[float | None]:
    """For each root a distance within which a solution lies, or None."""
    return list(executor.map(_bound, ((basis.state(root.u), root.mu) for root in roots)))


def _bound(problem: Problem, start: Vector, mu: float) -> float | None:
    system, u, last = full_system(problem), start, np.inf
    with np.errstate(all="ignore"):
        for _ in range(STEPS):
            try:
                step = system.solve(u, mu, system.residual(u, mu))
            except np.linalg.LinAlgError:
                return None
            u, last = u - step, system.norm(step)
            beta, a = beta_and_correction(problem, u, mu)
            if not a < CONTRACTION * last:
                return None
            constant = problem.lipschitz(u, mu, 2 * a)
            iterate = Estimate(Solve(mu, u), 0, 0.0, 0.0, beta, lipschitz=constant, correction=a)
            if iterate.h <= 1:
                return system.norm(u - start) + iterate.bound
    return None
