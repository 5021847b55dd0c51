"""A reduced system with the directions of a continuum held fixed.

A basis keeps a symmetry only to its own accuracy. The reduced Jacobian is then nearly singular
along the continuum, and Newton's method would slide along it and never settle.
"""

from __future__ import annotations

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.branches.continuation.continua import GROWTH, SOFT
from replicate.rom.models.galerkin import ReducedSystem


class PhaseCondition(ReducedSystem):
    """In each soft mode at the guess, the equation gives way to the condition of not moving."""

    def __init__(self, system: ReducedSystem, guess: Vector, mu: float) -> None:
        self._system = system
        self._guess = guess
        self.scale = system.scale
        self.dimension = system.dimension
        jacobian = system.jacobian(guess, mu)
        change = (system.jacobian((1 + GROWTH) * guess, mu) - jacobian) / GROWTH
        left, values, right = np.linalg.svd(jacobian)
        is_soft = values < SOFT * np.abs(np.diag(left.T @ change @ right.T))
        self._kept = left[:, ~is_soft] @ left[:, ~is_soft].T
        self._held = values[0] * left[:, is_soft] @ right[is_soft]

    def residual(self, u: Vector, mu: float) -> Vector:
        equations = self._kept @ self._system.residual(u, mu)
        return np.asarray(equations + self._held @ (u - self._guess))

    def jacobian(self, u: Vector, mu: float) -> Matrix:
        return np.asarray(self._kept @ self._system.jacobian(u, mu) + self._held)
