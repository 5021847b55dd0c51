"""A hyper-reduced model: exact linear terms, and the rest from a few quadrature points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from replicate.arrays import Indices, Matrix, Variables, Vector
from replicate.problem.base import Problem
from replicate.problem.pointwise import Integral, Split
from replicate.problem.ranges import whole
from replicate.problem.trial_points import trial_points
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.models.galerkin import ReducedSystem
from replicate.rom.models.interface import Held, ReducedModel
from replicate.symbolic.functions import Terms
from replicate.symbolic.programs import Program

AXES = {
    "points": ("point",),
    "weights": ("point",),
    "offsets": ("trial", "point"),
    "trial": ("trial", "point", "mode"),
    "test": ("test", "point", "mode"),
}
"""Of the arrays of a rule."""
CACHED_ENTRIES = 2**19
"""An array with no more entries stays in the cache of a processor while many states pass."""


@dataclass(frozen=True, eq=False)
class Rule:
    """Some points of an integral, and the basis there by component, point and basis row."""

    points: Indices
    weights: Vector
    offsets: Matrix
    trial: Matrix
    test: Matrix

    @classmethod
    def at(cls, integral: Integral, basis: Basis, points: Indices, weights: Vector) -> Rule:
        def sampled(matrices: Sequence[Any]) -> Matrix:
            values = [matrix[points] @ columns for matrix in matrices]
            return np.reshape(values, (len(values), len(points), columns.shape[1]))

        columns = np.column_stack([basis.problem.lifting, *basis.vectors])
        trial = sampled(integral.trial)
        test = sampled(integral.test)
        offsets = trial[..., 0] + np.reshape([o[points] for o in integral.offsets], trial.shape[:2])
        return cls(points, weights, offsets, trial[..., 1:].copy(), test[..., 1:].copy())

    def reweighted(self, weights: Vector) -> Rule:
        """With other weights, and without the points that get none."""
        k = np.flatnonzero(weights)
        return Rule(
            self.points[k], weights[k], self.offsets[:, k], self.trial[:, k], self.test[:, k]
        )

    def truncated(self, dimension: int) -> Rule:
        """For the first rows of the basis."""
        return replace(self, trial=self.trial[..., :dimension], test=self.test[..., :dimension])

    def variables(self, prefix: str) -> Variables:
        """The arrays to store, which are those that are not empty."""
        arrays: Variables = {}
        for name, axes in AXES.items():
            own = tuple(axis if axis == "mode" else f"{prefix}_{axis}_axis" for axis in axes)
            if getattr(self, name).size:
                arrays[f"{prefix}_{name}"] = own, getattr(self, name)
        return arrays

    @classmethod
    def from_variables(cls, variables: Variables, prefix: str, sizes: Mapping[str, int]) -> Rule:
        """The inverse of `variables`. `sizes` has the axes of arrays that were empty."""
        stored = {n: variables[f"{prefix}_{n}"][1] for n in AXES if f"{prefix}_{n}" in variables}
        sizes = {"point": len(stored.get("points", ())), **sizes}
        empty = {name: np.zeros([sizes[a] for a in axes], int) for name, axes in AXES.items()}
        return cls(**empty | stored)


@dataclass(frozen=True, eq=False)
class Sampled:
    """An integral as a rule sees it; see `problem.pointwise.Integral`."""

    rule: Rule
    pairs: Sequence[tuple[int, int]]
    fluxes: Program
    slopes: Program

    @classmethod
    def of(cls, integral: Integral, rule: Rule) -> Sampled:
        return cls(rule, integral.pairs, *integral.kernels(rule.points))

    @classmethod
    def from_variables(
        cls, variables: Variables, prefix: str, integral: Integral, dimension: int
    ) -> Sampled:
        """A stored rule, with the expressions of the problem that it was made for."""
        sizes = {"mode": dimension, "trial": len(integral.trial), "test": len(integral.test)}
        return cls.of(integral, Rule.from_variables(variables, prefix, sizes))

    def inputs(self, a: Vector, point: Sequence[float]) -> list[Any]:
        return [*(self.rule.trial @ a + self.rule.offsets), *map(np.float64, point)]

    def residual(self, inputs: Sequence[Any]) -> Any:
        pairs = zip(self._weighted, self.fluxes(*inputs), strict=True)
        return sum(w @ flux if np.ndim(flux) else w.sum(axis=1) * flux for w, flux in pairs)

    def jacobian(self, inputs: Sequence[Any]) -> Any:
        changes: dict[int, Any] = {}
        for (i, j), slope in zip(self.pairs, self.slopes(*inputs), strict=True):
            changes[i] = changes.get(i, 0.0) + slope * self.rule.trial[j].T
        return sum(self._weighted[i] @ change.T for i, change in changes.items())

    def inputs_of_many(self, states: Matrix, points: Matrix) -> list[Matrix]:
        """The last two axes of each input are the state and the quadrature point."""
        fields = states @ self.rule.trial.swapaxes(1, 2) + self.rule.offsets[:, None]
        return [*fields, *np.moveaxis(points, -1, 0)[..., None]]

    def add_residuals(self, inputs: Sequence[Matrix], residuals: Matrix) -> None:
        shape = *residuals.shape[:-1], len(self.rule.points)
        for weighted, flux in zip(self._weighted, self.fluxes(*inputs), strict=True):
            residuals += np.broadcast_to(flux, shape) @ weighted.T

    def add_jacobians(self, inputs: Sequence[Matrix], jacobians: Matrix) -> None:
        shape = len(jacobians), len(self.rule.points)
        slopes = [np.broadcast_to(slope, shape) for slope in self.slopes(*inputs)]
        if self._products is not None:
            for slope, products in zip(slopes, self._products, strict=True):
                jacobians += (slope @ products).reshape(jacobians.shape)
            return
        changes: dict[int, Any] = {}
        for (i, j), slope in zip(self.pairs, slopes, strict=True):
            changes[i] = changes.get(i, 0.0) + slope[..., None] * self.rule.trial[j]
        for i, change in changes.items():
            jacobians += self._weighted[i] @ change

    @cached_property
    def _weighted(self) -> Matrix:
        rule = self.rule
        return np.ascontiguousarray((rule.test * rule.weights[:, None]).swapaxes(1, 2))

    @cached_property
    def _products(self) -> list[Matrix] | None:
        """For each pair and point, the matrix that its slope multiplies, if these are few."""
        _, points, n = self.rule.trial.shape
        if len(self.pairs) * points * n * n > CACHED_ENTRIES:
            return None
        return [
            np.einsum("kq,ql->qkl", self._weighted[i], self.rule.trial[j]).reshape(points, n * n)
            for i, j in self.pairs
        ]


@dataclass(frozen=True, eq=False)
class HyperModel(ReducedModel):
    """A `Split` projected on a basis, with a rule for each of its integrals."""

    linear: Matrix
    loads: Matrix
    terms: Terms
    """The amplitudes of the loads. The first of them are also the factors of `linear`."""
    integrals: Sequence[Sampled] = ()

    @property
    def rules(self) -> list[Rule]:
        return [integral.rule for integral in self.integrals]

    @property
    def dimension(self) -> int:
        return len(self.loads)

    @property
    def work(self) -> float:
        slopes = sum(len(term.pairs) * len(term.rule.points) for term in self.integrals)
        return self.linear.size + slopes * self.dimension**2

    @property
    def entries(self) -> int:
        points = max((len(rule.points) for rule in self.rules), default=0)
        return self.dimension * max(self.dimension, points)

    def system(self, held: Held, scale: float) -> HyperSystem:
        return HyperSystem(self, held, scale)

    def linearised(self, states: Matrix, points: Matrix) -> tuple[Matrix, Matrix]:
        amplitudes = self.terms(points)
        jacobians = np.tensordot(amplitudes[:, : len(self.linear)], self.linear, 1)
        residuals = amplitudes @ self.loads.T + (jacobians @ states[..., None])[..., 0]
        for integral in self.integrals:
            inputs = integral.inputs_of_many(states, points)
            integral.add_residuals(inputs, residuals)
            integral.add_jacobians(inputs, jacobians)
        return residuals, jacobians

    def residuals(self, states: Matrix, settings: Matrix) -> Matrix:
        amplitudes = self.terms(settings)
        by_factor = states @ self.linear.swapaxes(1, 2)
        residuals = np.einsum("sbt,tbn->sbn", amplitudes[..., : len(self.linear)], by_factor)
        residuals += amplitudes @ self.loads.T
        for integral in self.integrals:
            integral.add_residuals(integral.inputs_of_many(states, settings), residuals)
        return np.asarray(residuals)

    def truncated(self, dimension: int) -> HyperModel:
        n = slice(dimension)
        integrals = [replace(i, rule=i.rule.truncated(dimension)) for i in self.integrals]
        return HyperModel(self.linear[:, n, n], self.loads[n], self.terms, integrals)

    def variables(self) -> Variables:
        arrays: Variables = {
            "linear": (("factor", "test", "mode"), self.linear),
            "loads": (("test", "amplitude"), self.loads),
        }
        for k, rule in enumerate(self.rules):
            arrays |= rule.variables(f"rule{k}")
        return {name: array for name, array in arrays.items() if array[1].size}


def amplitudes_of(problem: Problem, split: Split) -> Terms:
    """What the loads of a hyper-reduced model are multiplied by."""
    return Terms(lambda point: split.coefficients(point)[1], trial_points(whole(problem)))


class HyperSystem(ReducedSystem):
    """A hyper-reduced model on one slice. It never touches the mesh."""

    def __init__(self, model: HyperModel, held: Held, scale: float) -> None:
        self.model = model
        self.scale = scale
        self.dimension = model.dimension
        self._held = held
        self._mu = np.nan
        self._point: list[float] = []

    def residual(self, u: Vector, mu: float) -> Vector:
        self._move_to(mu)
        terms = (term.residual(term.inputs(u, self._point)) for term in self.model.integrals)
        return np.asarray(sum(terms, self._linear @ u + self._load))

    def jacobian(self, u: Vector, mu: float) -> Matrix:
        self._move_to(mu)
        terms = (term.jacobian(term.inputs(u, self._point)) for term in self.model.integrals)
        return np.asarray(sum(terms, self._linear.copy()))

    def _move_to(self, mu: float) -> None:
        if mu != self._mu:
            model = self.model
            self._point = self._held.point(mu)
            amplitudes = model.terms.at(self._point)
            self._linear = model.linear.transpose(1, 2, 0) @ amplitudes[: len(model.linear)]
            self._load = model.loads @ amplitudes
            self._mu = mu
