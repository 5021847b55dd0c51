"""The roots of a model of one parameter as Chebyshev curves, so that predicting solves nothing."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import acos

import numpy as np
from scipy.interpolate import make_interp_spline

from replicate.arrays import Matrix
from replicate.branches.systems.interface import Solve
from replicate.linalg.chebyshev import evaluate, interpolant, nodes
from replicate.problem.ranges import Interval
from replicate.rom.models.condensed import SliceSystem
from replicate.rom.models.many_roots import newton_together
from replicate.rom.online.reduced_branches import ReducedBranch

DEGREE = 20
ACCURACY = 2e-10
"""Of a curve, relative to the smallest root on it."""
ROOT_ACCURACY = 1e-13
"""Of the roots that it is fitted to."""
EVEN_CELLS = 32
"""Where training did not store every root, they are sought at the ends of so many cells."""
CELLS_PER_SEGMENT = 4
"""Between two special points an interpolant starts with so many cells."""
FLOOR = 1e-2
"""A root below this share of a typical one is asked for no more digits than if it were that."""
GRADING = 2.0
"""A cell this many times as wide as it is far from a fold can just reach that accuracy."""
NARROWEST = 1e-4
"""In a narrower cell, relative to the range, too few values fall to repay a curve."""
ATTEMPTS = 4
"""Where so many halvings between known values give no curve, the roots are taken to be rough."""

_ORDERS = np.arange(DEGREE + 1.0)
_CHECKS = np.cos(np.pi * np.array([0.5, DEGREE // 2 + 0.5, DEGREE - 0.5]) / DEGREE)
"""Midway between nodes, where the error of interpolation peaks."""

Named = Mapping[str, tuple[int, Solve]]
"""The roots at one value with their branches' numbers, by names that hold along a branch."""


class RootSeries:
    """The coexisting roots on an interval. The axes are the order, the root and the coefficient."""

    def __init__(self, low: float, high: float, numbers: Sequence[int], series: Matrix) -> None:
        self.low = low
        self.high = high
        self.numbers = numbers
        self._series = series.reshape(len(series), -1)
        self._shape = series.shape[1:]

    def at(self, mu: float) -> Matrix:
        """A row for each root."""
        s = 2 * (mu - self.low) / (self.high - self.low) - 1
        rows: Matrix = np.cos(acos(s) * _ORDERS).dot(self._series)
        return rows.reshape(self._shape)


@dataclass
class _Cell:
    low: float
    high: float
    attempts: int = 0
    examined: bool = False
    curves: RootSeries | None = None


