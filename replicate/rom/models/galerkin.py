"""The Galerkin equations of any kind of model in one parameter, as a small dense system."""

from __future__ import annotations

from abc import abstractmethod
from math import sqrt

import numpy as np
from scipy.linalg.lapack import dgesv, dgetrf, dgetrs

from replicate.arrays import Matrix, Vector
from replicate.branches.systems.interface import STEP_ACCURACY, SearchableSystem
from replicate.linalg.eigen.inf_sup import Mode

INVERSE_ITERATIONS = 12
"""So many find the softest mode. Where they converge slowly, the next mode is nearly as soft."""


class ReducedSystem(SearchableSystem):
    """A small dense system. The basis is orthonormal, so its norm is the Euclidean one."""

    dimension: int

    @abstractmethod
    def jacobian(self, u: Vector, mu: float) -> Matrix:
        """The reduced Jacobian."""

    def guess(self, mu: float) -> Vector:
        return np.zeros(self.dimension)

    def weigh(self, v: Vector) -> Vector:
        return v

    def solve(self, u: Vector, mu: float, rhs: Vector, accuracy: float = STEP_ACCURACY) -> Vector:
        if not self.dimension:
            return rhs
        *_, solution, singular = dgesv(self.jacobian(u, mu), rhs)
        if singular:
            raise np.linalg.LinAlgError("The reduced Jacobian is singular.")
        return np.asarray(solution)

    def critical_mode(self, u: Vector, mu: float) -> Mode:
        if not self.dimension:
            return Mode(np.inf, u, u)
        # Inverse iteration, since an SVD at each root would cost more than the rest of a sweep.
        lu, pivots, singular = dgetrf(self.jacobian(u, mu))
        right = np.cos(np.arange(self.dimension) ** 2)
        if singular:
            return Mode(0.0, right, right)
        for _ in range(INVERSE_ITERATIONS):
            left = dgetrs(lu, pivots, right, trans=1)[0]
            left /= sqrt(left @ left)
            right = dgetrs(lu, pivots, left)[0]
            beta = 1 / sqrt(right @ right)
            right *= beta
        return Mode(beta, right, left)
