"""Many small dense systems at once."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import get_lapack_funcs

from replicate.arrays import Indices, Matrix


class DenseFactors:
    """The LU factors of a stack of matrices, which they overwrite. NumPy would not keep them.

    They have the precision of the matrices, and the solutions have that of their right sides.
    """

    def __init__(self, matrices: Matrix) -> None:
        matrices = np.ascontiguousarray(matrices)
        self._precision = matrices.dtype
        factorise, self._solve = get_lapack_funcs(("getrf", "getrs"), dtype=matrices.dtype)
        # To LAPACK each is its transpose, which spares a copy.
        self._factors = [factorise(matrix, 1)[:2] for matrix in matrices.swapaxes(1, 2)]
        pivots = np.array([pivots for _, pivots in self._factors])
        swaps = (pivots != np.arange(matrices.shape[1])).sum(axis=1)
        self.signs = (-1.0) ** swaps * np.sign(matrices.diagonal(axis1=1, axis2=2)).prod(axis=1)
        """Of the determinants."""

    def solve(self, sides: Matrix, chosen: Indices) -> Matrix:
        """A solution for each of the chosen matrices. A singular one gives no finite numbers."""
        # A power of two changes no digit, and keeps a small side from vanishing in a cast.
        _, exponents = np.frexp(np.abs(sides).max(axis=1, keepdims=True))
        solutions = np.ldexp(sides, -exponents).astype(self._precision, order="C", copy=False)
        for k, side in zip(chosen.tolist(), solutions, strict=True):
            self._solve(*self._factors[k], side, 1, 1)
        return np.asarray(np.ldexp(solutions.astype(sides.dtype, copy=False), exponents))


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
