"""The model of a problem that shows no structure: each step assembles on the mesh."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from replicate.arrays import Matrix, Variables, Vector
from replicate.problem.base import Problem
from replicate.rom.models.galerkin import ReducedSystem
from replicate.rom.models.interface import Held, ReducedModel


@dataclass(frozen=True, eq=False)
class ProjectedModel(ReducedModel):
    """A problem in all its parameters, and the rows of a basis."""

    problem: Problem
    vectors: Matrix

    @property
    def dimension(self) -> int:
        return len(self.vectors)

    @property
    def work(self) -> float:
        return inf

    @property
    def assembled(self) -> int:
        return self.problem.size

    def system(self, held: Held, scale: float) -> ProjectedSystem:
        return ProjectedSystem(self, held, scale)

    def residual(self, a: Vector, point: Sequence[float]) -> Vector:
        return self.vectors @ self.problem.residual(self._state(a), *point)

    def jacobian(self, a: Vector, point: Sequence[float]) -> Matrix:
        full = self.problem.jacobian(self._state(a), *point)
        return np.asarray(self.vectors @ (full @ self.vectors.T))

    def linearised(self, states: Matrix, points: Matrix) -> tuple[Matrix, Matrix]:
        """Both are NaN where the problem raises, as it may at a state that means nothing."""
        residuals = self.residuals(states, points[None])[0]
        jacobians = np.full((*states.shape, self.dimension), np.nan)
        for k in np.flatnonzero(np.isfinite(residuals).all(axis=1)):
            with suppress(ArithmeticError, ValueError):
                jacobians[k] = self.jacobian(states[k], points[k].tolist())
        return residuals, jacobians

    def residuals(self, states: Matrix, settings: Matrix) -> Matrix:
        residuals = np.full((len(settings), *states.shape), np.nan)
        for j, k in np.ndindex(settings.shape[:2]):
            with suppress(ArithmeticError, ValueError):
                residuals[j, k] = self.residual(states[k], settings[j, k].tolist())
        return residuals

    def truncated(self, dimension: int) -> ProjectedModel:
        return replace(self, vectors=self.vectors[:dimension])

    def variables(self) -> Variables:
        return {"basis": (("mode", "unknown"), self.vectors)}

    def _state(self, a: Vector) -> Vector:
        return self.problem.lifting + a @ self.vectors


class ProjectedSystem(ReducedSystem):
    """Such a model on one slice."""

    def __init__(self, model: ProjectedModel, held: Held, scale: float) -> None:
        self.model = model
        self.scale = scale
        self.dimension = model.dimension
        self._held = held

    def residual(self, u: Vector, mu: float) -> Vector:
        return self.model.residual(u, self._held.point(mu))

    def jacobian(self, u: Vector, mu: float) -> Matrix:
        return self.model.jacobian(u, self._held.point(mu))
