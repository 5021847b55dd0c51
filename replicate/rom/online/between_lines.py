"""Every root of a model anywhere in its box, from its roots on the training lines."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, compress, islice

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.branches.continuation.deflated import Seed, deflated_continuation
from replicate.branches.newton.method import NewtonSettings
from replicate.branches.systems.interface import Solve
from replicate.problem.base import Problem
from replicate.rom.greedy.training import CLEARANCE, Box, Line, Others
from replicate.rom.models.condensed import SliceSystem, pivoted, slice_system
from replicate.rom.models.many_roots import every_root, newton_together
from replicate.rom.models.reducer import ReducedModel


@dataclass(frozen=True, eq=False)
class Coexisting:
    """The roots at one point."""

    roots: Sequence[Solve]
    resolved: bool
    """Whether they are as many as the training lines around the point lead one to expect."""


@dataclass(frozen=True, eq=False)
class BetweenLines:
    """A model, and what its training showed of the branches."""

    problem: Problem
    model: ReducedModel
    box: Box
    lines: Mapping[Others, Line]
    newton: NewtonSettings

    def roots(self, at: Others, values: Sequence[float]) -> dict[float, Coexisting]:
        """Every root at these values of the first parameter, with the others held `at`.

        Newton's method from a training point mostly finds as many as there can be. Otherwise
        deflation joins in, and continuation has the last word where roots are still amiss.
        """
        on_line = slice_system(self._pivoted, self.box.slice(self.problem, at))
        system, around = on_line.system, _Surroundings(self, at, on_line)
        expected = {mu: around.counts(mu) for mu in values}
        first = {mu: around.guesses(mu) for mu in values if around.alike}
        places = [mu for mu, guesses in first.items() for _ in guesses]
        starts = np.array(list(chain(*first.values())))
        solves = iter(newton_together(system, places, starts, self.newton))
        found = {mu: system.distinct(islice(solves, len(first[mu]))) for mu in first}
        for mu in values:
            if mu not in found or len(found[mu]) != max(expected[mu]):
                guesses = [root.u for root in found.get(mu, ())] + around.all_guesses(mu)
                found[mu] = every_root(system, mu, guesses, self.newton, max(expected[mu]))
        amiss = [
            mu for mu in values if len(found[mu]) not in expected[mu] or not self.box.holds(mu, at)
        ]
        if amiss:
            seeds = [Seed(mu, root.u) for mu in amiss for root in found[mu]] + around.seeds()
            grid = [*amiss, *around.nearest.roots]
            swept = dict(deflated_continuation(system, grid, self.newton, seeds))
            found |= {mu: list(swept[mu].values()) for mu in amiss}
        roots = list(chain(*found.values()))
        rows = iter(on_line.coefficients(np.array([r.u for r in roots]), [r.mu for r in roots]))
        return {
            mu: Coexisting([replace(r, u=next(rows)) for r in here], around.expects(mu, len(here)))
            for mu, here in found.items()
        }

    @cached_property
    def _pivoted(self) -> ReducedModel:
        return pivoted(self.model, self.box.slice(self.problem, self.box.centre))


class _Surroundings:
    """The training lines around a slice, and what they say of it."""

    def __init__(self, atlas: BetweenLines, at: Others, on_line: SliceSystem) -> None:
        distances = atlas.box.around(atlas.lines, at)
        distances = {at: 0.0} if at in distances else distances
        self._lines = [atlas.lines[other] for other in distances]
        self.nearest, self._interval = self._lines[0], atlas.box.interval
        self._unknowns = [
            {mu: _unknowns(on_line, roots) for mu, roots in line.roots.items()}
            for line in self._lines
        ]
        # Near a cusp a line can miss a region that is narrower than a cell. The next one has it.
        offsets = np.linalg.norm(atlas.box.unit(list(atlas.lines)) - atlas.box.unit([at]), axis=1)
        near = compress(atlas.lines.values(), offsets < 1.5 * atlas.box.spacing)
        diagrams = {line.counts for line in chain(self._lines, near)}
        self.alike, self._counts = len(diagrams) == 1, sorted(set(chain(*diagrams)))
        if self.alike:
            changes = np.array([line.changes for line in self._lines])
            gaps = np.array(list(distances.values()))
            # A smooth curve strays from its chord by about the square of the chord's length.
            margin = (2 * gaps.mean()) ** 2 * np.ptp(self._interval) + CLEARANCE * atlas.box.cell
            self._earliest = [-np.inf, *(changes.min(axis=0) - margin).tolist()]
            self._latest = [*(changes.max(axis=0) + margin).tolist(), np.inf]
            weights = 1 / gaps if gaps.all() else np.ones(len(gaps))
            self._changes = (weights @ changes / weights.sum()).tolist()

    def counts(self, mu: float) -> Sequence[int]:
        """The number of roots in each region that mu may lie in."""
        if not self.alike:
            return self._counts
        regions = zip(self.nearest.counts, self._earliest, self._latest, strict=True)
        return [count for count, earliest, latest in regions if earliest <= mu <= latest]

    def expects(self, mu: float, count: int) -> bool:
        """Whether training vouches for so many roots. It does not where it lost a branch."""
        lost = any(other > count and (other - count) % 2 for other in self._counts)
        return count in self.counts(mu) and not lost

    def guesses(self, mu: float) -> Matrix:
        """The nearest line's roots at the place in its diagram that corresponds to mu."""
        (low, high), line = self._interval, self.nearest
        place = float(np.interp(mu, [low, *self._changes, high], [low, *line.changes, high]))
        ends = _bracket(line.roots, place)
        return self._unknowns[0][min(ends, key=lambda value: abs(value - place))]

    def all_guesses(self, mu: float) -> list[Vector]:
        """From each line, the nearest roots of mu's region and of the regions next to it."""
        guesses: list[Vector] = []
        for line, unknowns in zip(self._lines, self._unknowns, strict=True):
            closest = {
                line.segment(value): value
                for value in sorted(line.roots, key=lambda x: -abs(x - mu))
            }
            for segment, value in sorted(closest.items()):
                guesses += list(unknowns[value]) if abs(segment - line.segment(mu)) < 2 else []
        return guesses

    def seeds(self) -> list[Seed]:
        return [Seed(mu, u) for line in self._unknowns for mu, rows in line.items() for u in rows]


def _unknowns(on_line: SliceSystem, roots: Sequence[Solve]) -> Matrix:
    return on_line.unknowns(np.array([root.u for root in roots])) if roots else np.zeros((0, 0))


def _bracket(values: Collection[float], mu: float) -> list[float]:
    """The neighbours of mu among increasing values."""
    listed = list(values)
    after = bisect(listed, mu)
    return listed[max(after - 1, 0) : after + 1]
