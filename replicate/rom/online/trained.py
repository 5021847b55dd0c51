"""A finished model, and what its training showed of the branches. All of it is plain data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.branches.continuation.deflated import Seed
from replicate.problem.box import Box, Others
from replicate.rom.models.interface import ReducedModel
from replicate.rom.online.reduced_branches import ReducedBranch


@dataclass(frozen=True, eq=False)
class TrainedLine:
    """One training line, in the coefficients of the final basis."""

    roots: Mapping[float, Sequence[Seed]]
    """At the training values, in increasing order."""
    complete: bool = False
    """Whether a search followed every branch to its end."""
    branches: Mapping[int, ReducedBranch] = field(default_factory=dict)
    """The searched branches. The paper's algorithms know only the roots."""


@dataclass(frozen=True, eq=False)
class TrainedModel:
    """All that it takes to find the model's roots anywhere."""

    model: ReducedModel
    box: Box
    held: Others
    """The values of the parameters after those of the box, for a model of one slice."""
    lines: Mapping[Others, TrainedLine]
    scale: float
    """The norm of a typical solution."""
    accuracy: float
    """The relative error that training has left in its roots."""
    every_branch: bool
    """Whether training sought more than one branch."""

    def points(self, values: Sequence[float], at: Others) -> Matrix:
        """All parameters, for some values of the first on one line."""
        return np.column_stack([values, np.tile([*at, *self.held], (len(values), 1))])

    @property
    def roots(self) -> list[tuple[Vector, Sequence[float]]]:
        """The coefficients of each training root, with the values of all parameters."""
        return [
            (seed.u, [mu, *at, *self.held])
            for at, line in self.lines.items()
            for mu, seeds in line.roots.items()
            for seed in seeds
        ]

    @cached_property
    def states(self) -> Matrix:
        """The coefficients of every solution that training has seen."""
        rows: list[Matrix] = [np.zeros((0, self.model.dimension))]
        for line in self.lines.values():
            rows += [seed.u[None] for seeds in line.roots.values() for seed in seeds]
            rows += [branch.coefficients for branch in line.branches.values()]
        return np.concatenate(rows)
