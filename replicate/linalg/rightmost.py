"""The rightmost eigenvalues of a pencil, by the cheapest method that can count the growing ones."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from replicate.linalg.pencil import FAILURES, FINITE, Pencil, Values
from replicate.linalg.rational_krylov import right_half_plane

DENSE = 300
"""Up to this many dynamic unknowns, all eigenvalues cost no more than the rightmost alone."""
DENSE_AT_NEED = 2500
"""Up to this many, all eigenvalues take seconds, which is better than an unknown count."""
SYMMETRIC_EXTRA = 3
"""The decaying modes that Lanczos's method is asked for."""

Found = tuple[Values, float]
"""Eigenvalues, and the frequency up to which no growing one lacks: infinite if none does."""


def rightmost(pencil: Pencil, hint: float | None = None) -> Found:
    """The growing eigenvalues and some others, by falling real part. `hint` is near the first."""
    values, reach = np.empty(0, dtype=complex), 0.0
    for method in _methods(pencil, hint):
        with suppress(*FAILURES):
            found = method(pencil)
            if np.isfinite(found[0]).all():
                values, reach = found
        if reach == np.inf:
            break
    return values[np.lexsort((-values.imag, -values.real))], reach


def is_small(pencil: Pencil) -> bool:
    """Whether all eigenvalues are computed, densely."""
    return len(pencil.dynamic) <= DENSE


def _methods(pencil: Pencil, hint: float | None) -> Iterator[Callable[[Pencil], Found]]:
    if not is_small(pencil):
        if pencil.symmetric:
            yield lambda pencil: _by_inertia(pencil, hint)
        yield right_half_plane
    if len(pencil.dynamic) <= DENSE_AT_NEED:
        yield lambda pencil: (pencil.all_values(), np.inf)


def _by_inertia(pencil: Pencil, hint: float | None) -> Found:
    """Count by the signs of pivots, and take the values from Lanczos's method, which must agree.

    Each eigenvalue above a shift gives J + shift M one negative pivot. So may each constraint, but
    at every shift alike.
    """
    size, edge = len(pencil.dynamic), pencil.round_off
    constraints = 0
    if size < pencil.size:
        constraints = pencil.negative_pivots(np.sqrt(FINITE) * pencil.rate)
    count = pencil.negative_pivots(edge) - constraints
    if not 0 <= count <= size // 4:
        raise np.linalg.LinAlgError("Too many modes grow for Lanczos's method.")
    # Any shift to the right of all eigenvalues will do, and a near one does best.
    shift = max(1.5 * abs(hint or 0.0), 1e3 * edge)
    while count and pencil.negative_pivots(shift) > constraints:
        shift *= 8
    solve, dynamic = pencil.solver(shift), pencil.dynamic

    def inverse(force: Values) -> Values:
        whole = np.zeros(pencil.size)
        whole[dynamic] = force
        return solve(whole)[dynamic]

    operator = LinearOperator((size, size), inverse, dtype=float)
    values = -eigsh(
        operator,  # Only its shape is used.
        count + SYMMETRIC_EXTRA,
        pencil.mass[dynamic][:, dynamic],
        sigma=-shift,
        OPinv=operator,
        v0=np.random.default_rng(0).standard_normal(size),
        tol=1e-10,
        maxiter=100,
        return_eigenvectors=False,
    )
    if not np.count_nonzero(values > 2 * edge) <= count <= np.count_nonzero(values > 0):
        raise np.linalg.LinAlgError("Lanczos's method missed a copy of a multiple eigenvalue.")
    return values.astype(complex), np.inf
