"""Sparse matrices made without SciPy's checks, which take longer than a small LU."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import sparse

from replicate.arrays import Matrix, Sparse, Vector


def refilled(matrix: Sparse, data: Vector) -> Sparse:
    """Other entries in the same places. The two matrices share their index arrays."""
    other = object.__new__(type(matrix))
    vars(other).update(vars(matrix), data=data)
    return other


def on_pattern(pattern: Sparse, data: Vector) -> Sparse:
    """The same with index arrays of its own, for a caller who may change it in place."""
    matrix = refilled(pattern, data)
    matrix.indices = pattern.indices.copy()
    matrix.indptr = pattern.indptr.copy()
    return matrix


def magnitudes(matrix: Sparse) -> Sparse:
    """|A|, which shares the index arrays of A."""
    return refilled(matrix, np.abs(matrix.data))


def as_csr(matrix: Sparse | Matrix) -> Sparse:
    """A `csr_matrix` as it is, and anything else as SciPy would convert it."""
    if isinstance(matrix, sparse.csr_matrix):
        return matrix
    if type(matrix) is not np.ndarray or matrix.ndim != 2 or matrix.dtype != float:
        return sparse.csr_matrix(matrix)
    rows, columns = matrix.nonzero()
    result = refilled(_empty(matrix.shape), matrix[rows, columns])
    result.indices = columns.astype(np.int32)
    result.indptr = rows.searchsorted(np.arange(len(matrix) + 1)).astype(np.int32)
    return result


@lru_cache(8)
def _empty(shape: tuple[int, int]) -> Sparse:
    return sparse.csr_matrix(shape)
