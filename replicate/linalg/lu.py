"""Sparse LU factorisation in an order that is computed once, and a count of factorisations."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from replicate.arrays import Indices, Sparse, Vector

_DIAGONAL_PIVOTS = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class LU(Protocol):
    """A factorised matrix."""

    @property
    def entries(self) -> int:
        """The number of stored entries."""

    def solve(self, rhs: Vector, transpose: bool = False) -> Vector:
        """Solve with the matrix or its transpose."""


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


@dataclass(frozen=True)
class SuperLU:
    """SciPy's factors of a matrix whose rows and columns were put in `order`."""

    factors: Any
    order: Indices

    @property
    def entries(self) -> int:
        return int(self.factors.nnz)

    def solve(self, rhs: Vector, transpose: bool = False) -> Vector:
        solution = np.empty(rhs.shape)
        solution[self.order] = self.factors.solve(rhs[self.order], "T" if transpose else "N")
        return solution


def elimination_order(matrix: Sparse) -> Indices:
    """A minimum-degree order in which a saddle-point matrix needs no pivoting.

    An unknown with a zero diagonal waits until half of those that it strongly depends on are
    eliminated, by which time its pivot has filled in. This costs a few percent of fill, whereas
    pivoting would destroy the order.
    """
    # `abs` sorts entries in place, which would change the round-off of the caller's products.
    size, weights = matrix.shape[0], abs(sparse.csr_matrix(matrix, copy=True))
    # A stored zero causes fill like any other entry, and a sum of the values would drop it.
    stored = weights.copy()
    stored.data[:] = 1.0
    graph = (stored + stored.T).sign()
    dominant = (graph + 2.0 * size * sparse.identity(size)).tocsc()
    # SciPy gives its minimum-degree order only with factors, so ask for nearly empty ones.
    rank = spilu(dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", **_DIAGONAL_PIVOTS).perm_c
    turn = rank.astype(float)
    for row in np.flatnonzero(weights.diagonal() == 0):
        entries = slice(*weights.indptr[row : row + 2])
        if (strength := weights.data[entries]).size:
            partners = np.sort(rank[weights.indices[entries][strength >= 0.2 * strength.max()]])
            turn[row] = max(rank[row], partners[len(partners) // 2]) + 0.5
    return np.argsort(turn, kind="stable")


def factorise(matrix: Sparse, order: Indices | None = None) -> LU:
    """Factorise with diagonal pivots, or with partial pivoting if a trial solve is inaccurate.

    Raises `numpy.linalg.LinAlgError` for a singular matrix.
    """
    matrix = sparse.csr_matrix(matrix)
    if not np.isfinite(matrix.data).all():
        raise np.linalg.LinAlgError("The matrix is not finite.")
    order = elimination_order(matrix) if order is None else order
    try:
        count_factorisations(1)
        ordered = matrix[order][:, order].tocsc()
        lu = SuperLU(splu(ordered, "NATURAL", relax=1, panel_size=4, **_DIAGONAL_PIVOTS), order)
        if _backward_error(matrix, lu) < 1e-11:
            return lu
        count_factorisations(1)
        return SuperLU(splu(matrix.tocsc()), np.arange(len(order)))
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error


def is_positive_definite(matrix: Sparse) -> bool:
    """Whether a matrix is symmetric, with every diagonal pivot positive beyond round-off."""
    matrix = sparse.csc_matrix(matrix, dtype=float)
    if not abs(matrix - matrix.T).max() <= 1e-10 * abs(matrix).max():
        return False
    try:
        factors = splu(matrix, "MMD_AT_PLUS_A", **_DIAGONAL_PIVOTS)
    except RuntimeError:
        return False
    pivots = factors.U.diagonal()[factors.perm_c]
    noise = 10 * np.finfo(float).eps * len(pivots) * np.abs(matrix.diagonal())
    return np.array_equal(factors.perm_r, factors.perm_c) and bool((pivots > noise).all())


def _backward_error(matrix: Sparse, lu: LU) -> float:
    rhs = matrix @ np.cos(np.arange(matrix.shape[0]))
    solution = lu.solve(rhs)
    size = np.abs(matrix.data).max() * np.linalg.norm(solution)
    return float(np.linalg.norm(matrix @ solution - rhs) / size)
