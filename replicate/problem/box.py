"""A box of parameters, and the lines along its first parameter."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import product
from math import ceil, log2, sqrt

import numpy as np
from scipy.linalg import hadamard
from scipy.spatial.distance import cdist

from replicate.arrays import Matrix
from replicate.problem.base import Problem
from replicate.problem.parameters import Slice
from replicate.problem.ranges import Axis, Interval, ranges
from replicate.rounding import round_mu

Others = tuple[float, ...]
"""The values of all parameters but the first. They pick one line of a box."""

EVEN_LINES = 5
"""So many lines are laid across a parameter's range at the default effort."""
MARGINS = (0.0031, 0.0043)
"""From the edges to the outer lines. Edges and middles are round values, and often degenerate."""
MOST_LINES = 32
"""Lines are added no closer than would fill the box with about this many."""
ALL_CORNERS = 5
"""With up to so many further parameters, training starts on every edge of the box."""
INNER_PARAMETERS = 3
"""Beyond so many, no affordable number of lines could fill the inside of a box."""
CANDIDATES = 1000
"""The largest hole among the lines is sought at so many random places."""


def line_shares(effort: float = 1.0) -> list[float]:
    """Where lines cross a parameter's range. `reduce` and `regimes` share their searches."""
    count = max(2, ceil(EVEN_LINES * sqrt(effort)))
    return [float(share) for share in np.linspace(MARGINS[0], 1 - MARGINS[1], count)]


@dataclass(frozen=True)
class Box:
    """The range of each parameter. With one parameter, the box is the single line `()`."""

    interval: Interval
    others: tuple[Interval, ...] = ()

    @property
    def spacing(self) -> float:
        """The distance in the unit cube down to which lines close in on a change of diagram."""
        return float(MOST_LINES ** (-1 / max(1, len(self.others))))

    @property
    def centre(self) -> Others:
        return self.line_at([0.5] * len(self.others))

    @property
    def intervals(self) -> list[Interval]:
        return [self.interval, *self.others]

    def in_shares(self, points: Matrix) -> Matrix:
        """Where points lie in the unit cube. Columns beyond those of the box are left out."""
        pairs = zip(self._axes, points.T, strict=False)
        return np.column_stack([axis.shares(values) for axis, values in pairs])

    def at_shares(self, shares: Matrix) -> Matrix:
        """The inverse of `in_shares` inside the box, for as many parameters as are given."""
        pairs = zip(self._axes, shares.T, strict=False)
        return np.column_stack([axis.at_shares(own) for axis, own in pairs])

    def extents(self, points: Matrix) -> Matrix:
        """The derivative of each parameter by its share."""
        pairs = zip(self._axes, points.T, strict=False)
        return np.column_stack([axis.extents(values) for axis, values in pairs])

    def nearest(self, points: Matrix) -> Matrix:
        """The points of the box that are nearest to these."""
        low, high = np.transpose(self.intervals)
        nearest = points.copy()
        nearest[:, : len(low)] = np.clip(points[:, : len(low)], low, high)
        return nearest

    @property
    def _axes(self) -> list[Axis]:
        return [Axis(*interval) for interval in self.intervals]

    def holds(self, mu: float, at: Others) -> bool:
        pairs = zip((mu, *at), (self.interval, *self.others), strict=True)
        return all(low <= value <= high for value, (low, high) in pairs)

    def slice(self, problem: Problem, at: Others) -> Problem:
        """The problem on one line."""
        if not self.others:
            return problem
        first, *others = ranges(problem)
        return Slice(problem, first, dict(zip(others, at, strict=True)))

    def shares(self, lines: Sequence[Others]) -> Matrix:
        """Where the lines lie in the unit cube, one to a row."""
        axes = [Axis(*interval) for interval in self.others]
        rows = [[axis.share(x) for axis, x in zip(axes, at, strict=True)] for at in lines]
        return np.reshape(rows, (len(lines), len(axes)))

    def line_at(self, shares: Sequence[float]) -> Others:
        """The inverse of `shares`, with the digits that the store keeps."""
        pairs = zip(self.others, shares, strict=True)
        return tuple(round_mu(Axis(*interval).value(share)) for interval, share in pairs)

    def first_lines(self) -> list[Others]:
        """Edges of the box, and three lines inside it for each of up to three other parameters."""
        count = len(self.others)
        edges = [self.line_at(corner) for corner in _corners(count)]
        inner = line_shares()[1:-1]
        if count == 1:
            return edges + [self.line_at([share]) for share in inner]
        return edges + self.farthest(edges, len(inner) * min(count, INNER_PARAMETERS))

    def farthest(self, lines: Sequence[Others], count: int) -> list[Others]:
        """New lines, each in the largest hole that the others leave."""
        candidates = np.random.default_rng(0).random((CANDIDATES, len(self.others))).round(4)
        chosen: list[Others] = []
        room = cdist(candidates, self.shares(lines)).min(axis=1)
        for _ in range(count):
            chosen.append(self.line_at(candidates[room.argmax()].tolist()))
            room = np.minimum(room, cdist(candidates, self.shares(chosen[-1:]))[:, 0])
        return chosen

    def around(self, lines: Collection[Others], at: Others) -> dict[Others, float]:
        """The nearest line in each orthant about `at`, with its distance; the nearest first.

        There are no more than two for each parameter, of the very many orthants of a large box.
        """
        listed = list(lines)
        offsets = self.shares(listed) - self.shares([at])
        distances = np.linalg.norm(offsets, axis=1)
        nearest: dict[bytes, int] = {}
        for k in np.argsort(distances, kind="stable").tolist():
            nearest.setdefault((offsets[k] > 0).tobytes(), k)
        return {listed[k]: float(distances[k]) for k in [*nearest.values()][: max(1, 2 * len(at))]}


def _corners(count: int) -> list[Sequence[float]]:
    """All corners of a cube of few dimensions.

    Of a larger one, the rows of a Hadamard matrix and their opposites. Among these, any three
    coordinates take all combinations of their ends.
    """
    if count <= ALL_CORNERS:
        return list(product((0.0, 1.0), repeat=count))
    order = max(2 ** (ALL_CORNERS - 1), 2 ** ceil(log2(count)))
    # In this order of the columns, even a few of them tell all rows apart.
    columns = sorted(range(order), key=int.bit_count)[:count]
    signs = hadamard(order)[:, columns]
    return [row.tolist() for row in (1 + np.vstack([-signs, signs])) / 2]
