"""A finished model, and what its training showed of the branches."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from replicate.branches.continuation.deflated import Seed
from replicate.branches.newton.method import NewtonSettings
from replicate.problem.base import Problem
from replicate.problem.box import Box, Others
from replicate.rom.models.condensed import pivoted
from replicate.rom.models.interface import ReducedModel
from replicate.rom.models.reducer import first_point
from replicate.rom.online.reduced_branches import ReducedBranch


@dataclass(frozen=True, eq=False)
class TrainedLine:
    """One training line, in the coefficients of the final basis."""

    roots: Mapping[float, Sequence[Seed]]
    """At the training values, in increasing order."""
    changes: tuple[float, ...] = ()
    """Where the number of solutions changes."""
    counts: tuple[int, ...] = ()
    """The number of solutions before, between and after those values."""
    complete: bool = False
    """Whether a search followed every branch to its end."""
    branches: Mapping[int, ReducedBranch] = field(default_factory=dict)
    """The searched branches. The paper's algorithms know only the roots."""

    def segment(self, mu: float) -> int:
        """Which of the `counts` applies at mu."""
        return bisect(self.changes, mu)


@dataclass(frozen=True, eq=False)
class TrainedModel:
    """All that it takes to find the model's roots anywhere."""

    problem: Problem
    model: ReducedModel
    box: Box
    lines: Mapping[Others, TrainedLine]
    newton: NewtonSettings

    @cached_property
    def pivoted(self) -> ReducedModel:
        """The model, prepared once for the elimination of constraints on any slice."""
        return pivoted(self.model, first_point(self.box.slice(self.problem, self.box.centre)))
