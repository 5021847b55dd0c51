"""Projecting a polynomial problem onto a basis, once and exactly."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.branches.full import workspace
from replicate.errors import InputError
from replicate.problem.base import QuadraticTerm
from replicate.rom.basis import Basis
from replicate.rom.galerkin import TensorSystem
from replicate.rom.operators import Operators


class Projector:
    """Builds the model of a basis, and keeps what it can as the basis grows."""

    def __init__(self, basis: Basis) -> None:
        self.basis, self.problem = basis, basis.problem
        self._powers = np.array(sorted({0, *self.problem.mu_powers}, key=abs), dtype=float)
        self._samples = np.linspace(*self.problem.parameter_range, len(self._powers))
        self._tensor = np.zeros((0, 0, 0))
        self._latest: Operators | None = None

    def model(self) -> Operators | Matrix:
        """The tensors of a polynomial problem; for any other, the basis rows."""
        if self.problem.degree is None:
            return self.basis.vectors
        if self._latest is None or self._latest.constant.shape[1] != len(self.basis.vectors):
            self._latest = self._operators()
            self._verify(self._latest)
        return self._latest

    def _operators(self) -> Operators:
        problem, vectors = self.problem, self.basis.vectors
        linear = self._jacobians(np.zeros(len(vectors)))
        if term := problem.quadratic_term:
            active = self.basis.rows()[term.block]
            quadratic: Matrix = self._grow(term, vectors[active, problem.blocks[term.block]])[None]
            cubic: Matrix = np.zeros((0, *[len(active)] * 4))
        else:
            active = np.arange(len(vectors))
            quadratic, cubic = self._polarise(linear)
        constant = self._by_power(lambda mu: vectors @ problem.residual(problem.lifting, mu))
        return Operators(self._powers, constant, linear, active, quadratic, cubic, self._outputs())

    def _grow(self, term: QuadraticTerm, rows: Matrix) -> Matrix:
        """Border the tensor with three faces for each new row."""
        for n in range(len(self._tensor), len(rows)):
            self._tensor, span = np.pad(self._tensor, (0, 1)), rows[: n + 1]
            face = span @ (term.jacobian(rows[n]) @ span.T) / 2
            self._tensor[:, :, n] = self._tensor[:, n, :] = face
            face = span @ (term.hessian(rows[n]) @ span.T) / 2
            self._tensor[n] = (face + face.T) / 2
        return self._tensor

    def _polarise(self, linear: Matrix) -> tuple[Matrix, Matrix]:
        """Read the nonlinear tensors off the Jacobian, linear + 2 quadratic a + 3 cubic a a."""
        (powers, n, _), h, degree = (
            linear.shape,
            workspace(self.problem).scale,
            self.problem.degree or 0,
        )
        steps = h * np.eye(n)
        quadratic = np.zeros((powers * (degree >= 2), n, n, n))
        cubic = np.zeros((powers * (degree >= 3), n, n, n, n))
        ahead = [self._jacobians(step) - linear for step in steps] if degree >= 2 else []
        for k, change in enumerate(ahead):
            quadratic[..., k] = change / (2 * h)
            if degree >= 3:
                even = (change + self._jacobians(-steps[k]) - linear) / 2
                quadratic[..., k], cubic[..., k, k] = (change - even) / (2 * h), even / (3 * h**2)
        for j, k in combinations(range(n if degree >= 3 else 0), 2):
            mixed = self._jacobians(steps[j] + steps[k]) - linear - ahead[j] - ahead[k]
            cubic[..., j, k] = cubic[..., k, j] = mixed / (6 * h**2)
        return (quadratic + quadratic.swapaxes(2, 3)) / 2, cubic

    def _jacobians(self, coefficients: Vector) -> Matrix:
        vectors, u = self.basis.vectors, self.basis.state(coefficients)
        return self._by_power(lambda mu: vectors @ (self.problem.jacobian(u, mu) @ vectors.T))

    def _by_power(self, function: Callable[[float], Matrix]) -> Matrix:
        """The factor of each power of mu, from as many samples."""
        values = np.array([function(mu) for mu in self._samples.tolist()])
        return np.tensordot(np.linalg.inv(self._samples[:, None] ** self._powers), values, 1)

    def _outputs(self) -> Matrix:
        """The outputs as affine functions, or none of them if a trial shows otherwise."""
        h, lifting = workspace(self.problem).scale, self.problem.lifting

        def values(u: Vector, mu: float) -> Vector:
            return np.array(list(self.problem.outputs(u, mu).values()))

        def rows(mu: float) -> Matrix:
            base = values(lifting, mu)
            slopes = [(values(lifting + h * v, mu) - base) / h for v in self.basis.vectors]
            return np.column_stack([base, *slopes])

        with np.errstate(all="ignore"):
            fitted, (a, mu) = self._by_power(rows), self._trial()
            matrix, point = np.tensordot(mu**self._powers, fitted, 1), np.r_[1.0, a]
            miss = np.abs(matrix @ point - values(self.basis.state(a), mu))
        size = np.abs(matrix) @ np.abs(point)
        return (
            fitted if (miss <= 1e-9 * size + 1e-13 * size.max(initial=0)).all() else fitted[:, :0]
        )

    def _trial(self) -> tuple[Vector, float]:
        n, (low, high) = len(self.basis.vectors), self.problem.parameter_range
        a = (
            np.random.default_rng(0).standard_normal(n)
            * workspace(self.problem).scale
            / np.sqrt(n or 1)
        )
        return a, low + 0.382 * (high - low)

    def _verify(self, operators: Operators) -> None:
        problem, (a, mu) = self.problem, self._trial()
        full = problem.residual(self.basis.state(a), mu)
        miss = (
            TensorSystem(operators, workspace(problem).scale).residual(a, mu)
            - self.basis.vectors @ full
        )
        if not (np.abs(miss) <= 1e-7 * (np.abs(self.basis.vectors) @ np.abs(full))).all():
            raise InputError(
                f"{problem.name} is not a polynomial of degree {problem.degree} in u with the "
                f"powers {problem.mu_powers} of mu. Correct `degree` and `mu_powers`, or set "
                "`degree = None`."
            )
