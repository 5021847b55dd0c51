"""The roots on a slice of a box that was no training line, from those on the lines around it."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain, compress, islice

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.branches.continuation.deflated import Seed
from replicate.branches.systems.interface import Solve
from replicate.problem.box import Others
from replicate.problem.ranges import Axis
from replicate.rom.models.condensed import SliceSystem
from replicate.rom.models.many_roots import continued_roots, every_root, newton_together
from replicate.rom.online.trained import TrainedLine, TrainedModel

NEARBY = 1.5
"""Lines within so many of the box's spacings count too: near a cusp, one can miss a thin region."""
SLACK = 1 / 300
"""A model's bifurcation may lie this share of the range from the true one."""


class BetweenLines:
    """The training lines around a slice, and what they say of it."""

    def __init__(
        self,
        trained: TrainedModel,
        at: Others,
        equations: SliceSystem,
        admits: Callable[[Solve], bool],
    ) -> None:
        box = trained.box
        self._trained = trained
        self._at = at
        self._equations = equations
        self._admits = admits
        self._axis = Axis(*box.interval)
        distances = {at: 0.0} if at in trained.lines else box.around(trained.lines, at)
        self._lines = [trained.lines[other] for other in distances]

        offsets = np.linalg.norm(box.shares(list(trained.lines)) - box.shares([at]), axis=1)
        near = [*self._lines, *compress(trained.lines.values(), offsets < NEARBY * box.spacing)]
        diagrams = {line.counts for line in near}
        self._alike = len(diagrams) == 1
        self._counts = sorted(set(chain(*diagrams)))
        self._complete = all(line.complete for line in near)
        if self._alike:
            self._interpolate_changes(np.array(list(distances.values())))

    def roots(self, values: Sequence[float]) -> dict[float, list[Solve]]:
        """Every root at each value.

        Newton's method from a training point mostly finds as many as there can be. Otherwise
        deflation joins in, and continuation has the last word where roots are still amiss.
        """
        equations = self._equations
        settings = self._trained.newton
        system = equations.system
        expected = {mu: self._possible_counts(mu) for mu in values}
        first = {mu: self._best_guesses(mu) for mu in values if self._alike}
        places = [mu for mu, guesses in first.items() for _ in guesses]
        starts = np.array(list(chain(*first.values())))
        solves = iter(newton_together(equations, places, starts, settings))
        found = {mu: system.distinct(islice(solves, len(first[mu]))) for mu in first}
        for mu in values:
            if mu not in found or len(found[mu]) != max(expected[mu]):
                guesses = [root.u for root in found.get(mu, ())] + self._all_guesses(mu)
                found[mu] = every_root(equations, mu, guesses, settings, max(expected[mu]))

        roots = list(chain(*found.values()))
        unknowns = np.array([root.u for root in roots])
        rows = iter(equations.coefficients(unknowns, [root.mu for root in roots]))
        found = {mu: [replace(root, u=next(rows)) for root in here] for mu, here in found.items()}

        found = {mu: list(filter(self._admits, here)) for mu, here in found.items()}

        holds = self._trained.box.holds
        amiss = [
            mu for mu in values if len(found[mu]) not in expected[mu] or not holds(mu, self._at)
        ]
        if amiss:
            seeds = [Seed(mu, root.u) for mu in amiss for root in found[mu]]
            seeds += chain(*(known for line in self._lines for known in line.roots.values()))
            found.update((mu, []) for mu in amiss)
            for _, root in continued_roots(equations, amiss, seeds, settings):
                if self._admits(root):
                    found[root.mu].append(root)
        return found

    def expects(self, mu: float, count: int) -> bool:
        """Whether training vouches for so many roots. It does not where it lost a branch."""
        lacks_one = any(other > count and (other - count) % 2 for other in self._counts)
        return count in self._possible_counts(mu) and (self._complete or not lacks_one)

    def _interpolate_changes(self, distances: Vector) -> None:
        """Where on this slice each change of count is likeliest, and how far off that may be."""
        changes = np.array([self._shares(line) for line in self._lines])
        # A smooth curve strays from its chord by about the square of the chord's length.
        margin = (2 * distances.mean()) ** 2 + SLACK
        self._earliest = [-np.inf, *(changes.min(axis=0) - margin).tolist()]
        self._latest = [*(changes.max(axis=0) + margin).tolist(), np.inf]
        weights = 1 / distances if distances.all() else np.ones(len(distances))
        self._changes = (weights @ changes / weights.sum()).tolist()
        self._nearest_changes = changes[0].tolist()

    def _shares(self, line: TrainedLine) -> list[float]:
        return [self._axis.share(mu) for mu in line.changes]

    def _possible_counts(self, mu: float) -> Sequence[int]:
        """The number of roots in each region that mu may lie in."""
        if not self._alike:
            return self._counts
        share = self._axis.share(mu)
        regions = zip(self._lines[0].counts, self._earliest, self._latest, strict=True)
        return [count for count, earliest, latest in regions if earliest <= share <= latest]

    def _best_guesses(self, mu: float) -> Matrix:
        """The nearest line's roots at the place in its diagram that corresponds to mu."""
        line = self._lines[0]
        ours = [0, *self._changes, 1]
        theirs = [0, *self._nearest_changes, 1]
        place = self._axis.value(float(np.interp(self._axis.share(mu), ours, theirs)))
        values = list(line.roots)
        after = bisect(values, place)
        nearest = min(values[max(after - 1, 0) : after + 1], key=lambda value: abs(value - place))
        return self._unknowns(line.roots[nearest])

    def _all_guesses(self, mu: float) -> list[Vector]:
        """From each line, the nearest roots of mu's region and of the regions next to it."""
        guesses: list[Vector] = []
        for line in self._lines:
            farthest_first = sorted(line.roots, key=lambda value: -abs(value - mu))
            closest = {line.segment(value): value for value in farthest_first}
            for segment, value in sorted(closest.items()):
                if abs(segment - line.segment(mu)) <= 1:
                    guesses += list(self._unknowns(line.roots[value]))
        return guesses

    def _unknowns(self, roots: Sequence[Seed]) -> Matrix:
        if not roots:
            return np.zeros((0, 0))
        return self._equations.unknowns(np.array([root.u for root in roots]))
