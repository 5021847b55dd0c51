"""Lengths and orthogonality in any inner product."""

from __future__ import annotations

from collections.abc import Callable
from math import sqrt

from replicate.arrays import Matrix, Sparse, Vector


def norm_in(product: Sparse, v: Vector) -> float:
    """The norm of v in the inner product with this matrix."""
    return sqrt(abs(v @ (product @ v)))


def gram_schmidt(
    v: Vector, rows: Matrix, overlaps: Callable[[Vector], Vector]
) -> tuple[Vector, Vector]:
    """The coordinates of v in some orthonormal rows, and the rest of v.

    `overlaps` gives a vector's inner product with each row. A second pass takes out what
    round-off has left in the first.
    """
    first = overlaps(v)
    rest = v - first @ rows
    second = overlaps(rest)
    return first + second, rest - second @ rows
