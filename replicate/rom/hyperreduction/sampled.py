"""A hyper-reduced model: exact linear terms, and the rest from a few quadrature points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from replicate.arrays import Indices, Matrix, Variables, Vector
from replicate.problem.pointwise import Integral, Split
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.models.galerkin import ReducedSystem

AXES = {
    "points": ("point",),
    "weights": ("point",),
    "offsets": ("trial", "point"),
    "trial": ("trial", "point", "mode"),
    "test": ("test", "point", "mode"),
}
"""Of the arrays of a rule."""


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

    def variables(self, prefix: str) -> Variables:
        """The arrays to store, which are those that are not empty."""
        arrays: Variables = {}
        for name, axes in AXES.items():
            own = tuple(axis if axis == "mode" else f"{prefix}_{axis}_axis" for axis in axes)
            if getattr(self, name).size:
                arrays[f"{prefix}_{name}"] = own, getattr(self, name)
        return arrays

    @classmethod
    def from_variables(
        cls, variables: Variables, prefix: str, integral: Integral, dimension: int
    ) -> Rule:
        """The inverse of `variables`. The integral gives the shapes of arrays that were empty."""
        stored = {n: variables[f"{prefix}_{n}"][1] for n in AXES if f"{prefix}_{n}" in variables}
        sizes = {"point": len(stored.get("points", ())), "mode": dimension}
        sizes |= {"trial": len(integral.trial), "test": len(integral.test)}
        empty = {name: np.zeros([sizes[a] for a in axes], int) for name, axes in AXES.items()}
        return cls(**empty | stored)


@dataclass(frozen=True, eq=False)
class HyperModel:
    """A `Split` projected on a basis, with a rule for each of its integrals."""

    linear: Matrix
    loads: Matrix
    rules: Sequence[Rule]

    def truncated(self, dimension: int) -> HyperModel:
        """The model of the first rows of the basis."""
        n = slice(dimension)
        rules = [replace(r, trial=r.trial[..., n], test=r.test[..., n]) for r in self.rules]
        return HyperModel(self.linear[:, n, n], self.loads[n], rules)

    def variables(self) -> Variables:
        """The arrays to store."""
        arrays: Variables = {
            "linear": (("factor", "test", "mode"), self.linear),
            "loads": (("test", "amplitude"), self.loads),
        }
        for k, rule in enumerate(self.rules):
            arrays |= rule.variables(f"rule{k}")
        return {name: array for name, array in arrays.items() if array[1].size}

    @classmethod
    def from_variables(cls, variables: Variables, split: Split) -> HyperModel:
        """The inverse of `variables`."""
        loads = variables["loads"][1]
        rules = [
            Rule.from_variables(variables, f"rule{k}", integral, len(loads))
            for k, integral in enumerate(split.integrals)
        ]
        return cls(variables["linear"][1], loads, rules)


class Sampled:
    """An integral as a rule sees it."""

    def __init__(self, integral: Integral, rule: Rule) -> None:
        self.rule = rule
        self.pairs = integral.pairs
        self.fluxes, self.slopes = integral.kernels(rule.points)
        self._weighted = np.ascontiguousarray((rule.test * rule.weights[:, None]).swapaxes(1, 2))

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


class HyperSystem(ReducedSystem):
    """The system of a hyper-reduced model. It never touches the mesh.

    Its mu is the parameter at `place` in `point`, which holds the values of the others.
    """

    def __init__(
        self, model: HyperModel, split: Split, scale: float, point: Sequence[float], place: int = 0
    ) -> None:
        self.model = model
        self.scale = scale
        self.dimension = len(model.loads)
        self._split = split
        self._point = list(point)
        self._place = place
        self._terms = list(map(Sampled, split.integrals, model.rules))
        self._mu = np.nan

    def residual(self, u: Vector, mu: float) -> Vector:
        self._move_to(mu)
        terms = (term.residual(term.inputs(u, self._point)) for term in self._terms)
        return np.asarray(sum(terms, self._linear @ u + self._load))

    def jacobian(self, u: Vector, mu: float) -> Matrix:
        self._move_to(mu)
        terms = (term.jacobian(term.inputs(u, self._point)) for term in self._terms)
        return np.asarray(sum(terms, self._linear.copy()))

    def _move_to(self, mu: float) -> None:
        if mu != self._mu:
            self._point[self._place] = self._mu = mu
            factors, amplitudes = self._split.coefficients(self._point)
            self._linear = self.model.linear.transpose(1, 2, 0) @ factors
            self._load = self.model.loads @ amplitudes
