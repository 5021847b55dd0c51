"""What a basis gains from its samples.

Each vector that the basis should hold is a *demand*: what the basis lacks of it, divided in each
field by what it may go on lacking. The fewest POD modes that meet all demands are added.
Coexisting snapshots share their divisors, so that mirror images stay mirror images.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from itertools import islice, zip_longest

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.branches.units import full_system
from replicate.problem.base import Problem
from replicate.rom.basis.orthonormal import NOISE, Basis
from replicate.rom.certify.estimators import field_lengths, reference_norms

AMPLIFIED = 4.0
"""An error this many times the projection error is the fault of the test functions."""
DUAL_ACCURACY = 0.1
"""The amplified error falls by about the relative accuracy with which the dual solution is held."""
MERE_NOISE = 1e-6
"""A field of a dual solution is asked for no more digits than if it were this share of it."""
RESOLVED = 1e-10
"""A Gram matrix gives no accurate mode for a smaller eigenvalue, relative to its largest. Such
modes come from the remainders, in another round."""
TIED = 1e-3
"""Eigenvalues this close, relative to them, may be equal by symmetry. They are kept together."""


def projection_error(basis: Basis, states: Sequence[Vector]) -> float:
    """The largest part of any field of these states that the basis lacks, relative to the field."""
    problem = basis.problem
    rests = [field_lengths(problem, u - basis.state(basis.coefficients(u))) for u in states]
    return float((rests / _norms(problem, states)).max()) if states else 0.0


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
        if not error.any():
            continue
        with suppress(np.linalg.LinAlgError):
            duals.append(system.factorise(u, mu).solve(system.weigh(error), transpose=True))
    return duals


def state_demands(basis: Basis, states: Sequence[Vector], accuracy: float) -> list[Vector]:
    """To hold coexisting states to this relative accuracy."""
    problem = basis.problem
    allowed = max(accuracy, NOISE) * _norms(problem, states) if states else np.zeros(0)
    return [_divided(problem, u - problem.lifting, allowed) for u in states]


def dual_demand(basis: Basis, dual: Vector) -> Vector:
    """To hold a dual solution. A field in which it is mere noise is left out."""
    lengths = field_lengths(basis.problem, dual)
    return _divided(
        basis.problem, dual, DUAL_ACCURACY * np.maximum(lengths, MERE_NOISE * lengths.max())
    )


def meet_demands(basis: Basis, demands: Sequence[Vector], max_size: int) -> None:
    """Add the fewest POD modes that leave no demand a remainder longer than one, in any field."""
    problem = basis.problem
    finite = [demand for demand in demands if np.isfinite(demand).all()]
    rests = np.reshape(finite, (len(finite), problem.size))
    while basis.size < max_size:
        size = basis.size
        rests -= (rests @ problem.product @ basis.vectors.T) @ basis.vectors
        weighted = rests @ problem.product
        modes = [_leading_modes(rests, weighted, block) for block in problem.blocks.values()]
        for function in islice(zip_longest(*modes), max_size - size):
            basis.add_function(mode for mode in function if mode is not None)
        if basis.size == size:
            return


def _leading_modes(rests: Matrix, weighted: Matrix, block: slice) -> Matrix:
    """One field's POD modes that are needed, as far as the Gram matrix resolves them."""
    values, vectors = np.linalg.eigh(rests[:, block] @ weighted[:, block].T)
    left_over = np.cumsum(values * vectors**2, axis=1).max(axis=0, initial=0.0)
    unresolved = values < RESOLVED * values.max(initial=0.0)
    first = np.count_nonzero((left_over <= 1) | unresolved)
    while 0 < first < len(values) and values[first - 1] > (1 - TIED) * values[first]:
        first -= 1
    modes = np.zeros((len(values) - first, rests.shape[1]))
    modes[:, block] = vectors.T[first:][::-1] @ rests[:, block]
    return modes


def _norms(problem: Problem, states: Sequence[Vector]) -> Vector:
    return np.asarray(np.min([list(reference_norms(problem, u).values()) for u in states], axis=0))


def _divided(problem: Problem, v: Vector, divisors: Vector) -> Vector:
    quotient = np.zeros_like(v)
    for block, divisor in zip(problem.blocks.values(), divisors, strict=True):
        quotient[block] = v[block] / divisor
    return quotient