class RootInterpolant:
    """Fits curves to a cell when it is first asked for, or else halves it.

    The cells depend on the `edges` alone, and so an answer on nothing that was asked before.
    `search` gives every root at a value, and `known` holds those that need no search. A branch
    that reaches neither an edge nor a known value is missed.
    """

    def __init__(
        self,
        equations: SliceSystem,
        edges: Sequence[float],
        search: Callable[[float], Named],
        known: Mapping[float, Named],
    ) -> None:
        self._equations = equations
        self._search = search
        self._known = dict(known)
        self._given = sorted(known)
        self._cells = [_Cell(*ends) for ends in pairwise(edges)]
        self._lows = list(edges[:-1])
        self._high = edges[-1]
        self._narrowest = NARROWEST * (edges[-1] - edges[0])

    def curves(self, mu: float) -> RootSeries | None:
        """None outside the edges, right beside a special point, and where roots are rough."""
        if not self._lows[0] <= mu <= self._high:
            return None
        while True:
            k = bisect_right(self._lows, mu) - 1
            if self._cells[k].examined:
                return self._cells[k].curves
            parts = self._examine(self._cells[k])
            self._cells[k : k + 1] = parts
            self._lows[k : k + 1] = [part.low for part in parts]

    def fit_known(self, most: int) -> None:
        """Examine now the cells that need no search, unless there are more than `most`."""
        cells = [cell for cell in self._cells if {cell.low, cell.high} <= {*self._given}]
        if len(cells) < most:
            for cell in cells:
                if _alike([self._known[cell.low], self._known[cell.high]]):
                    self.curves(cell.low)

    def _examine(self, cell: _Cell) -> list[_Cell]:
        low = cell.low
        high = cell.high
        attempts = cell.attempts
        if high - low < self._narrowest:
            return [_Cell(low, high, examined=True)]
        inner = [mu for mu in self._given if low < mu < high]
        samples = [self._roots(mu) for mu in (low, *inner, high)]
        if not any(samples):
            nothing = RootSeries(low, high, [], np.zeros((DEGREE + 1, 0, 0)))
            return [_Cell(low, high, examined=True, curves=nothing)]
        if _alike(samples):
            curves = self._fit([low, *inner, high], samples)
            if curves:
                return [_Cell(low, high, examined=True, curves=curves)]
            attempts += not inner
        if attempts > ATTEMPTS or not any(map(_sound, samples)):
            return [_Cell(low, high, examined=True)]
        middle = min(inner, key=lambda mu: abs(2 * mu - low - high), default=(low + high) / 2)
        return [_Cell(low, middle, attempts), _Cell(middle, high, attempts)]

    def _roots(self, mu: float) -> Named:
        if mu not in self._known:
            self._known[mu] = self._search(mu)
        return self._known[mu]

    def _fit(self, values: Sequence[float], samples: Sequence[Named]) -> RootSeries | None:
        """Curves through all the sampled roots, if there are accurate ones."""
        low = values[0]
        high = values[-1]
        series = []
        for name in samples[-1]:
            points = np.array([roots[name][1].u for roots in samples])
            curve = self._curve(values, points)
            if curve is None:
                return None
            series.append(curve)
        numbers = [number for number, _ in samples[-1].values()]
        return RootSeries(low, high, numbers, np.stack(series, axis=1))

    def _curve(self, values: Sequence[float], points: Matrix) -> Matrix | None:
        """The series of the branch through some points, unless it is rough or meets another."""
        equations = self._equations
        system = self._equations.system
        low, *_, high = values
        places = (low + (high - low) * (1 + np.r_[nodes(DEGREE), _CHECKS]) / 2).clip(low, high)
        spline = make_interp_spline(values, equations.unknowns(points), min(3, len(values) - 1))
        at = equations.points(places)
        unknowns, signs = newton_together(
            equations.model, spline(places), at, system.scale, ROOT_ACCURACY
        )
        if abs(signs.sum()) != len(
            signs
        ):  # Newton's method has failed, or passed a singular point.
            return None
        roots = equations.coefficients(unknowns, places)
        series = interpolant(roots[: DEGREE + 1])
        errors = np.r_[series[-1:], evaluate(series, _CHECKS) - roots[DEGREE + 1 :]]
        size = np.linalg.norm(roots, axis=1).min() + FLOOR * system.scale
        if not np.linalg.norm(errors, axis=1).max() <= ACCURACY * size:
            return None
        passes = evaluate(series, 2 * (np.array(values) - low) / (high - low) - 1)
        return series if all(map(system.same_root, passes, points)) else None


def first_edges(
    interval: Interval, branches: Collection[ReducedBranch], known: Mapping[float, Named]
) -> list[float]:
    """The first cells of an interpolant. None has a known special point inside it."""
    low, high = interval
    if branches:
        ends = {end for branch in branches for end in (branch.low, branch.high)}
        special = [low, *sorted(mu for mu in ends if low < mu < high), high]
        parts = [np.linspace(*gap, CELLS_PER_SEGMENT + 1) for gap in pairwise(special)]
        return [float(mu) for mu in np.unique(parts)]
    even = [float(mu) for mu in np.linspace(low, high, EVEN_CELLS + 1)]
    if not known:
        return even
    graded = _graded_edges(known, interval)
    return sorted(graded + [mu for mu in even if not graded[0] <= mu <= graded[-1]])


def _graded_edges(known: Mapping[float, Named], interval: tuple[float, float]) -> list[float]:
    """Some of the known values, so that cells shrink to where the roots change or cease."""
    values = sorted(known)
    changes = [(a + b) / 2 for a, b in pairwise(values) if not _alike([known[a], known[b]])]
    changes += [end for end in (values[0], values[-1]) if interval[0] < end < interval[1]]
    edges = values[:1]
    for last, mu in pairwise(values):
        room = min((max(edges[-1] - c, c - mu) for c in changes), default=np.inf)
        if mu - edges[-1] > GRADING * room and last != edges[-1]:
            edges.append(last)
    return [*edges, values[-1]]


def _sound(roots: Named) -> bool:
    return bool(roots) and all(root.converged for _, root in roots.values())


def _alike(samples: Sequence[Named]) -> bool:
    return all(_sound(roots) and roots.keys() == samples[0].keys() for roots in samples)
