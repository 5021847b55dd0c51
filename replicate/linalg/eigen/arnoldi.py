"""The few large eigenvalues of an operator whose others cluster near zero."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from replicate.arrays import Vector
from replicate.linalg.inner_product import gram_schmidt

ROUND_OFF = 1e-13
"""A new direction below this share of the operator's size means that the space is invariant."""


@dataclass(frozen=True)
class ArnoldiLimits:
    fewest: int = 6
    """With fewer steps, a large eigenvalue may not have shown yet."""
    most: int = 48
    """An operator that needs more has no few outer eigenvalues."""
    usable: float = 0.1
    """An inner Ritz value is returned too if its relative error is below this."""
    patience: int = 0
    """Up to so many steps are taken to make the largest one usable."""


FEW_OUTER = ArnoldiLimits()


def outer_eigenpairs(
    apply: Callable[[Vector], Vector],
    weigh: Callable[[Vector], Vector],
    start: Vector,
    radius: float,
    accuracy: float,
    limits: ArnoldiLimits = FEW_OUTER,
) -> tuple[NDArray[Any], NDArray[Any]] | None:
    """The converged Ritz pairs, vectors as rows, once all beyond `radius` are among them.

    ARPACK must be told how many there are, and takes twenty steps where six mostly do.
    Returns None if they do not converge.
    """
    most = limits.most
    basis, weighted = np.empty((2, most, len(start)))
    hessenberg = np.zeros((most, most))
    v = start
    dual = weigh(v)
    length = sqrt(abs(v @ dual))
    for m in range(1, most + 1):
        basis[m - 1] = v / length
        weighted[m - 1] = dual / length
        image = apply(basis[m - 1])
        hessenberg[:m, m - 1], v = gram_schmidt(image, basis[:m], weighted[:m].dot)
        dual = weigh(v)
        length = sqrt(abs(v @ dual))
        if not np.isfinite(length):
            return None
        exhausted = m == len(v) or length <= ROUND_OFF * np.abs(hessenberg).max()
        if exhausted or (m >= limits.fewest and m % 2 == 0):
            values, vectors = np.linalg.eig(hessenberg[:m, :m])
            errors = length * np.abs(vectors[-1]) * (not exhausted)
            sizes = np.abs(values)
            kept = errors <= limits.usable * sizes
            has_largest = m >= limits.patience or kept[sizes.argmax()]
            if has_largest and (errors <= accuracy * sizes)[sizes + errors > radius].all():
                return values[kept], vectors.T[kept] @ basis[:m]
        if m < most:
            hessenberg[m, m - 1] = length
    return None
