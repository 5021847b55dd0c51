"""The tensors of a reduced model: all that a reduced solve needs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from replicate.arrays import Indices, Matrix, Variables, Vector
from replicate.rom.models.galerkin import ReducedSystem
from replicate.rom.models.interface import Held, Lineariser, ReducedModel
from replicate.symbolic.functions import Terms

LARGE = 2**20
"""Tensors with more entries outgrow a processor's cache. Single precision then halves the time."""


@dataclass(frozen=True, eq=False)
class Operators(ReducedModel):
    """G_N(a; p) = Σ term(p) (constant + linear a + quadratic a a + cubic a a a).

    The first axis of each tensor runs over the terms. The nonlinear tensors are symmetric in the
    axes that meet a, and cover the `active` coefficients only. They may have fewer terms than
    the others, or none: the rest are zero.
    """

    powers: Vector
    """Of mu in each term, or NaN in several parameters. They only label the stored arrays."""
    constant: Matrix
    linear: Matrix
    active: Indices
    quadratic: Matrix
    cubic: Matrix
    outputs: Matrix
    """For each term and output of a built-in problem, a constant and then a row. For other
    problems, earlier releases stored a fit here that nothing had shown to hold."""
    terms: Terms

    @property
    def dimension(self) -> int:
        return int(self.constant.shape[1])

    @property
    def work(self) -> float:
        return self.linear.size + self.quadratic.size + self.cubic.size

    def system(self, held: Held, scale: float) -> TensorSystem:
        return TensorSystem(self, held, scale)

    def linearised(self, states: Matrix, points: Matrix) -> tuple[Matrix, Matrix]:
        return self._linearised(states, self.terms(points))

    @cached_property
    def roughly_linearised(self) -> Lineariser | None:
        if self.work <= LARGE:
            return None
        names = ("constant", "linear", "quadratic", "cubic")
        with np.errstate(all="ignore"):
            single = replace(self, **{n: getattr(self, n).astype(np.float32) for n in names})

        def linearised(states: Matrix, points: Matrix) -> tuple[Matrix, Matrix]:
            weights = single.terms(points)
            return single._linearised(states.astype(np.float32), weights.astype(np.float32))

        return linearised

    def _linearised(self, states: Matrix, weights: Matrix) -> tuple[Matrix, Matrix]:
        """One matrix product reads each tensor once for all states."""
        count, n = states.shape
        jacobians = (weights @ self.linear.reshape(len(self.linear), n * n)).reshape(count, n, n)
        residuals = weights @ self.constant + _times(jacobians, states)
        a = states[:, self.active]
        for degree, tensor in self._nonlinear:
            slopes = _contracted(tensor[0], a, degree * weights[:, 0])
            for k in range(1, len(tensor)):
                slopes += _contracted(tensor[k], a, degree * weights[:, k])
            residuals[:, self.active] += _times(slopes, a) / degree
            if np.array_equal(self.active, np.arange(n)):
                jacobians += slopes
            else:
                for jacobian, own in zip(jacobians.reshape(count, -1), slopes, strict=True):
                    jacobian[self.block] += own.ravel()  # One at a time, they stay in the cache.
        return residuals, jacobians

    def residuals(self, states: Matrix, settings: Matrix) -> Matrix:
        by_term = self.constant[:, None] + states @ self.linear.swapaxes(1, 2)
        a = states[:, self.active]
        if self.quadratic.size:
            # The products a_j a_k with j ≤ k take half the work of all.
            columns = np.ascontiguousarray(a.T)
            products = np.vstack([columns[j] * columns[j:] for j in range(len(columns))])
            squares = (self._by_pair @ products).reshape(len(self.quadratic), *columns.shape)
            by_term[: len(squares), :, self.active] += squares.swapaxes(1, 2)
        for own, part in zip(by_term, self.cubic if self.cubic.size else (), strict=False):
            own[:, self.active] += _times(_contracted(part, a, np.ones(len(a))), a)
        return np.asarray(np.einsum("sbt,tbn->sbn", self.terms(settings), by_term))

    @cached_property
    def block(self) -> Indices:
        """Where the active rows and columns meet in a flattened Jacobian."""
        return np.asarray(self.active[:, None] * self.dimension + self.active).ravel()

    @cached_property
    def _by_pair(self) -> Matrix:
        """A row for each term and equation, so that one matrix product serves all."""
        m = len(self.active)
        j, k = np.triu_indices(m)
        return np.asarray(self.quadratic.reshape(-1, m * m).take(j * m + k, 1) * (2 - (j == k)))

    @property
    def _nonlinear(self) -> list[tuple[int, Matrix]]:
        pairs = (2, self.quadratic), (3, self.cubic)
        return [(degree, tensor) for degree, tensor in pairs if tensor.size]

    def truncated(self, dimension: int) -> Operators:
        n = slice(dimension)
        m = slice(np.count_nonzero(self.active < dimension))
        return replace(
            self,
            constant=self.constant[:, n].copy(),
            linear=self.linear[:, n, n].copy(),
            active=self.active[m],
            quadratic=self.quadratic[:, m, m, m].copy(),
            cubic=self.cubic[:, m, m, m, m].copy(),
            outputs=self.outputs[..., : dimension + 1],
        )

    def variables(self) -> Variables:
        """The arrays to store. The last two axes of a nonlinear tensor keep one triangle."""
        j, k = np.triu_indices(len(self.active))
        arrays: Variables = {
            "powers": (("power",), self.powers),
            "constant": (("power", "test"), self.constant),
            "linear": (("power", "test", "mode"), self.linear),
            "active": (("active_test",), self.active),
            "quadratic": (("quadratic_power", "active_test", "pair"), self.quadratic[..., j, k]),
            "cubic": (("cubic_power", "active_test", "active_mode", "pair"), self.cubic[..., j, k]),
            "outputs": (("power", "output", "one_and_mode"), self.outputs),
        }
        return {name: array for name, array in arrays.items() if array[1].size}

    @classmethod
    def from_variables(cls, variables: Variables, terms: Terms) -> Operators:
        """The inverse of `variables`."""

        def array(name: str, *empty: int) -> Any:
            return variables[name][1] if name in variables else np.zeros(empty)

        count = len(array("powers"))
        active = array("active", 0).astype(int)
        constant = array("constant", count, 0)
        m = len(active)
        pair = np.zeros((m, m), dtype=int)
        pairs = m * (m + 1) // 2
        pair[np.triu_indices(m)] = np.arange(pairs)
        pair = np.maximum(pair, pair.T)
        return cls(
            array("powers"),
            constant,
            array("linear", count, 0, 0),
            active,
            array("quadratic", 0, m, pairs).take(pair, axis=-1),
            array("cubic", 0, m, m, pairs).take(pair, axis=-1),
            array("outputs", count, 0, constant.shape[1] + 1),
            terms,
        )


def _times(matrices: Matrix, vectors: Matrix) -> Matrix:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def _contracted(tensor: Matrix, states: Matrix, factors: Vector) -> Matrix:
    """For each state a, its factor times the matrix that is left of tensor a, or of tensor a a."""
    count, m = states.shape
    products = factors[:, None] * states
    if tensor.ndim == 4:
        products = (products[:, :, None] * states[:, None]).reshape(count, m * m)
    return np.asarray(products @ tensor.reshape(m * m, -1).T).reshape(count, m, m)


class TensorSystem(ReducedSystem):
    """The reduced system of a polynomial problem. It never touches the mesh."""

    def __init__(self, operators: Operators, held: Held, scale: float) -> None:
        self.operators = operators
        self.scale = scale
        self.dimension = operators.dimension
        self._held = held
        self._active = operators.active
        self._block = operators.block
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

    def _contract(self, u: Vector, mu: float) -> None:
        """Contract each nonlinear tensor down to a matrix, which residual and Jacobian share."""
        if u is self._at and mu == self._mu:
            return
        operators = self.operators
        a = u[self._active]
        m = len(self._active)
        if mu != self._mu:
            self._weights = operators.terms.at(self._held.point(mu))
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
