"""One searched line of the square: its special points, and the counts between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from replicate.arrays import Vector
from replicate.branches.continuation.arclength import Point
from replicate.branches.continuation.curves import Branch, has_continuum
from replicate.branches.search.at_one_value import solutions_at
from replicate.branches.stability.along_branch import examine_stability
from replicate.branches.stability.growth import spectrum_at
from replicate.branches.systems.scaled import ScaledSystem
from replicate.branches.two_parameter.bifurcation_curves import CurveStart
from replicate.branches.two_parameter.plane import Plane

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


def examine_line(
    plane: Plane,
    line: PlaneLine,
    branches: Sequence[Branch],
    steady: Sequence[Point],
    shares: Sequence[float] = (),
) -> LineFindings:
    """Add Hopf points to the `steady` special points of a search, and count the solutions."""
    system = plane.line(line.along, line.share)
    axis = plane.axes[line.along]
    examined = [item for branch in branches for item in examine_stability(system, branch)]
    special = [(point, 0.0) for point in steady]
    special += [(item.point, item.frequency) for item in examined if item.frequency]
    warnings = []
    if any(item.unstable is None for item in examined):
        warnings.append("Stability is unknown in places, so Hopf points may be missing.")
    if any(map(has_continuum, branches)):
        warnings.append("A continuum of solutions counts as one.")

    starts = []
    for point, frequency in special:
        if system.covers(point.mu):
            z = np.r_[point.root.u, line.place(axis.share(point.mu)), frequency**2]
            starts.append(CurveStart(point.kind, point.kernel, z, line.along))

    values = [point.mu for point, _ in special]
    values += [branch[end].mu for branch in branches for end in (0, -1)]
    breaks = sorted({0.0, 1.0, *(axis.share(mu) for mu in values if system.covers(mu))})
    segments = []
    for start, end in pairwise(breaks):
        if end - start > SAME_PLACE:
            counts = _count(system, branches, axis.value((start + end) / 2))
            segments.append(Segment(line.place(start), line.place(end), *counts))
    cuts = [solutions_at(system, branches, axis.value(share), 0.0) for share in shares]
    roots = [[root.u for root in cut.roots.values()] for cut in cuts]
    return LineFindings(starts, segments, warnings, roots)


def _count(
    system: ScaledSystem, branches: Sequence[Branch], mu: float
) -> tuple[int | None, int | None]:
    """The solutions at mu, and those of them that have no growing mode."""
    cut = solutions_at(system, branches, mu, 0.0)
    if cut.warnings:
        return None, None
    growing = [spectrum_at(system.problem, root.u, mu).unstable for root in cut.roots.values()]
    return len(growing), None if None in growing else growing.count(0)
