"""A training set in a box of parameters, which refines itself along the bifurcation curves.

It consists of lines along the first parameter. Each line bisects its way to the values at which
the number of roots changes, and new lines go between neighbours whose diagrams differ.
"""

from __future__ import annotations

from bisect import bisect
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, product

import numpy as np
from scipy.spatial.distance import cdist

from replicate.arrays import Matrix
from replicate.branches.systems.interface import Solve
from replicate.problem.base import Problem
from replicate.problem.parameters import Slice
from replicate.problem.ranges import Interval, ranges
from replicate.rounding import round_mu

Others = tuple[float, ...]
"""The values of all parameters but the first."""
Point = tuple[float, Others]

CELLS = 601
"""Training values lie on a lattice of this many cells, so that they recur from sweep to sweep.
The number is prime, so that a bifurcation at a round value is no lattice point."""
CLEARANCE = 2
"""Training values keep this many cells from a bifurcation, where every model fails."""
LINES = 32
"""Lines are added no closer than would fill the box with about this many."""


@dataclass(frozen=True)
class Box:
    """The range of each parameter that a model is trained on."""

    interval: Interval
    others: tuple[Interval, ...]

    @property
    def cell(self) -> float:
        return (self.interval[1] - self.interval[0]) / CELLS

    @property
    def spacing(self) -> float:
        """The distance in the unit cube down to which lines close in on a change of form."""
        return float(LINES ** (-1 / len(self.others)))

    @property
    def centre(self) -> Others:
        return self.line_at([0.5] * len(self.others))

    def value(self, index: float) -> float:
        """The lattice point of this number, with the twelve digits that the store keeps."""
        return round_mu(self.interval[0] + index * self.cell)

    def index(self, mu: float) -> int:
        return round((mu - self.interval[0]) / self.cell)

    def spread(self, count: int, at: Others) -> list[float]:
        """Both ends and evenly spaced values between them, staggered from line to line."""
        shift = 7.3 * float(self.unit([at]).sum()) % 1 - 0.5
        inner = np.round((np.arange(1, count - 1) + shift) * CELLS / (count - 1)).tolist()
        return sorted({self.value(index) for index in (0, *inner, CELLS)})

    def unit(self, lines: Sequence[Others]) -> Matrix:
        """Where the lines lie in the unit cube, one to a row."""
        low, high = np.transpose(self.others)
        return np.asarray((np.reshape(lines, (-1, len(low))) - low) / (high - low))

    def line_at(self, unit: Sequence[float]) -> Others:
        pairs = zip(unit, self.others, strict=True)
        return tuple(round_mu(low + x * (high - low)) for x, (low, high) in pairs)

    def holds(self, mu: float, at: Others) -> bool:
        pairs = zip((mu, *at), (self.interval, *self.others), strict=True)
        return all(low <= x <= high for x, (low, high) in pairs)

    def corners(self) -> list[Others]:
        return list(map(self.line_at, product((0.0, 1.0), repeat=len(self.others))))

    def farthest(self, lines: Sequence[Others], count: int) -> list[Others]:
        """New lines, each in the largest hole that the others leave."""
        candidates = np.random.default_rng(0).random((1000, len(self.others))).round(4)
        distances, chosen = cdist(candidates, self.unit(lines)).min(axis=1), list[Others]()
        while len(chosen) < count and distances.max() > 0:
            best = candidates[distances.argmax()]
            distances = np.minimum(distances, np.linalg.norm(candidates - best, axis=1))
            chosen.append(self.line_at(best.tolist()))
        return chosen

    def around(self, lines: Collection[Others], at: Others) -> dict[Others, float]:
        """The nearest line in each orthant about `at`, with its distance; the nearest first."""
        offsets = self.unit(listed := list(lines)) - self.unit([at])
        distances = np.linalg.norm(offsets, axis=1)
        nearest: dict[bytes, int] = {}
        for k in np.argsort(distances, kind="stable").tolist():
            nearest.setdefault((offsets[k] > 0).tobytes(), k)
        return {listed[k]: float(distances[k]) for k in nearest.values()}

    def slice(self, problem: Problem, at: Others) -> Slice:
        first, *others = ranges(problem)
        line = Slice(problem, first, dict(zip(others, at, strict=True)))
        line.parameter_range = self.interval
        return line


@dataclass(frozen=True, eq=False)
class Line:
    """A model's roots at the training values of one line, in increasing order of mu."""

    roots: Mapping[float, Sequence[Solve]]
    changes: tuple[float, ...]
    """Where the number of roots changes, to half a cell."""
    counts: tuple[int, ...]
    """The number of roots before, between and after those values."""

    def segment(self, mu: float) -> int:
        """Which of the `counts` applies at mu."""
        return bisect(self.changes, mu)

    def middles(self) -> list[float]:
        """A training value well inside each segment."""
        segments = (list(values) for _, values in groupby(self.roots, self.segment))
        return [values[len(values) // 2] for values in segments]


def lines_between(box: Box, lines: Mapping[Others, Line]) -> list[Others]:
    """New lines midway between neighbours whose diagrams differ, as they do across a cusp."""
    added: list[Others] = []
    for at, line in lines.items():
        for other in box.around([other for other in lines if other != at], at):
            middle = box.unit([at, other]).mean(axis=0, keepdims=True)
            room = cdist(middle, box.unit([*lines, *added])).min()
            if lines[other].counts != line.counts and room > box.spacing / 2:
                added.append(box.line_at(middle[0].tolist()))
    return added


def broken_ends(box: Box, lines: Mapping[Others, Line]) -> list[Point]:
    """The training points just past the end of a lone branch. At a fold two end together."""
    ends = []
    for at, line in lines.items():
        for k, change in enumerate(line.changes):
            if (rise := line.counts[k + 1] - line.counts[k]) % 2:
                past = [mu for mu in line.roots if (change - mu) * rise > 0] or list(line.roots)
                ends.append((min(past, key=lambda mu: abs(mu - change)), at))
        neighbours = box.around([other for other in lines if other != at], at)
        if any(max(lines[other].counts[0] - line.counts[0], 0) % 2 for other in neighbours):
            ends.append((min(line.roots), at))
    return sorted(set(ends))
