"""The training set: lines along the first parameter, each with the branches of its search."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, compress, pairwise

import numpy as np

from replicate.branches.continuation.arclength import Point
from replicate.branches.continuation.curves import Branch, coexisting, has_continuum
from replicate.branches.systems.interface import State
from replicate.branches.systems.scaled import Metric, ScaledSystem
from replicate.problem.box import Others
from replicate.problem.ranges import Interval
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.online.landmarks import SAME_VALUE
from replicate.rom.online.reduced_branches import ReducedBranch
from replicate.rounding import round_mu

TrainingPoint = tuple[float, Others]
"""A value of the first parameter, and its line."""

CLEARANCE = 1 / 300
"""Training values keep this share of the range from a special point, where every model fails."""
JUST_CLEAR = (-1.01, 1.01)
"""One lies on each side at these multiples of that, which round-off cannot bring too near."""
SINGULAR_WIDTH = 1e-5
"""A short or steep branch gets values nearer than that, but not within this share of the range."""
LONGEST_GAP = 0.4
"""The longest arc of a branch that may lack a training value, in the search's arclength."""


@dataclass(frozen=True, eq=False)
class SearchedLine:
    """What the full-order search found on one line."""

    interval: Interval
    branches: Sequence[Branch]
    names: Sequence[str]
    points: Sequence[Point]
    """Each fold and branch point once."""
    warnings: Sequence[str]
    """What may be missing from the branches."""
    remarks: Sequence[str]
    """All that a user of the branches must be told, the warnings included."""
    key: str
    """That of the stored search."""

    @cached_property
    def special(self) -> list[float]:
        """The values inside the interval at which a branch ends, turns or meets another."""
        values = {point.mu for branch in self.branches for point in branch if point.kind}
        values |= {branch[end].mu for branch in self.branches for end in (0, -1)}
        low, high = self.interval
        return sorted(mu for mu in values if low < mu < high)

    @cached_property
    def diagram(self) -> tuple[tuple[float, ...], tuple[int, ...]]:
        """Where the number of solutions changes, and that number before, between and after."""
        low, high = self.interval
        changes: list[float] = []
        counts: list[int] = []
        for start, end in pairwise([low, *self.special, high]):
            count = coexisting(self.branches, (start + end) / 2)
            is_sliver = end - start < SINGULAR_WIDTH * min(high - low, abs(start) + abs(end))
            if not counts:
                counts.append(count)
            elif count != counts[-1] and not is_sliver:
                changes.append(start)
                counts.append(count)
        return tuple(changes), tuple(counts)

    @cached_property
    def continua(self) -> list[int]:
        """The numbers of the branches that each stand for a continuum of solutions."""
        return [k for k, branch in enumerate(self.branches) if has_continuum(branch)]

    @cached_property
    def has_isola(self) -> bool:
        """Whether some branch is joined to neither end of the range."""
        width = self.interval[1] - self.interval[0]
        joints = [
            [point.mu for point in branch if point.kind] + [branch[0].mu, branch[-1].mu]
            for branch in self.branches
        ]
        reached = list(self.interval)
        for mu in reached:  # The list grows.
            is_met = [any(abs(x - mu) <= SAME_VALUE * width for x in own) for own in joints]
            reached += chain(*compress(joints, is_met))
            joints = [own for own, met in zip(joints, is_met, strict=True) if not met]
        return bool(joints)

    @property
    def middles(self) -> list[State]:
        """A solution on each branch, far from its ends."""
        points = (branch[len(branch) // 2] for branch in self.branches)
        return [(point.root.u, point.mu) for point in points]

    def projected(self, basis: Basis) -> dict[int, ReducedBranch]:
        """Each branch by its number, as its points' coefficients and distances from a basis."""
        product = basis.problem.product
        branches = {}
        for number, branch in enumerate(self.branches):
            rests = np.array([point.root.u for point in branch]) - basis.problem.lifting
            coefficients = rests @ product @ basis.vectors.T
            rests -= coefficients @ basis.vectors
            distances = np.sqrt(np.abs(np.einsum("ij,ij->i", rests, rests @ product)))
            values = [point.mu for point in branch]
            branches[number] = ReducedBranch(
                values, coefficients, distances, number in self.continua
            )
        return branches

    def differs_from(self, other: SearchedLine) -> bool:
        """Whether its diagram has another form: other numbers of solutions, or in another order."""
        return self.diagram[1] != other.diagram[1]

    def with_warnings(self, texts: Sequence[str]) -> SearchedLine:
        """The same line with these warnings too."""
        new = [text for text in texts if text not in self.warnings]
        return replace(self, warnings=[*self.warnings, *new], remarks=[*self.remarks, *new])

    def is_regular(self, system: ScaledSystem, mu: float) -> bool:
        """Whether mu is clear of every fold and branch point, where beta is zero."""
        return all(abs(mu - p.mu) > SINGULAR_WIDTH * system.extent(p.mu) for p in self.points)

    def segment(self, mu: float) -> int:
        """How many special points lie below mu."""
        return bisect(self.special, mu)


@dataclass(frozen=True)
class Validation:
    """What one set of random points has shown of a model."""

    dimension: int
    lines: int
    """With `dimension`, this tells whether the model has changed since."""
    points: int
    worst: float
    """The largest estimate of any root's relative error."""
    amiss: Sequence[TrainingPoint]
    """Where the model's roots are not as many as its lines lead one to expect."""


def training_values(
    system: ScaledSystem, line: SearchedLine, count: int, stagger: float = 0.0
) -> list[float]:
    """Evenly spread values, and more on every stretch of every branch.

    There are `count` even ones, of which all but the ends are shifted by `stagger` steps.
    """
    axis = system.axis
    special = [axis.share(mu) for mu in line.special]
    even = [0.0, *((k + stagger) / (count - 1) for k in range(1, count - 1)), 1.0]
    beside = [share + side * CLEARANCE for share in special for side in JUST_CLEAR]
    shares = [
        share
        for share in even + beside
        if 0 <= share <= 1 and all(abs(share - other) > CLEARANCE for other in special)
    ]
    for start, end in pairwise([0.0, *special, 1.0]):
        if end - start > SINGULAR_WIDTH and not any(start <= share <= end for share in shares):
            shares.append((start + end) / 2)

    is_regular = partial(line.is_regular, system)
    values = set(filter(is_regular, (round_mu(axis.value(share)) for share in shares)))
    for branch in line.branches:
        values |= set(filter(is_regular, map(round_mu, _in_gaps(system, branch, values))))
    return sorted(values)


def _in_gaps(system: ScaledSystem, branch: Branch, values: set[float]) -> Iterator[float]:
    """Values for the long stretches of a branch that have none, as where it is steep."""
    length = 0.0
    for a, b in pairwise(branch):
        length += Metric(system, a.z).norm(b.z - a.z)
        if any(a.mu <= mu <= b.mu for mu in values):
            length = 0.0
        elif length > LONGEST_GAP and not (a.kind or b.kind or _is_at_end(system, branch, a)):
            length = 0.0
            yield a.mu


def _is_at_end(system: ScaledSystem, branch: Branch, point: Point) -> bool:
    """On its way to infinity a branch is as nearly singular as at a fold."""
    distance = min(point.mu - branch[0].mu, branch[-1].mu - point.mu)
    return distance < SINGULAR_WIDTH * system.extent(point.mu)
