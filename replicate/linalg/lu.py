"""LU factorisation by the method that suits the matrix, checked by a trial solve, and counted."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.sparse.linalg import splu

from replicate.arrays import Indices, Sparse
from replicate.linalg.accuracy import checked, magnitudes, passes_trial
from replicate.linalg.factors import DIAGONAL_PIVOTS, LU, Band, Dense, Reordering
from replicate.linalg.ordering import elimination_order
from replicate.linalg.pattern import Pattern

__all__ = [
    "LU",
    "Tally",
    "count_factorisations",
    "counting",
    "elimination_order",
    "factorise",
    "is_positive_definite",
]

DENSE_SIZE = 150
"""Up to this size a dense LU takes less time than it takes to call a sparse one."""
DENSE_SHARE = 0.2
"""With this share of its entries stored, a matrix fills in almost completely."""
BAND_ENTRIES = 300_000
"""A band of this many entries stays in the cache, where LAPACK beats a sparse LU with fewer."""
BAND_FILL = 4
"""A band of any size is used if it has at most so many times the entries of the matrix."""
PLANS = 8
"""So many patterns are remembered with their plans."""


@dataclass
class Tally:
    """A count of full-order factorisations."""

    count: int = 0


_tally: ContextVar[Tally | None] = ContextVar("tally", default=None)


@contextmanager
def counting() -> Iterator[Tally]:
    """Count this thread's factorisations. An enclosing count does not see them."""
    tally = Tally()
    token = _tally.set(tally)
    try:
        yield tally
    finally:
        _tally.reset(token)


def count_factorisations(count: int) -> None:
    """Add to the running count, if there is one."""
    if tally := _tally.get():
        tally.count += count


def factorise(matrix: Sparse, order: Indices | None = None) -> LU:
    """Factorise a real matrix, given a good order of elimination if one is known.

    The fastest method is tried first. If it breaks down or fails a trial solve, the matrix is
    equilibrated and factorised with partial pivoting. Raises `numpy.linalg.LinAlgError` if the
    matrix is not finite or exactly singular. One that is singular to round-off has factors.
    """
    matrix = _canonical(matrix)
    if not np.isfinite(matrix.data).all():
        raise LinAlgError("The matrix is not finite.")
    count_factorisations(1)
    sizes = magnitudes(matrix)
    if not (sizes @ np.ones(matrix.shape[0])).all():
        raise LinAlgError("The matrix is exactly singular: a row is zero.")
    with np.errstate(all="ignore"):
        with suppress(LinAlgError):
            if passes_trial(lu := _fastest(matrix, order), matrix, sizes):
                return lu
        count_factorisations(1)
        return checked(matrix)


def is_positive_definite(matrix: Sparse) -> bool:
    """Whether a matrix is symmetric, with every diagonal pivot positive beyond round-off."""
    matrix = sparse.csc_matrix(matrix, dtype=float)
    if not abs(matrix - matrix.T).max() <= 1e-10 * abs(matrix).max():
        return False
    try:
        factors = splu(matrix, "MMD_AT_PLUS_A", **DIAGONAL_PIVOTS)
    except RuntimeError:
        return False
    pivots = factors.U.diagonal()[factors.perm_c]
    noise = 10 * np.finfo(float).eps * len(pivots) * np.abs(matrix.diagonal())
    return np.array_equal(factors.perm_r, factors.perm_c) and bool((pivots > noise).all())


def _canonical(matrix: Sparse) -> Sparse:
    """In CSR format, in double precision, sorted, and with no entry twice."""
    if not (sparse.issparse(matrix) and matrix.format == "csr"):
        matrix = sparse.csr_matrix(matrix)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"A matrix of shape {matrix.shape} is not square.")
    if matrix.dtype != float or not matrix.has_canonical_format:
        matrix = matrix.astype(float, casting="same_kind")
        matrix.sum_duplicates()
    return matrix


def _fastest(matrix: Sparse, order: Indices | None) -> LU:
    pattern = Pattern(matrix.indptr, matrix.indices)
    if method := _lapack(pattern):
        return method(matrix)
    order = elimination_order(matrix) if order is None else order
    return _sparse(pattern, np.asarray(order, np.intp).tobytes())(matrix)


@lru_cache(PLANS)
def _lapack(pattern: Pattern) -> Callable[[Sparse], LU] | None:
    """LAPACK's banded or dense LU, if one suits the pattern."""
    size, stored = pattern.size, len(pattern.columns)
    if size <= DENSE_SIZE or stored < DENSE_SHARE * size**2:
        band = Band.narrowest(pattern)
        if band.entries <= min(size**2 / 2, max(BAND_ENTRIES, BAND_FILL * stored)):
            return band.factorise
        if size > DENSE_SIZE:
            return None
    return Dense


@lru_cache(PLANS)
def _sparse(pattern: Pattern, order: bytes) -> Callable[[Sparse], LU]:
    """Elimination in the given order, with diagonal pivots."""
    return Reordering(pattern, np.frombuffer(order, np.intp)).factorise
