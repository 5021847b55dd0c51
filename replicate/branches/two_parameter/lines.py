"""The search along one line of the square: its special points, and the counts between them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import ceil, sqrt

import numpy as np

from replicate.arrays import Vector
from replicate.branches.continuation.curves import Branch
from replicate.branches.newton.damped import damped_newton
from replicate.branches.search.at_one_value import solutions_at
from replicate.branches.search.branch_search import search_branches
from replicate.branches.stability.along_branch import examine_stability
from replicate.branches.stability.growth import spectrum_at
from replicate.branches.systems.interface import NOT_FINITE, State
from replicate.branches.systems.scaled import ScaledSystem
from replicate.branches.two_parameter.bifurcation_curves import CurveStart
from replicate.branches.two_parameter.plane import Plane

LINES = 5
"""In each direction, at the default effort."""

MARGINS = (0.0031, 0.0043)
"""From the edges to the outer lines. Edges and middles are round values, and often degenerate."""

SAME_PLACE = 1e-6
"""Special points within this share of a line have no stretch between them."""


@dataclass(frozen=True)
class PlaneLine:
    along: int
    share: float
    """Of the other axis."""

    def place(self, share: float) -> tuple[float, float]:
        return (self.share, share) if self.along else (share, self.share)


@dataclass(frozen=True)
class Segment:
    """A part of a line without special points. None is a count that is unknown."""

    start: tuple[float, float]
    end: tuple[float, float]
    solutions: int | None
    stable: int | None


@dataclass(frozen=True)
class LineFindings:
    seeds: list[CurveStart]
    stretches: list[Segment]
    warnings: list[str]
    roots: list[list[Vector]]
    """The solutions at each share that was asked for."""


def grid(effort: float) -> list[float]:
    """The shares at which lines cross each axis."""
    count = max(2, ceil(LINES * sqrt(effort)))
    return [float(x) for x in np.linspace(MARGINS[0], 1 - MARGINS[1], count)]


def examine_line(
    plane: Plane,
    line: PlaneLine,
    effort: float,
    known: Sequence[State],
    shares: Sequence[float] = (),
) -> LineFindings:
    """Trace the branches through the `known` roots, and with some `effort`, search for more."""
    system = plane.line(line.along, line.share)
    axis = plane.axes[line.along]
    found = search_branches(system, effort, [damped_newton(system, mu, u) for u, mu in known])
    special = [(point, 0.0) for point in found.special]
    # A line may well lie beyond every fold, so Newton's failure on it is no news. A NaN is.
    warnings = [text for text in found.warnings if found.branches or NOT_FINITE in text]
    unsettled = False
    for item in (item for branch in found.branches for item in examine_stability(system, branch)):
        special += [(item.point, item.frequency)] if item.frequency else []
        unsettled |= item.unstable is None
    if unsettled:
        warnings.append("Stability is unknown in places, so Hopf points may be missing.")
    if any(point.on_continuum for branch in found.branches for point in branch):
        warnings.append("A continuum of solutions counts as one.")
    seeds = [
        CurveStart(
            p.kind, p.kernel, np.r_[p.root.u, line.place(axis.share(p.mu)), omega**2], line.along
        )
        for p, omega in special
        if system.covers(p.mu)
    ]
    values = [p.mu for p, _ in special] + [b[k].mu for b in found.branches for k in (0, -1)]
    breaks = sorted({0.0, 1.0, *(axis.share(mu) for mu in values if system.covers(mu))})
    stretches = [
        Segment(line.place(a), line.place(b), *counts)
        for a, b in pairwise(breaks)
        if b - a > SAME_PLACE
        for counts in [_count(system, found.branches, axis.value((a + b) / 2))]
    ]
    roots = [list(_states(system, found.branches, axis.value(share))) for share in shares]
    return LineFindings(seeds, stretches, warnings, roots)


def _count(
    system: ScaledSystem, branches: Sequence[Branch], mu: float
) -> tuple[int | None, int | None]:
    """The solutions at mu, and those of them that have no growing mode."""
    cut = solutions_at(system, branches, mu, 0.0)
    if cut.warnings:
        return None, None
    growing = [spectrum_at(system.problem, root.u, mu).unstable for root in cut.roots.values()]
    return len(growing), None if None in growing else growing.count(0)


def _states(system: ScaledSystem, branches: Sequence[Branch], mu: float) -> Iterator[Vector]:
    return (root.u for root in solutions_at(system, branches, mu, 0.0).roots.values())
