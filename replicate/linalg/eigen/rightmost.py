"""The rightmost eigenvalues of a pencil, by the cheapest method that can count the growing ones."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from replicate.linalg.eigen.half_plane import right_half_plane
from replicate.linalg.eigen.pencil import ARPACK_TOLERANCE, FAILURES, Pencil, Values

DENSE = 300
"""Up to this many dynamic unknowns, all eigenvalues cost no more than the rightmost alone."""
DENSE_AT_NEED = 2500
"""Up to this many, all eigenvalues take seconds, which is better than an unknown count."""
SYMMETRIC_EXTRA = 3
"""The decaying modes that Lanczos's method is asked for."""
MAX_MODES = 300
"""The most growing modes that it is asked for. Its cost rises with their square."""
BEYOND_HINT = 1.5
"""Its first shift is this multiple of the last known eigenvalue, which may since have grown."""
LEAST_SHIFT = 1e3
"""In units of the pencil's round-off, so that the shift is clear of an eigenvalue at zero."""
SHIFT_GROWTH = 8
"""Each shift that still has an eigenvalue to its right costs a factorisation, so it grows fast."""

Rightmost = tuple[Values, float]
"""Eigenvalues, and the frequency up to which no growing one lacks: infinite if none does."""


def rightmost(pencil: Pencil, hint: float | None = None) -> Rightmost:
    """The growing eigenvalues and some others, by falling real part, and of a pair the upper one.

    `hint` is near the first of them.
    """
    values = np.empty(0, dtype=complex)
    reach = 0.0
    for method in _methods(pencil, hint):
        with suppress(*FAILURES):
            found = method(pencil)
            if np.isfinite(found[0]).all():
                values, reach = found
        if reach == np.inf:
            break
    return np.sort(values[values.imag >= 0])[::-1], reach


def is_small(pencil: Pencil) -> bool:
    """Whether all eigenvalues are computed, densely."""
    return len(pencil.dynamic) <= DENSE


def _methods(pencil: Pencil, hint: float | None) -> Iterator[Callable[[Pencil], Rightmost]]:
    if not is_small(pencil):
        count = None
        with suppress(*FAILURES):
            count = pencil.count_above(pencil.round_off) if pencil.symmetric else None
        if count is None:
            yield right_half_plane
        elif count <= min(len(pencil.dynamic) // 4, MAX_MODES):
            yield partial(_by_lanczos, count=count, hint=hint)
            yield right_half_plane
    if len(pencil.dynamic) <= DENSE_AT_NEED:
        yield lambda pencil: (pencil.all_values(), np.inf)


def _by_lanczos(pencil: Pencil, count: int, hint: float | None) -> Rightmost:
    """For a symmetric pencil. The values must agree with the `count` that its pivots gave."""
    size = len(pencil.dynamic)
    edge = pencil.round_off
    # Any shift to the right of all eigenvalues will do, and a near one does best.
    shift = max(BEYOND_HINT * abs(hint or 0.0), LEAST_SHIFT * edge)
    while count and pencil.count_above(shift) > 0:
        shift *= SHIFT_GROWTH
    dynamic = pencil.dynamic
    operator = LinearOperator((size, size), pencil.resolvent(shift).without_mass, dtype=float)
    values = -eigsh(
        operator,  # Only its shape is used.
        count + SYMMETRIC_EXTRA,
        pencil.mass[dynamic][:, dynamic],
        sigma=-shift,
        OPinv=operator,
        v0=np.random.default_rng(0).standard_normal(size),
        tol=ARPACK_TOLERANCE,
        maxiter=100,
        return_eigenvectors=False,
    )
    if not np.count_nonzero(values > 2 * edge) <= count <= np.count_nonzero(values > 0):
        raise np.linalg.LinAlgError("Lanczos's method missed a copy of a multiple eigenvalue.")
    return values.astype(complex), np.inf
