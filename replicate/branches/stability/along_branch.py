"""The stability of every point of a branch, and the Hopf points between them."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from replicate.branches.continuation.arclength import Arc, Point
from replicate.branches.continuation.curves import Branch
from replicate.branches.stability.criticality import criticality
from replicate.branches.stability.growth import Spectrum, hopf_points, spectrum_at
from replicate.branches.systems.interface import Solve
from replicate.branches.systems.scaled import ScaledSystem


@dataclass(frozen=True, eq=False)
class Examined:
    """A point of a diagram."""

    point: Point
    spectrum: Spectrum
    frequency: float | None = None
    """Of a Hopf point."""
    located: bool = True
    """False for a Hopf point that is only known to lie near."""
    criticality: str | None = None

    @property
    def unstable(self) -> int | None:
        """The growing modes, without those that cross at a special point. None if unknown."""
        spectrum = self.spectrum
        point = self.point
        if spectrum.unstable is None or not point.kernel:
            return spectrum.unstable
        distances = np.hypot(
            spectrum.values.real, np.abs(spectrum.values.imag) - (self.frequency or 0)
        )
        critical = np.argsort(distances)[: point.kernel * (2 if self.frequency else 1)]
        return spectrum.unstable - int((spectrum.sides[critical] > 0).sum())


def examine_stability(
    system: ScaledSystem, branch: Branch, listed: Collection[int] = ()
) -> list[Examined]:
    """The points of a branch with their spectra, and Hopf points in their places among them.

    Those get their criticality, and so do the pitchforks at the `listed` places.
    """
    points: list[Examined] = []
    for point in branch:
        near = points[-1].spectrum if points else None
        points.append(Examined(point, spectrum_at(system.problem, point.root.u, point.mu, near)))
    for place in listed:
        if branch[place].kind == "pitchfork":
            points[place] = _with_criticality(system, points[place])
    with np.errstate(all="ignore"):
        rest = [item for a, b in pairwise(points) for item in (*_hopf_points(system, a, b), b)]
    return [points[0], *rest]


def _hopf_points(system: ScaledSystem, a: Examined, b: Examined) -> Iterator[Examined]:
    arc = Arc(system, a.point, b.point)

    def root_at(t: float) -> Solve | None:
        root = {0.0: a.point.root, 1.0: b.point.root}.get(t) or arc.root(t)
        return root if root.converged else None

    for hopf in hopf_points(system.problem, root_at, a.spectrum, b.spectrum):
        point = Point(hopf.root or a.point.root, arc.slope(hopf.t), "hopf", hopf.multiplicity)
        yield _with_criticality(
            system, Examined(point, hopf.spectrum, hopf.frequency, hopf.located)
        )


def _with_criticality(system: ScaledSystem, item: Examined) -> Examined:
    if item.point.kernel > 1 or not item.located:
        return item
    found = criticality(system, item.point.root, item.spectrum, item.frequency)
    return replace(item, criticality=found)
