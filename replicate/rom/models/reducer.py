"""The kinds of reduced model, which of them a problem gets, and the system that each gives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias, TypeGuard, TypeVar

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.branches.systems.interface import Solve
from replicate.branches.units import solution_scale
from replicate.problem.base import Outputs, Problem
from replicate.problem.parameters import Slice
from replicate.problem.pointwise import Split
from replicate.problem.ranges import whole
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.hyperreduction.cubature import Known, hyper_reduce
from replicate.rom.hyperreduction.outputs import ReducedOutputs, reduce_outputs
from replicate.rom.hyperreduction.sampled import HyperModel, HyperSystem
from replicate.rom.models.galerkin import ProjectedSystem, ReducedSystem, TensorSystem
from replicate.rom.models.operators import Operators
from replicate.rom.models.projection import Projector
from replicate.rom.models.terms import term_values

ReducedModel: TypeAlias = Operators | HyperModel | Matrix
M = TypeVar("M", bound=ReducedModel)

TOLERANCE = 1e-3
"""The relative error that hyper-reduction reckons with, where it is told none."""


class Reducer:
    """Builds the model of a basis as that grows. `known` gives the solutions to train it on."""

    def __init__(
        self, basis: Basis, known: Callable[[], Sequence[Known]], tolerance: float = TOLERANCE
    ) -> None:
        self.basis = basis
        self.problem = basis.problem
        self.tolerance = tolerance
        self._known = known
        self._latest: tuple[tuple[int, int], HyperModel] | None = None

    def model(self) -> ReducedModel:
        """Tensors for a polynomial, hyper-reduction for another form, and else the basis rows."""
        split = whole(self.problem).split_terms
        is_whole = not isinstance(self.problem, Slice)  # A slice's tensors need powers of its mu.
        if split is None or (self.problem.degree and (is_whole or self.problem.mu_powers)):
            return self._projector.model()
        if not len(self.basis.vectors):
            return self.basis.vectors
        known = self._known()
        stage = len(self.basis.vectors), len(known)
        if self._latest is None or self._latest[0] != stage:
            self._latest = stage, hyper_reduce(self.basis, split, known, self.tolerance)
        return self._latest[1]

    def outputs(self, names: Sequence[str]) -> ReducedOutputs | None:
        """A weak form's outputs without the mesh, unless the model's tensors have them already."""
        is_form = whole(self.problem).split_terms is not None
        if not (is_form and len(self.basis.vectors)) or _has_outputs(self.model()):
            return None
        return reduce_outputs(self.basis, names, self._known(), self.tolerance)

    @cached_property
    def _projector(self) -> Projector:
        return Projector(self.basis)


def with_points(problem: Problem, solves: Sequence[Solve]) -> list[Known]:
    """Solutions of a slice, each with the values of all parameters."""
    return [(solve.u, _point(problem, solve.mu)) for solve in solves]


def reduced_system(problem: Problem, model: ReducedModel) -> ReducedSystem:
    """The equations of a model, for a problem in one parameter."""
    if isinstance(model, Operators):
        return TensorSystem(on_slice(model, problem), solution_scale(problem))
    if isinstance(model, HyperModel):
        place = list(problem.point(0.0)).index(problem.along) if isinstance(problem, Slice) else 0
        scale = solution_scale(problem)
        point = _point(problem, 0.0)
        return HyperSystem(model, split_of(problem), scale, point, place)
    return ProjectedSystem(problem, model)


def on_slice(model: M, problem: Problem) -> M:
    """Tensors in several parameters as those of the slice's parameter. Others are unchanged."""
    if isinstance(model, Operators) and model.terms is None and np.isnan(model.powers).any():
        return replace(model, terms=lambda mu: term_values(whole(problem), _point(problem, mu)))
    return model


def reduced_outputs(
    problem: Problem,
    model: ReducedModel,
    names: Sequence[str],
    basis: Callable[[], Basis],
    without_mesh: ReducedOutputs | None = None,
) -> Callable[[Vector, float], Outputs]:
    """The outputs of coefficients at mu. The basis is asked for only if the model lacks them."""
    if without_mesh is not None:
        return lambda a, mu: without_mesh(a, _point(problem, mu))
    if _has_outputs(model):
        operators = on_slice(model, problem)
        return lambda a, mu: dict(zip(names, operators.output_values(a, mu).tolist(), strict=True))
    return lambda a, mu: problem.outputs(basis().state(a), mu)


def split_of(problem: Problem) -> Split:
    """The terms that a hyper-reduced model of the problem was made from."""
    split = whole(problem).split_terms
    if split is None:
        raise TypeError(f"{problem.name} has no weak form, and so no hyper-reduced model.")
    return split


def _has_outputs(model: ReducedModel) -> TypeGuard[Operators]:
    return isinstance(model, Operators) and bool(model.outputs.size)


def _point(problem: Problem, mu: float) -> list[float]:
    return list(problem.point(mu).values()) if isinstance(problem, Slice) else [mu]
