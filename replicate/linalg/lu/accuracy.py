"""Whether factors are accurate, and a slower factorisation for matrices whose first are not.

The measure is the backward error of Oettli and Prager, the largest |b - A x| / (|A| |x| + |b|) of
any row. It does not change with the units of the equations or of the unknowns.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import LinearOperator, cg

from replicate.arrays import Sparse, Vector
from replicate.linalg.csr import magnitudes
from replicate.linalg.lu.factors import LU, SINGULAR, by_columns, superlu

TOLERANCE = 1e-11
"""On the backward error. Stable factors give 1e-15 to 1e-12, and a bad pivot loses many digits."""
REFINABLE = 1e-8
"""Factors with half of the digits right gain the other half from a step of refinement."""
SPREAD = 1e6
"""If the norms of rows or of columns differ by more, a trial cannot speak for every right-hand
side, since the small ones hardly show in it. Then each solve is checked."""
REFINEMENTS = 5
"""The most steps of iterative refinement, as in LAPACK."""
DENSE_TRIAL = 100
"""Up to this size a dense product takes less time than it takes to call a sparse one."""
SCALING_TOLERANCE = 1e-4
"""On the fit of the scales' logarithms. They are rounded to whole numbers, so this is ample."""
SCALING_STEPS = 50
"""Of conjugate gradients for that fit. An unfinished one gives poorer scales, not wrong ones."""
TINY = float(np.finfo(float).tiny)


def accurate(lu: LU, matrix: Sparse) -> LU:
    """The factors, with refinement if they need it, or else `LinAlgError`."""
    error, spread = _try(lu, matrix)
    if error < TOLERANCE and spread < SPREAD:
        return lu
    if error < REFINABLE:
        lu = Refined(lu, matrix.copy())
        if error < TOLERANCE or _try(lu, matrix)[0] < TOLERANCE:
            return lu
    raise LinAlgError("The factors are inaccurate.")


def pivoted_factors(matrix: Sparse) -> LU:
    """Accurate factors by equilibration, partial pivoting and refinement, or `LinAlgError`."""
    matrix = sparse.csr_matrix(matrix, copy=True)
    matrix.eliminate_zeros()
    if structural_rank(matrix) < matrix.shape[0]:
        raise LinAlgError(SINGULAR)
    scaled = Equilibrated(matrix)
    lu = Refined(scaled, matrix)
    weights, signs = _trial(matrix.shape[0])
    rhs = signs * weights / scaled.rows
    solution = lu.solve(rhs)
    # Near a singular matrix no factors are accurate in the rows where its kernel vanishes, so
    # each unknown counts here as if it were the largest, in the equilibrated units.
    largest = scaled.columns * np.abs(solution / scaled.columns).max()
    if not _backward_error(rhs - matrix @ solution, lu.sizes, largest, rhs) < TOLERANCE:
        raise LinAlgError("The matrix has no accurate factors, even with pivoting.")
    return lu


class Equilibrated:
    """SuperLU's factors, with partial pivoting, of a matrix with scaled `rows` and `columns`."""

    def __init__(self, matrix: Sparse) -> None:
        self.rows, self.columns = equilibrate(matrix)
        scaled = (sparse.diags(self.rows) @ matrix @ sparse.diags(self.columns)).tocsc()
        try:
            self._factors = superlu(scaled)
        except LinAlgError:
            # A pivot that is all round-off may be zero by chance, but hardly in two orders.
            self._factors = superlu(scaled, permc_spec="MMD_ATA")
        self.entries = int(self._factors.nnz)

    def solve(self, rhs: Vector, transpose: bool = False) -> Vector:
        before = self.columns if transpose else self.rows
        after = self.rows if transpose else self.columns
        return np.asarray(after * self._factors.solve((before * rhs.T).T, "NT"[transpose]).T).T


class Refined:
    """Factors whose solutions are checked, and corrected while that halves the backward error."""

    def __init__(self, lu: LU, matrix: Sparse) -> None:
        self.lu = lu
        self.matrix = matrix
        self.sizes = magnitudes(matrix)
        self.entries = lu.entries

    def solve(self, rhs: Vector, transpose: bool = False) -> Vector:
        if rhs.ndim == 2:
            return by_columns(self, rhs, transpose)
        matrix = self.matrix.T if transpose else self.matrix
        sizes = self.sizes.T if transpose else self.sizes
        solution = np.zeros(len(rhs))
        residual = rhs
        error = np.inf
        for step in range(1 + REFINEMENTS):
            better = solution + self.lu.solve(residual, transpose)
            residual = rhs - matrix @ better
            previous = error
            error = _backward_error(residual, sizes, better, rhs)
            if step == 0 or error <= previous:
                solution = better
            if not TOLERANCE < error < previous / 2:
                break
        return solution


def equilibrate(matrix: Sparse) -> tuple[Vector, Vector]:
    """Powers of two for the rows and the columns, after which a row's largest entry is near one.

    The columns' are those of Curtis and Reid, which bring the logarithms of all entries nearest
    to zero. Unlike norms, they undo any scaling of the rows and columns. No entry may be zero.
    """
    logarithms = magnitudes(matrix)
    ones = magnitudes(matrix)
    logarithms.data = -np.log2(logarithms.data)
    ones.data = np.ones(matrix.nnz)
    across = np.diff(matrix.indptr)
    down = np.bincount(matrix.indices, minlength=matrix.shape[1])
    # The normal equations of that fit, with the rows' unknowns eliminated.
    normal = LinearOperator(
        matrix.shape, lambda c: down * c - ones.T @ (ones @ c / across), dtype=float
    )
    sums = np.ravel(logarithms.sum(axis=0)) - ones.T @ (np.ravel(logarithms.sum(axis=1)) / across)
    jacobi = sparse.diags(1 / down)
    fit, _ = cg(normal, sums, rtol=0.0, atol=SCALING_TOLERANCE, maxiter=SCALING_STEPS, M=jacobi)
    columns = np.exp2(np.round(fit))
    largest = np.maximum.reduceat(np.abs(matrix.data) * columns[matrix.indices], matrix.indptr[:-1])
    return np.exp2(-np.round(np.log2(largest))), columns


def _try(lu: LU, matrix: Sparse) -> tuple[float, float]:
    """The larger backward error of a solve and a transposed one, and the matrix's spread.

    Each right-hand side takes its size from the matrix. So the first solve is the same in any
    units of the rows, and the second in any units of the columns.
    """
    weights, signs = _trial(matrix.shape[0])
    errors = []
    spread = 1.0
    dense = len(weights) <= DENSE_TRIAL
    matrix = matrix.toarray() if dense else matrix
    own = np.abs(matrix) if dense else magnitudes(matrix)
    for transpose, operator, sizes in ((False, matrix, own), (True, matrix.T, own.T)):
        norms = sizes @ weights
        rhs = signs * norms
        solution = lu.solve(rhs, transpose)
        errors.append(_backward_error(rhs - operator @ solution, sizes, solution, rhs))
        spread = max(spread, norms.max() / norms.min())
    return float(np.max(errors)), spread  # Unlike `max`, this keeps a NaN.


def _backward_error(residual: Vector, sizes: Sparse, solution: Vector, rhs: Vector) -> float:
    bound = sizes @ np.abs(solution) + np.abs(rhs)
    return float((np.abs(residual) / (bound + TINY)).max())


@lru_cache(8)
def _trial(size: int) -> tuple[Vector, Vector]:
    """Weights near one, and signs, with no structure that a matrix could share."""
    random = np.random.default_rng(0)
    return random.uniform(0.5, 1.5, size), random.choice([-1.0, 1.0], size)
