"""The kinds of reduced model, and the system of equations that each gives."""

from __future__ import annotations

from typing import TypeAlias

from replicate.arrays import Matrix
from replicate.branches.full import workspace
from replicate.problem.base import Problem
from replicate.rom.galerkin import ProjectedSystem, ReducedSystem, TensorSystem
from replicate.rom.operators import Operators

ReducedModel: TypeAlias = Operators | Matrix


def reduced_system(problem: Problem, model: ReducedModel) -> ReducedSystem:
    """The system of a model, which is its tensors where it has them and else its basis rows."""
    if isinstance(model, Operators):
        return TensorSystem(model, workspace(problem).scale)
    return ProjectedSystem(problem, model)
