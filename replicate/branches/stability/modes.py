"""The leading modes of a steady state: growth rates with their vectors."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from replicate.arrays import Matrix, Sparse, Vector
from replicate.branches.stability.growth import pencil_at
from replicate.errors import ReplicateError
from replicate.linalg.eigen.pencil import Pencil, Values
from replicate.linalg.eigen.rightmost import LEAST_SHIFT, is_small, rightmost
from replicate.linalg.eigen.spectrum import SAME
from replicate.linalg.krylov import Operator
from replicate.linalg.lu.factors import LU
from replicate.problem.base import Problem
from replicate.problem.conserving import Conserving
from replicate.problem.ranges import whole

INVERSE_STEPS = 3
"""The shift is all but the eigenvalue, so each gains many digits."""
BEYOND = 1.1
"""The half-plane is widened to this multiple of the decay that it must hold."""
MOST_WIDENINGS = 40
KEPT = 1e-6
"""A mode keeps a total if it changes that by less than this share of its terms."""


def leading_modes(
    problem: Problem, u: Vector, mu: float, count: int
) -> list[tuple[complex, Values]]:
    """The rightmost growth rates, or all if there are fewer. A pair's upper one comes first.

    Each vector has the norm one. It is turned in the complex plane so that its real part is
    largest, and so that the largest entry of that is positive. Modes that would change a conserved
    total are left out.
    """
    pencil = pencil_at(problem, u, mu)
    own = whole(problem)
    laws = own.laws if isinstance(own, Conserving) else np.zeros((0, problem.size))
    rates = _leading_rates(pencil, count + len(laws))
    modes: list[tuple[complex, Values]] = []
    while len(modes) < count and rates.size:
        rate = complex(rates[0])
        is_copy = np.abs(rates - rate) <= SAME * abs(rate) + pencil.round_off
        for vector in eigenvectors(pencil, rate, int(is_copy.sum())):
            if _changes_a_total(laws, pencil.mass @ vector):
                continue
            upright = _upright(problem, vector)
            modes.append((rate, upright))
            if rate.imag:
                modes.append((rate.conjugate(), upright.conj()))
        rates = rates[~is_copy]
    return modes[:count]


def eigenvectors(pencil: Pencil, value: complex, copies: int = 1) -> Values:
    """Rows v with (J + value M) v = 0."""
    return _inverse_iteration(_factors_beside(pencil, value).solve, pencil.mass, value, copies)


def right_and_left(pencil: Pencil, value: complex) -> tuple[Values, Values]:
    """The eigenvector of a simple value, and that of the transposed pencil."""
    lu = _factors_beside(pencil, value)
    (right,) = _inverse_iteration(lu.solve, pencil.mass, value, 1)
    (left,) = _inverse_iteration(partial(lu.solve, transpose=True), pencil.mass.T, value, 1)
    return right, left


def _factors_beside(pencil: Pencil, value: complex) -> LU:
    return pencil.factorise(value + LEAST_SHIFT * pencil.round_off)


def _inverse_iteration(solve: Operator, mass: Sparse, value: complex, copies: int) -> Values:
    vectors = np.random.default_rng(0).standard_normal((mass.shape[0], copies))
    vectors = vectors.astype(complex if value.imag else float)
    for _ in range(INVERSE_STEPS):
        vectors = np.column_stack([solve(mass @ v) for v in vectors.T])
        # Householder's own Q would leave no digit in the entries that have small units.
        vectors = vectors @ np.linalg.inv(np.linalg.qr(vectors, "r"))
    return np.asarray(vectors.T, dtype=complex)


def _leading_rates(pencil: Pencil, count: int) -> Values:
    """Without the lower one of each pair.

    Only the right half-plane can be searched in full. So the spectrum is moved to the right, until
    that holds enough of it.
    """
    shift = 0.0
    for _ in range(MOST_WIDENINGS):
        moved = replace(pencil, jacobian=pencil.jacobian - shift * pencil.mass)
        values, reach = rightmost(moved)
        if reach < np.inf:
            break
        reals = np.repeat(values.real, 1 + (values.imag > 0))
        if is_small(pencil) or np.count_nonzero(reals > 0) >= count:
            return values - shift
        decay = shift - reals[:count].min(initial=0.0)
        shift = max(BEYOND * decay if len(reals) >= count else 2 * decay, 2 * pencil.round_off)
    raise ReplicateError(f"The {count} leading modes could not be settled. Ask for fewer.")


def _changes_a_total(laws: Matrix, amounts: Values) -> bool:
    sizes = np.abs(amounts) + KEPT * np.abs(amounts).max()  # A mode may not touch a law at all.
    return bool((np.abs(laws @ amounts) > KEPT * (np.abs(laws) @ sizes)).any())


def _upright(problem: Problem, vector: Values) -> Values:
    weighted = problem.product @ vector
    turned = vector * np.exp(-0.5j * np.angle(vector @ weighted))
    largest = turned.real[np.abs(turned.real).argmax()]
    return np.asarray(turned * np.sign(largest) / np.sqrt(abs(vector.conj() @ weighted)))
