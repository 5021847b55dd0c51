"""How the roots of a stored model of one parameter are found, and where they are charted."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from itertools import count, pairwise

import numpy as np

from replicate.branches.continuation.deflated import (
    Seed,
    bracketed,
    deflated_continuation,
    unused_number,
)
from replicate.branches.systems.interface import Solve
from replicate.rom.models.condensed import SliceSystem, without_constraints
from replicate.rom.models.galerkin import ProjectedSystem, TensorSystem
from replicate.rom.models.reducer import reduced_system
from replicate.rom.online.interpolation import Named, RootInterpolant, graded_edges
from replicate.rom.online.reduced_branches import ReducedBranch, guesses_at, roots_near
from replicate.runs.plans.defaults import EVERY_BRANCH
from replicate.runs.records.convert import Numbered
from replicate.runs.records.stored_model import StoredModel, coefficients
from replicate.store import RootRecord

CELLS = 32
"""Where training did not store every root, they are sought at the ends of so many cells."""
PARTS = 4
"""Between two special points a chart starts with so many cells."""
LARGEST_MESH = 5000
"""A model that assembles more unknowns than this in each step would wait too long for a curve."""
AT_ONCE = 24
"""So many cells of known roots are fitted at the start, which costs about as much as loading."""


class Finder(ABC):
    """Finds the roots at one value, whatever was asked before."""

    def __init__(self, model: StoredModel) -> None:
        self.model = model
        self.low, self.high = model.run.settings["interval"]
        self.system = reduced_system(model.problem, model.model(model.size))

    def search(self, mu: float) -> Numbered:
        """By deflated continuation from the training values on both sides."""
        seeds, settings = self._seeds, self.model.newton
        grid = bracketed([mu], sorted(seeds)) if seeds else []
        near = [seed for value in reversed(grid) for seed in seeds[value]]
        found = deflated_continuation(
            self.system, [mu, *grid], settings, near, True, unused_number(near)
        )
        return [*dict(found)[mu].items()]

    def chart(self) -> RootInterpolant | None:
        """None where curves would not pay."""
        assembles = isinstance(self.system, ProjectedSystem)
        if not self.system.dimension or (assembles and self.model.problem.size > LARGEST_MESH):
            return None
        if isinstance(self.system, TensorSystem):
            return self._chart(without_constraints(self.system, (self.low, self.high)))
        return self._chart(SliceSystem(self.system))

    @abstractmethod
    def _chart(self, equations: SliceSystem) -> RootInterpolant: ...

    @cached_property
    def _seeds(self) -> Mapping[float, list[Seed]]:
        seeds = defaultdict(list)
        for seed in self.model.seeds(self.model.size):
            seeds[seed.mu].append(seed)
        return dict(seeds)


class Seeded(Finder):
    """For a model that stores its roots at the training values, and no more."""

    def _chart(self, equations: SliceSystem) -> RootInterpolant:
        even = np.linspace(self.low, self.high, CELLS + 1).tolist()
        if self.model.run.method not in EVERY_BRANCH or len(self._seeds) < 2:
            return RootInterpolant(equations, self.model.newton, even, self._witness, {})
        known = {mu: self._named(_as_roots(seeds)) for mu, seeds in self._seeds.items()}
        graded = graded_edges(known, (self.low, self.high))
        edges = sorted(graded + [mu for mu in even if not graded[0] <= mu <= graded[-1]])
        chart = RootInterpolant(equations, self.model.newton, edges, self._witness, known)
        if len(graded) <= AT_ONCE and isinstance(self.system, TensorSystem):
            chart.fit_known()
        return chart

    def _witness(self, mu: float) -> Named:
        return self._named(self.search(mu))

    def _named(self, roots: Numbered) -> Named:
        labels = self.model.labels(roots)
        return {labels[root][0]: (number, root) for number, root in roots}


class Guided(Finder):
    """For a model that was built on a search, and knows where each branch begins and ends."""

    def search(self, mu: float) -> Numbered:
        """Where a branch has no reduced root, its projection stands in, marked as failed."""
        if not self.low <= mu <= self.high:
            return super().search(mu)
        guesses = guesses_at(self.system, self._branches, mu)
        return [*roots_near(self.system, mu, guesses, self.model.newton).items()]

    def _chart(self, equations: SliceSystem) -> RootInterpolant:
        ends = {end for branch in self._branches.values() for end in (branch.low, branch.high)}
        special = [self.low, *sorted(mu for mu in ends if self.low < mu < self.high), self.high]
        edges = np.unique([np.linspace(*gap, PARTS + 1) for gap in pairwise(special)]).tolist()
        return RootInterpolant(equations, self.model.newton, edges, self._witness, {})

    def _witness(self, mu: float) -> Named:
        return {str(number): (number, root) for number, root in self.search(mu)}

    @cached_property
    def _branches(self) -> dict[int, ReducedBranch]:
        points: dict[str, list[RootRecord]] = defaultdict(list)
        for record in self.model.store.roots(run=self.model.run, iteration=0, arrays=True):
            points[record.branch].append(record)
        return {
            number: ReducedBranch(
                [point.mu for point in points[name]],
                np.array([coefficients(point.coefficients) for point in points[name]]),
            )
            for number, name in enumerate(self.model.run.summary["branches"])
        }


def finder(model: StoredModel) -> Finder:
    return Guided(model) if model.run.summary.get("branches") else Seeded(model)


def _as_roots(seeds: list[Seed]) -> Numbered:
    spare = count(unused_number(seeds))
    return [(next(spare) if s.branch is None else s.branch, Solve(s.mu, s.u)) for s in seeds]
