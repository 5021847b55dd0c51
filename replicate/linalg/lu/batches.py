"""Many small dense systems at once."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from replicate.arrays import Indices, Matrix


class DenseFactors:
    """The LU factors of a stack of matrices, which they overwrite. NumPy would not keep them."""

    def __init__(self, matrices: Matrix) -> None:
        matrices = np.ascontiguousarray(matrices)
        # To LAPACK each is its transpose, which spares a copy.
        self._factors = [dgetrf(matrix, 1)[:2] for matrix in matrices.swapaxes(1, 2)]
        pivots = np.array([pivots for _, pivots in self._factors])
        swaps = (pivots != np.arange(matrices.shape[1])).sum(axis=1)
        self.signs = (-1.0) ** swaps * np.sign(matrices.diagonal(axis1=1, axis2=2)).prod(axis=1)
        """Of the determinants."""

    def solve(self, sides: Matrix, chosen: Indices) -> Matrix:
        """A solution for each of the chosen matrices. A singular one gives no finite numbers."""
        solutions = sides.copy()
        for k, side in zip(chosen.tolist(), solutions, strict=True):
            dgetrs(*self._factors[k], side, 1, 1)
        return solutions


def solved(matrices: Matrix, sides: Matrix) -> Matrix:
    """The solution of each system, whose right sides are columns. A singular one gives NaN."""
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        regular = np.linalg.slogdet(matrices).sign != 0
        solutions = np.full((*matrices.shape[:2], sides.shape[-1]), np.nan)
        own = np.broadcast_to(sides, solutions.shape)[regular]
        solutions[regular] = np.linalg.solve(matrices[regular], own)
        return solutions
