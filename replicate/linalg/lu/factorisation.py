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

from replicate.arrays import EPSILON, Indices, Sparse
from replicate.linalg.csr import refilled
from replicate.linalg.lu.accuracy import accurate, pivoted_factors
from replicate.linalg.lu.factors import LU, Band, Dense, DiagonalLU, Reordering, rough
from replicate.linalg.lu.ordering import elimination_order
from replicate.linalg.lu.pattern import Pattern

__all__ = [
    "LU",
    "Tally",
    "count_factorisations",
    "counting",
    "diagonal_factors",
    "elimination_order",
    "factorise",
    "is_positive_definite",
    "rough",
    "unchecked",
]

DENSE_SIZE = 150
"""Up to this size a dense LU takes less time than it takes to call a sparse one."""
DENSE_SHARE = 0.2
"""With this share of its entries stored, a matrix fills in almost completely."""
BAND_ENTRIES = 300_000
"""A band of this many entries stays in the cache, where LAPACK beats a sparse LU with fewer."""
BAND_FILL = 4
"""A larger band is used if it has at most so many times the entries of the matrix."""
COMPILED_FROM = 40_000
"""With so many entries in the matrix, a search's factorisations repay the import of Numba."""
JITTER = 1e-13
"""A relative change of the entries that is just beyond round-off."""
PIVOT_ROUND_OFF = 10 * EPSILON
"""With a unit diagonal, a pivot below this times the matrix's size may be zero."""
PLANS = 8
"""So many patterns are remembered with their plans."""
SKEW = 1e-10
"""Assembly may leave a symmetric matrix unsymmetric by this share of its largest entry."""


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
    tally = _tally.get()
    if tally:
        tally.count += count


_is_checked: ContextVar[bool] = ContextVar("is_checked", default=True)


@contextmanager
def unchecked() -> Iterator[None]:
    """Skip this thread's trial solves, for an iteration whose result is verified anyway."""
    token = _is_checked.set(False)
    try:
        yield
    finally:
        _is_checked.reset(token)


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
    if not np.diff(matrix.indptr).all():
        raise LinAlgError("The matrix is exactly singular: a row is empty.")
    with np.errstate(all="ignore"):
        with suppress(LinAlgError):
            lu = _fastest(matrix, order)
            return accurate(lu, matrix) if _is_checked.get() else lu
        count_factorisations(1)
        if not _is_checked.get():
            with suppress(LinAlgError):
                return _fastest(_jittered(matrix), order)
        return pivoted_factors(matrix)


def diagonal_factors(matrix: Sparse, order: Indices | None = None) -> DiagonalLU:
    """Factors that show their pivots. They may be complex, and are neither checked nor counted."""
    matrix = _canonical(matrix, complex if matrix.dtype == complex else float)
    return _in_order(Pattern(matrix.indptr, matrix.indices), matrix, order)


def is_symmetric(matrix: Sparse) -> bool:
    return bool(abs(matrix - matrix.T).max() <= SKEW * abs(matrix).max())


def is_positive_definite(matrix: Sparse) -> bool:
    """Whether a matrix is symmetric, with every diagonal pivot positive beyond round-off."""
    matrix = sparse.csr_matrix(matrix, dtype=float, copy=True)
    if not is_symmetric(matrix):
        return False
    diagonal = matrix.diagonal()
    if not (diagonal > 0).all():
        return False
    unit = sparse.diags(1 / np.sqrt(diagonal))
    try:
        pivots = diagonal_factors(unit @ matrix @ unit).pivots
    except LinAlgError:
        return False
    return bool((pivots > PIVOT_ROUND_OFF * len(pivots)).all())


def _jittered(matrix: Sparse) -> Sparse:
    """With other last digits. A pivot that cancelled to exactly zero will hardly do so again."""
    random = np.random.default_rng(0)
    return refilled(matrix, matrix.data * (1 + JITTER * random.standard_normal(matrix.nnz)))


def _canonical(matrix: Sparse, kind: type = float) -> Sparse:
    """In CSR format, in double precision, sorted, and with no entry twice."""
    if not (sparse.issparse(matrix) and matrix.format == "csr"):
        matrix = sparse.csr_matrix(matrix)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"A matrix of shape {matrix.shape} is not square.")
    if matrix.dtype != kind or not matrix.has_canonical_format:
        matrix = matrix.astype(kind, casting="same_kind")
        matrix.sum_duplicates()
    return matrix


def _fastest(matrix: Sparse, order: Indices | None) -> LU:
    size = matrix.shape[0]
    pattern = Pattern(matrix.indptr, matrix.indices)
    if size > DENSE_SIZE and matrix.nnz >= DENSE_SHARE * size**2:
        return Dense(matrix)
    band = _band(pattern) if matrix.nnz <= BAND_ENTRIES else None
    if band:
        return band.factorise(matrix)
    if size <= DENSE_SIZE:
        return Dense(matrix)
    return _in_order(pattern, matrix, order)


def _in_order(pattern: Pattern, matrix: Sparse, order: Indices | None) -> DiagonalLU:
    if order is None:
        return _plan(pattern, elimination_order(matrix))(matrix)
    return _remembered_plan(pattern, np.asarray(order, np.intp).tobytes())(matrix)


@lru_cache(PLANS)
def _band(pattern: Pattern) -> Band | None:
    """The pattern as a band, if that is narrow enough to be the fastest."""
    band = Band.narrowest(pattern)
    limit = max(BAND_ENTRIES, BAND_FILL * len(pattern.columns))
    return band if band.entries <= min(pattern.size**2 / 2, limit) else None


def _plan(pattern: Pattern, order: Indices) -> Callable[[Sparse], DiagonalLU]:
    """Elimination in the given order, with diagonal pivots. SciPy's serves where Numba cannot."""
    if len(pattern.columns) >= COMPILED_FROM:
        with suppress(ImportError):
            from replicate.linalg.lu.multifrontal import Multifrontal

            return Multifrontal(pattern, order).factorise
    return Reordering(pattern, order).factorise


@lru_cache(PLANS)
def _remembered_plan(pattern: Pattern, order: bytes) -> Callable[[Sparse], DiagonalLU]:
    return _plan(pattern, np.frombuffer(order, np.intp))
