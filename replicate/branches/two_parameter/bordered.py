"""Solves with a singular matrix that borders make regular, from its own sparse factors."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from replicate.arrays import Matrix, Sparse
from replicate.linalg.lu.factorisation import LU

Columns: TypeAlias = NDArray[Any]
"""Real or complex."""


class Bordered:
    """[A, B; Cᵀ, 0], by Govaerts's mixed block elimination, which is stable for a singular A.

    `lu` may be of a matrix within round-off of A.
    """

    def __init__(self, matrix: Sparse, lu: LU, b: Matrix, c: Matrix) -> None:
        self.matrix = matrix
        self._lu = lu
        self._b = b
        self._c = c
        self._right = lu.solve(b.astype(matrix.dtype))
        self._left = lu.solve(c.astype(matrix.dtype), transpose=True)
        zero = np.zeros_like(self._right)
        identity = np.eye(b.shape[1])
        self.right = self.solve(zero, identity)
        """V with Cᵀ V = I and A V in the span of B: the kernel, where A has one."""
        self.left = self.solve(zero, identity, transpose=True)
        """The same of the transpose, with Bᵀ W = I."""

    def solve(self, rhs: Columns, last: Columns | float = 0.0, transpose: bool = False) -> Columns:
        """The upper part of the solution, refined once."""
        matrix = self.matrix.T if transpose else self.matrix
        b = self._c if transpose else self._b
        c = self._b if transpose else self._c
        x, y = self._eliminate(rhs, last, transpose)
        return x + self._eliminate(rhs - matrix @ x - b @ y, last - c.T @ x, transpose)[0]

    def _eliminate(
        self, rhs: Columns, last: Columns | float, transpose: bool
    ) -> tuple[Columns, Columns]:
        b = self._c if transpose else self._b
        c = self._b if transpose else self._c
        right = self._left if transpose else self._right
        left = self._right if transpose else self._left
        first = np.linalg.solve(left.T @ b, left.T @ rhs - last)
        x = self._lu.solve(rhs - b @ first, transpose)
        second = np.linalg.solve(c.T @ right, c.T @ x - last)
        return x - right @ second, first + second
