"""The factors that LAPACK and SuperLU give, behind one interface. None is checked here."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from replicate.arrays import Indices, Matrix, Sparse, Vector
from replicate.linalg.csr import refilled
from replicate.linalg.lu.pattern import Pattern

DIAGONAL_PIVOTS = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
SINGULAR = "The matrix is exactly singular."


class LU(Protocol):
    """A factorised matrix."""

    @property
    def entries(self) -> int:
        """The number of stored entries."""

    def solve(self, rhs: Vector, transpose: bool = False) -> Vector:
        """Solve with the matrix or its transpose, for a vector or for each column of a matrix."""


class DiagonalLU(LU, Protocol):
    """Factors with diagonal pivots. For a symmetric matrix their signs are the eigenvalues'."""

    @property
    def pivots(self) -> Vector:
        """In the order of elimination."""


def rough(lu: LU) -> LU:
    """Factors that solve faster, to five digits or more. They serve as a preconditioner."""
    return getattr(lu, "rounded", None) or lu


class Dense:
    """LAPACK's factors, with partial pivoting."""

    def __init__(self, matrix: Sparse) -> None:
        *self._factors, zero_pivot = lapack.dgetrf(matrix.toarray(), overwrite_a=True)
        if zero_pivot:
            raise LinAlgError(SINGULAR)
        self.entries: int = matrix.shape[0] ** 2

    def solve(self, rhs: Vector, transpose: bool = False) -> Vector:
        factors, pivots = self._factors
        # SciPy shifts the pivots in place while it solves, so threads cannot share them.
        return np.asarray(lapack.dgetrs(factors, pivots.copy(), real(rhs), int(transpose))[0])


class Band:
    """Where the entries of a pattern go in LAPACK's band storage, once they are in `order`."""

    def __init__(self, pattern: Pattern, order: Indices) -> None:
        rank = np.argsort(order)
        columns = rank[pattern.columns]
        offsets = rank[pattern.rows] - columns
        self.below = int(offsets.max(initial=0))
        self.above = int(-offsets.min(initial=0))
        height = 2 * self.below + self.above + 1
        self.order = order
        self.entries = height * pattern.size
        self._places = height * columns + self.below + self.above + offsets

    @classmethod
    def narrowest(cls, pattern: Pattern) -> Band:
        """In the order given or in that of Cuthill and McKee, whichever is better."""
        orders = np.arange(pattern.size), reverse_cuthill_mckee(pattern.numbered()).astype(np.intp)
        return min((cls(pattern, order) for order in orders), key=lambda band: band.entries)

    def factorise(self, matrix: Sparse) -> LU:
        """With partial pivoting."""
        band = np.zeros(self.entries)
        band[self._places] = matrix.data
        factors, pivots, zero_pivot = lapack.dgbtrf(
            band.reshape(len(self.order), -1).T, self.below, self.above, overwrite_ab=True
        )
        if zero_pivot:
            raise LinAlgError(SINGULAR)
        return Banded(self, factors, pivots)


@dataclass(frozen=True)
class Banded:
    """LAPACK's factors of a band."""

    band: Band
    factors: Vector
    pivots: Indices

    @property
    def entries(self) -> int:
        return self.band.entries

    def solve(self, rhs: Vector, transpose: bool = False) -> Vector:
        band = self.band
        solution = np.empty(rhs.shape)
        ordered = real(rhs)[band.order]
        pivots = self.pivots.copy()
        solution[band.order], _ = lapack.dgbtrs(
            self.factors, band.below, band.above, ordered, pivots, int(transpose)
        )
        return solution


class Reordering:
    """Where the entries of a pattern go in SuperLU's columns, once they are in `order`."""

    def __init__(self, pattern: Pattern, order: Indices) -> None:
        self._order = order
        self._ordered = pattern.numbered()[order][:, order].tocsc()
        self._ordered.sum_duplicates()
        self._ordered.data -= 1

    def factorise(self, matrix: Sparse) -> SuperLU:
        """With diagonal pivots."""
        ordered = refilled(self._ordered, matrix.data.take(self._ordered.data))
        factors = superlu(ordered, permc_spec="NATURAL", relax=1, panel_size=4, **DIAGONAL_PIVOTS)
        return SuperLU(factors, self._order)


@dataclass(frozen=True)
class SuperLU:
    """SciPy's factors of a matrix whose rows and columns were put in `order`."""

    factors: Any
    order: Indices

    @property
    def entries(self) -> int:
        return int(self.factors.nnz)

    @property
    def pivots(self) -> Vector:
        """Raises `LinAlgError` if a zero on the diagonal made SuperLU take another entry."""
        if not np.array_equal(self.factors.perm_r, self.factors.perm_c):
            raise LinAlgError("A diagonal pivot is zero.")
        return np.asarray(self.factors.U.diagonal())

    def solve(self, rhs: Vector, transpose: bool = False) -> Vector:
        ordered = self.factors.solve(rhs[self.order], "T" if transpose else "N")
        solution: Vector = np.empty_like(ordered)
        solution[self.order] = ordered
        return solution


def superlu(matrix: Sparse, **options: Any) -> Any:
    """SciPy's `splu`, with NumPy's error for a singular matrix."""
    try:
        return splu(matrix, **options)
    except RuntimeError as error:
        raise LinAlgError(str(error)) from error
    except MemoryError as error:
        raise MemoryError(
            f"SciPy's LU has no room for a matrix with {matrix.nnz:,} entries. Whatever the "
            "memory, it takes about 71 million, as in a flow on 578,000 cells."
        ) from error


def real(rhs: Vector) -> Vector:
    """In double precision. A complex array is refused, where LAPACK would drop a part of it."""
    return rhs.astype(float, casting="same_kind", copy=False)


def by_columns(lu: LU, rhs: Matrix, transpose: bool, kind: type = float) -> Matrix:
    """Solve for the columns of a matrix, one at a time."""
    solutions: Matrix = np.empty(rhs.shape[::-1], kind)
    for k, column in enumerate(rhs.T):
        solutions[k] = lu.solve(column, transpose)
    return solutions.T
