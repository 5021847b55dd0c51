"""A reduced model of several parameters as a problem in its own right."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from replicate.arrays import Matrix, Sparse, Variables, Vector
from replicate.branches.admissible import admits_roughly, excludes_some
from replicate.branches.units import solution_scale
from replicate.problem.base import Outputs, Problem
from replicate.problem.box import Others
from replicate.problem.parameters import default_values
from replicate.problem.ranges import ranges
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.models.galerkin import ReducedSystem
from replicate.rom.models.reducer import model_from, reduced_system
from replicate.rom.models.terms import FEW_PARAMETERS, TermExpansion
from replicate.rom.online.finder import RootFinder, admits_of
from replicate.rom.online.trained import TrainedModel

ROUND_OFF = 1e-10
"""An expansion of the mass matrix is exact if it misses it by less than this share."""


class Surrogate(Problem):
    """The Galerkin equations in the basis's coefficients, with the parameters of the full ones."""

    def __init__(self, full: Problem, trained: TrainedModel, vectors: Matrix, key: str) -> None:
        self.trained = trained
        self.full = full
        self.basis = Basis(self.full, vectors)
        self.name = f"{self.full.name}-reduced"
        self.definition = key
        self.size = len(vectors)
        self.parameters = ranges(self.full)
        self.parameter_defaults = self.full.parameter_defaults
        self.positive = getattr(self.full, "positive", ())
        self.scale = solution_scale(self.full)
        self._last: tuple[Others, Vector, ReducedSystem] | None = None

    def residual(self, u: Vector, mu: float, *others: float) -> Vector:
        u, system = self._system(u, others)
        return system.residual(u, mu)

    def jacobian(self, u: Vector, mu: float, *others: float) -> Sparse:
        u, system = self._system(u, others)
        return system.jacobian(u, mu)

    def guess(self, mu: float, *others: float) -> Vector:
        """A root at the nearest training point that has one."""
        lines = self.trained.lines
        for at in [*self.trained.box.around(lines, others), *lines]:
            values = [value for value, roots in lines[at].roots.items() if roots]
            if values:
                return lines[at].roots[min(values, key=lambda value: abs(value - mu))][0].u.copy()
        return np.zeros(self.size)

    def outputs(self, u: Vector, mu: float, *others: float) -> Outputs:
        return self.full.outputs(self.basis.state(u), mu, *others)

    def roots_at(self, mu: float, *others: float) -> list[Vector]:
        """The roots that `predict` gives. Deflation would add spurious ones far from those."""
        return list(self._finder.roots(np.array([[mu, *others]])).roots.states)

    def admissible(self, u: Vector, mu: float, *others: float) -> bool:
        problem = self.trained.box.slice(self.full, others)
        return not excludes_some(problem) or admits_roughly(problem, self.basis.state(u), mu, 0.0)

    def branch_names(self, outputs: Sequence[Outputs]) -> Sequence[str] | None:
        return self.full.branch_names(outputs)

    @cached_property
    def mass(self) -> Sparse:
        return self.mass_at(*default_values(self.full).values())

    def mass_at(self, mu: float, *others: float) -> Sparse:
        return sparse.csr_matrix(self._mass(mu, *others))

    @cached_property
    def recipe(self) -> Callable[[], Problem]:
        parts = {f.name: getattr(self.trained, f.name) for f in fields(self.trained)}
        arrays = parts.pop("model").variables()
        return partial(
            _rebuilt, self.full.recipe, arrays, parts, self.basis.vectors, self.definition
        )

    @cached_property
    def _finder(self) -> RootFinder:
        admits = admits_of(self.full, lambda: self.basis, 0.0)
        return RootFinder(self.trained, lambda _: (), admits)

    @cached_property
    def _mass(self) -> Callable[..., Matrix]:
        """The reduced mass matrix: from the residual's terms, if a trial shows that they do."""
        expansion = TermExpansion(
            self.full, 1 if len(self.parameters) > FEW_PARAMETERS else FEW_PARAMETERS
        )
        vectors = self.basis.vectors

        def projected(*point: float) -> Matrix:
            return np.asarray(vectors @ (self.full.mass_at(*point) @ vectors.T))

        def expanded(*point: float) -> Matrix:
            return np.tensordot(expansion.values(point), factors, 1)

        factors = expansion.factors(projected)
        trial = projected(*expansion.trial)
        miss = np.abs(expanded(*expansion.trial) - trial).max()
        return expanded if miss <= ROUND_OFF * np.abs(trial).max() else projected

    def _system(self, u: Vector, at: Others) -> tuple[Vector, ReducedSystem]:
        """A system shares work between calls with the very same array, so it gets our own copy."""
        if self._last is None or self._last[0] != at:
            problem = self.trained.box.slice(self.full, at)
            self._last = at, u.copy(), reduced_system(problem, self.trained.model)
        elif not np.array_equal(u, self._last[1]):
            self._last = at, u.copy(), self._last[2]
        return self._last[1:]


def _rebuilt(
    recipe: Callable[[], Problem], arrays: Variables, parts: Mapping[str, Any], *more: Any
) -> Surrogate:
    problem = recipe()
    return Surrogate(problem, TrainedModel(model_from(arrays, problem), **parts), *more)
