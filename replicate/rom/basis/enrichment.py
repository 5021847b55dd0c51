"""What a basis over a box gains from its samples.

Each vector that the basis should hold is a *demand*: what the basis lacks of it, divided in each
field by what it may go on lacking. The fewest POD modes that meet all demands are added.
Coexisting snapshots share their divisors, so that mirror images stay mirror images.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import inf

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from replicate.arrays import Matrix, Vector
from replicate.branches.units import full_system
from replicate.problem.base import Problem
from replicate.rom.basis.orthonormal import NOISE, Basis
from replicate.rom.certify.estimators import field_lengths, reference_norms

AMPLIFIED = 4.0
"""An error this many times the projection error is the fault of the test functions."""
DUAL_ACCURACY = 0.1
"""The amplified error falls by about the relative accuracy with which the dual solution is held."""
TIED = 1e-3
"""Eigenvalues this close, relative to them, may be equal by symmetry. They are kept together."""


@dataclass(frozen=True, eq=False)
class RootErrors:
    """The reduced roots at one point beside its snapshots, in the worst field's relative error."""

    projection_error: float
    error: float
    """Infinite if a snapshot has no root."""
    amplified: Sequence[tuple[Vector, Vector]]
    """Each snapshot whose root is much worse than its projection, with the root's error."""
    spurious: Sequence[Vector]
    """The roots that are left when each snapshot has taken one, as full-order vectors."""

    @property
    def amplification(self) -> float:
        return max(1.0, self.error / max(self.projection_error, NOISE))


def root_errors(basis: Basis, true: Sequence[Vector], roots: Sequence[Vector]) -> RootErrors:
    """Pair snapshots with reduced roots, so that they are nearest on the whole."""
    problem = basis.problem
    best = [basis.coefficients(u) for u in true]

    def relative(u: Vector, a: Vector) -> float:
        return float((field_lengths(problem, u - basis.state(a)) / _norms(problem, [u])).max())

    pairs = zip(*linear_sum_assignment(cdist(roots, best)), strict=True) if true and roots else ()
    partner = {int(j): int(i) for i, j in pairs}
    rests = list(map(relative, true, best))
    errors = [relative(u, roots[partner[j]]) if j in partner else inf for j, u in enumerate(true)]
    worse = [j for j in sorted(partner) if errors[j] > AMPLIFIED * rests[j]]
    return RootErrors(
        max(rests, default=0.0),
        max(errors, default=0.0),
        [(true[j], true[j] - basis.state(roots[partner[j]])) for j in worse],
        [basis.state(a) for i, a in enumerate(roots) if i not in partner.values()],
    )


def dual_solutions(
    problem: Problem, mu: float, pairs: Sequence[tuple[Vector, Vector]]
) -> list[Vector]:
    """J⁻ᵀ X e for each state and error e. With that test function, no error is left along e.

    Next to a bifurcation it is the left null vector, with which the error of the bifurcation's
    place is of second order.
    """
    system = full_system(problem)
    duals = []
    for u, error in pairs:
        with suppress(np.linalg.LinAlgError):
            duals.append(system.factorise(u, mu).solve(system.weigh(error), transpose=True))
    return duals


def newton_iterates(problem: Problem, mu: float, states: Sequence[Vector]) -> list[Vector]:
    """One Newton step from each spurious root. What such a root lacks may occur in no solution."""
    system = full_system(problem)
    iterates = list[Vector]()
    for u in states:
        with suppress(np.linalg.LinAlgError):
            iterates.append(u - system.solve(u, mu, system.residual(u, mu)))
    return iterates


def state_demands(basis: Basis, states: Sequence[Vector], accuracy: float) -> list[Vector]:
    """To hold coexisting states to this relative accuracy."""
    problem = basis.problem
    allowed = max(accuracy, NOISE) * _norms(problem, states) if states else np.zeros(0)
    return [_divided(problem, u - problem.lifting, allowed) for u in states]


def dual_demand(basis: Basis, dual: Vector) -> Vector:
    """To hold a dual solution. A field in which it is mere noise is left out."""
    lengths = field_lengths(basis.problem, dual)
    return _divided(basis.problem, dual, DUAL_ACCURACY * np.maximum(lengths, 1e-6 * lengths.max()))


def covering_modes(basis: Basis, demands: Sequence[Vector]) -> list[Matrix]:
    """For each field, the fewest new modes that leave no demand a remainder longer than one."""
    problem = basis.problem
    finite = [demand for demand in demands if np.isfinite(demand).all()]
    rests = np.reshape(finite, (len(finite), problem.size))
    rests -= (rests @ problem.product @ basis.vectors.T) @ basis.vectors
    weighted = rests @ problem.product
    modes = list[Matrix]()
    for block in problem.blocks.values():
        values, vectors = np.linalg.eigh(rests[:, block] @ weighted[:, block].T)
        left = np.cumsum(values * vectors**2, axis=1).max(axis=0, initial=0.0)
        first = np.count_nonzero(left <= 1)
        while 0 < first < len(values) and values[first - 1] > (1 - TIED) * values[first]:
            first -= 1
        field = np.zeros((len(values) - first, problem.size))
        field[:, block] = vectors.T[first:][::-1] @ rests[:, block]
        modes.append(field)
    return modes


def _norms(problem: Problem, states: Sequence[Vector]) -> Vector:
    return np.asarray(np.min([list(reference_norms(problem, u).values()) for u in states], axis=0))


def _divided(problem: Problem, v: Vector, divisors: Vector) -> Vector:
    quotient = np.zeros_like(v)
    for block, divisor in zip(problem.blocks.values(), divisors, strict=True):
        quotient[block] = v[block] / divisor
    return quotient
