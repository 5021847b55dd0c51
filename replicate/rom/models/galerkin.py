"""The Galerkin reduced system, from tensors or by projecting the full problem."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from math import sqrt

import numpy as np
from scipy.linalg.lapack import dgesv, dgetrf, dgetrs

from replicate.arrays import Matrix, Vector
from replicate.branches.systems.interface import STEP_ACCURACY, SearchableSystem
from replicate.branches.units import solution_scale
from replicate.linalg.eigen.inf_sup import Mode
from replicate.problem.base import Problem
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.models.operators import Operators

INVERSE_ITERATIONS = 12
"""So many find the softest mode. Where they converge slowly, the next mode is nearly as soft."""


class ReducedSystem(SearchableSystem):
    """A small dense system. The basis is orthonormal, so its norm is the Euclidean one."""

    dimension: int

    @abstractmethod
    def jacobian(self, u: Vector, mu: float) -> Matrix:
        """The reduced Jacobian."""

    def linearised(self, states: Matrix, values: Sequence[float]) -> tuple[Matrix, Matrix]:
        """The residuals and the Jacobians of many states, each at its own mu."""
        pairs = zip(states, values, strict=True)
        both = [(self.residual(u, mu), self.jacobian(u, mu)) for u, mu in pairs]
        return np.array([r for r, _ in both]), np.array([j for _, j in both])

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


class TensorSystem(ReducedSystem):
    """The reduced system of a polynomial problem. It never touches the mesh."""

    def __init__(self, operators: Operators, scale: float) -> None:
        self.operators = operators
        self.scale = scale
        self.dimension = n = operators.constant.shape[1]
        self._active = active = operators.active
        self._block = (active[:, None] * n + active).ravel()
        self._mu = np.nan
        self._at: Vector | None = None

    def residual(self, u: Vector, mu: float) -> Vector:
        self._contract(u, mu)
        residual = self._constant + self._linear @ u
        residual[self._active] += sum(self._slices.values()) @ u[self._active]
        return np.asarray(residual)

    def jacobian(self, u: Vector, mu: float) -> Matrix:
        self._contract(u, mu)
        jacobian = self._linear.copy()
        for degree, matrix in self._slices.items():
            jacobian.ravel()[self._block] += degree * matrix.ravel()
        return jacobian

    def linearised(self, states: Matrix, values: Sequence[float]) -> tuple[Matrix, Matrix]:
        """One matrix product reads a quadratic tensor once for all states, not once for each."""
        operators = self.operators
        n = self.dimension
        if operators.cubic.size or len(self._active) < n:
            return super().linearised(states, values)
        weights = np.array([operators.weights(mu) for mu in values])
        jacobians = (weights @ operators.linear.reshape(-1, n * n)).reshape(-1, n, n)
        residuals = weights @ operators.constant + (jacobians @ states[..., None])[..., 0]
        for weight, tensor in zip(weights.T, operators.quadratic, strict=False):
            slope = ((2 * weight[:, None] * states) @ tensor.reshape(-1, n).T).reshape(-1, n, n)
            residuals += (slope @ states[..., None])[..., 0] / 2
            jacobians += slope
        return residuals, jacobians

    def _contract(self, u: Vector, mu: float) -> None:
        """Contract each nonlinear tensor down to a matrix, which residual and Jacobian share."""
        if u is self._at and mu == self._mu:
            return
        operators = self.operators
        a = u[self._active]
        m = len(self._active)
        if mu != self._mu:
            self._weights = operators.weights(mu)
            self._constant = self._weights @ operators.constant
            flat = operators.linear.reshape(len(self._weights), self.dimension**2)
            self._linear: Matrix = (self._weights @ flat).reshape(self.dimension, self.dimension)
        self._at = u
        self._mu = mu
        self._slices = {2: np.zeros((m, m))}
        for degree, tensor in ((2, operators.quadratic), (3, operators.cubic)):
            if tensor.size:
                for _ in range(degree - 1):
                    tensor = tensor.reshape(-1, m) @ a
                by_power = tensor.reshape(-1, m * m)
                self._slices[degree] = (self._weights[: len(by_power)] @ by_power).reshape(m, m)


class ProjectedSystem(ReducedSystem):
    """The reduced system of any problem. Each Newton step assembles at full order."""

    def __init__(self, problem: Problem, vectors: Matrix) -> None:
        self.basis = Basis(problem, vectors)
        self.scale = solution_scale(problem)
        self.dimension = len(vectors)

    def residual(self, u: Vector, mu: float) -> Vector:
        return self.basis.vectors @ self.basis.problem.residual(self.basis.state(u), mu)

    def jacobian(self, u: Vector, mu: float) -> Matrix:
        vectors = self.basis.vectors
        problem = self.basis.problem
        return np.asarray(vectors @ (problem.jacobian(self.basis.state(u), mu) @ vectors.T))
