"""Projecting a polynomial problem onto a basis, once and exactly."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import combinations

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.branches.units import solution_scale, units_of
from replicate.errors import InputError
from replicate.problem.base import QuadraticTerm
from replicate.problem.ranges import ranges, whole
from replicate.problem.validation import is_built_in
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.models.interface import Held
from replicate.rom.models.operators import Operators
from replicate.rom.models.projected import ProjectedModel
from replicate.rom.models.terms import TermExpansion, expansion_of, powers, terms_of
from replicate.symbolic.functions import Terms

PARAMETER_FREE = 1e-12
"""A nonlinearity that varies with the parameters by less than this share does so by round-off."""
POLYNOMIAL = 1e-7
"""The tensors must repeat the residual to this share of its terms, or else the degree is wrong."""


class Projector:
    """Builds the model of a basis, and keeps what it can as the basis grows."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self.problem = basis.problem
        self._several = len(ranges(self.problem)) > 1
        self._tensors = np.zeros((len(self._quadratic_terms), 0, 0, 0))
        self._latest: Operators | None = None

    def model(self) -> Operators | ProjectedModel:
        """The tensors of a polynomial problem; for any other, its projection."""
        if self.problem.degree is None:
            return ProjectedModel(whole(self.problem), self.basis.vectors)
        if self._latest is None or self._latest.constant.shape[1] != len(self.basis.vectors):
            self._latest = self._operators()
            self._verify(self._latest)
        return self._latest

    @cached_property
    def _expansion(self) -> TermExpansion:
        return expansion_of(self.problem)

    @cached_property
    def _terms(self) -> Terms:
        return terms_of(self.problem, len(self._trial()[2]))

    @property
    def _quadratic_terms(self) -> Sequence[QuadraticTerm]:
        """The nonlinearity as matrices: one part for each of the leading terms."""
        term = self.problem.quadratic_term
        if self._several and self.problem.parameter_terms(*self._expansion.trial) is not None:
            return self.problem.quadratic_terms
        return [term] if term else ()

    def _operators(self) -> Operators:
        problem = self.problem
        vectors = self.basis.vectors
        linear = self._jacobians(np.zeros(len(vectors)))
        terms = self._quadratic_terms
        if terms:
            active = self.basis.rows()[terms[0].block]
            quadratic = self._grow(terms, vectors[active, problem.blocks[terms[0].block]])
            cubic: Matrix = np.zeros((0, *[len(active)] * 4))
        else:
            active = np.arange(len(vectors))
            quadratic, cubic = self._polarise(linear)
        constant = self._expansion.factors(
            lambda *point: vectors @ problem.residual(problem.lifting, *point)
        )
        exponents = np.full(len(constant), np.nan) if self._several else powers(problem)
        tensors = constant, linear, active, quadratic, cubic
        return Operators(exponents, *tensors, self._outputs(), self._terms)

    def _grow(self, terms: Sequence[QuadraticTerm], rows: Matrix) -> Matrix:
        """Border each tensor with three faces for each new row."""
        old = self._tensors.shape[1]
        self._tensors = np.pad(self._tensors, [(0, 0), *[(0, len(rows) - old)] * 3])
        for n in range(old, len(rows)):
            span = rows[: n + 1]
            columns = np.ascontiguousarray(rows[: n + 1].T)
            for term, grown in zip(terms, self._tensors, strict=True):
                tensor = grown[: n + 1, : n + 1, : n + 1]
                tensor[:, :, n] = tensor[:, n, :] = span @ (term.jacobian(rows[n]) @ columns) / 2
                face = span @ (term.hessian(rows[n]) @ columns) / 2
                tensor[n] = (face + face.T) / 2
        return self._tensors

    def _polarise(self, linear: Matrix) -> tuple[Matrix, Matrix]:
        """Read the nonlinear tensors off the Jacobian, linear + 2 quadratic a + 3 cubic a a."""
        n = linear.shape[1]
        degree = self.problem.degree or 0
        if degree < 2:
            return np.zeros((0, n, n, n)), np.zeros((0, n, n, n, n))
        change = self._nonlinear_part(linear)
        sizes = self._sizes()
        steps = np.diag(sizes)
        ahead = [change(step) for step in steps]
        terms = len(ahead[0]) if ahead else len(linear)
        quadratic = np.zeros((terms, n, n, n))
        cubic = np.zeros((terms if degree == 3 else 0, n, n, n, n))
        for k, size in enumerate(sizes):
            even = (ahead[k] + change(-steps[k])) / 2 if degree == 3 else 0.0
            quadratic[..., k] = (ahead[k] - even) / (2 * size)
            cubic[..., k, k] = even / (3 * size**2)
        for j, k in combinations(range(n if degree == 3 else 0), 2):
            mixed = change(steps[j] + steps[k]) - ahead[j] - ahead[k]
            cubic[..., j, k] = cubic[..., k, j] = mixed / (6 * (sizes[j] * sizes[k]))
        return (quadratic + quadratic.swapaxes(2, 3)) / 2, cubic

    def _nonlinear_part(self, linear: Matrix) -> Callable[[Vector], Matrix]:
        """The Jacobian's change from that at zero, by term.

        Mostly no parameter enters it. One Jacobian then does for all terms, and one tensor.
        """
        a, point, weights = self._trial()
        by_term = self._jacobians(a) - linear
        varying = np.abs(by_term[1:].T * weights[1:]).max(initial=0.0)
        if weights[0] != 1 or varying > PARAMETER_FREE * np.abs(by_term[0]).max(initial=0.0):
            return lambda a: self._jacobians(a) - linear
        at_zero = np.tensordot(weights, linear, 1)
        return lambda a: (self._jacobian(a, *point) - at_zero)[None]

    def _sizes(self) -> Vector:
        """A typical coefficient of each row. Much smaller steps would leave only round-off."""
        units = units_of(self.problem)
        rows = self.basis.vectors
        if np.ndim(units.weights):
            return np.asarray(units.scale / np.linalg.norm(units.weights * rows, axis=1))
        return np.full(len(rows), solution_scale(self.problem))

    def _jacobian(self, coefficients: Vector, *point: float) -> Matrix:
        vectors = self.basis.vectors
        full = self.problem.jacobian(self.basis.state(coefficients), *point)
        return np.asarray(vectors @ (full @ vectors.T))

    def _jacobians(self, coefficients: Vector) -> Matrix:
        """The factor of each term in the reduced Jacobian."""
        return self._expansion.factors(partial(self._jacobian, coefficients))

    def _outputs(self) -> Matrix:
        """Those of a built-in problem, which are affine and have the terms of its residual.

        With them, the shipped model predicts without its basis.
        """
        if not is_built_in(whole(self.problem)):
            return np.zeros((len(self._trial()[2]), 0, 1 + len(self.basis.vectors)))
        steps = list(zip(self._sizes(), self.basis.vectors, strict=True))
        lifting = self.problem.lifting

        def values(u: Vector, point: Sequence[float]) -> Vector:
            return np.array(list(self.problem.outputs(u, *point).values()))

        def rows(*point: float) -> Matrix:
            base = values(lifting, point)
            slopes = [(values(lifting + h * v, point) - base) / h for h, v in steps]
            return np.column_stack([base, *slopes])

        return self._expansion.factors(rows)

    def _trial(self) -> tuple[Vector, list[float], Vector]:
        """Coefficients and a point that no tensor was fitted to, and the terms there."""
        n = len(self.basis.vectors)
        point = self._expansion.trial
        a = np.random.default_rng(0).standard_normal(n) * self._sizes() / np.sqrt(n or 1)
        return a, point, self._weights(point)

    def _weights(self, point: Sequence[float]) -> Vector:
        """The value of each term in the parameters."""
        if self._several:
            return self._expansion.values(point)
        return np.asarray(point[0] ** powers(self.problem))

    def _verify(self, operators: Operators) -> None:
        problem = self.problem
        a, point, _ = self._trial()
        full = problem.residual(self.basis.state(a), *point)
        system = operators.system(Held(point[1:]), solution_scale(problem))
        miss = system.residual(a, point[0]) - self.basis.vectors @ full
        if not (np.abs(miss) <= POLYNOMIAL * (np.abs(self.basis.vectors) @ np.abs(full))).all():
            each = "each parameter" if self._several else "mu"
            terms = f"the powers {problem.mu_powers} of {each}"
            name = "mu_powers"
            if self._several and problem.parameter_terms(*point) is not None:
                terms = "its terms in the parameters"
                name = "parameter_terms"
            raise InputError(
                f"{problem.name} is not a polynomial of degree {problem.degree} in u with {terms}. "
                f"Correct `degree` and `{name}`, or set `degree = None`."
            )
