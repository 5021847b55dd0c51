"""The stability of every point of a branch, and the Hopf points between them."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from replicate.branches.continuation.arclength import Arc, Point
from replicate.branches.continuation.curves import Branch
from replicate.branches.stability.criticality import criticality
from replicate.branches.stability.growth import Spectrum, hopf_points, spectrum_at
from replicate.branches.systems.interface import Solve
from replicate.branches.systems.scaled import ScaledSystem
from replicate.linalg.eigen.pairing import Sample, may_cross_and_return

NARROWEST_WINDOW = 1e-4
"""In arclength. A pair that is across the axis for a shorter part of a curve may go unseen."""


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
    is_added: bool = False
    """True for a Hopf point, and for any other that the traced branch lacks."""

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
        points = _with_windows(system, points)
        rest = [item for a, b in pairwise(points) for item in (*_hopf_points(system, a, b), b)]
    return [points[0], *rest]


def _with_windows(system: ScaledSystem, points: list[Examined]) -> list[Examined]:
    """Halve each arc on which a pair may cross the axis and return, until that is settled."""
    points = list(points)
    lengths = [Arc(system, a.point, b.point).length for a, b in pairwise(points)]
    places = accumulate(lengths, initial=0.0)
    samples = [Sample(t, item.spectrum) for t, item in zip(places, points, strict=True)]
    k = 0
    while k + 1 < len(points):
        length = samples[k + 1].t - samples[k].t
        may_hide = length > NARROWEST_WINDOW and may_cross_and_return(samples, k)
        middle = _middle(system, points[k], points[k + 1]) if may_hide else None
        if middle:
            points.insert(k + 1, middle)
            samples.insert(k + 1, Sample(samples[k].t + length / 2, middle.spectrum))
        else:
            k += 1
    return points


def _middle(system: ScaledSystem, a: Examined, b: Examined) -> Examined | None:
    arc = Arc(system, a.point, b.point)
    root = arc.root(1 / 2)
    if not root.converged:
        return None
    kernel = max((end.point.kernel for end in (a, b) if end.point.on_continuum), default=0)
    point = Point(root, arc.slope(1 / 2), kernel=kernel)
    return Examined(point, spectrum_at(system.problem, root.u, root.mu, a.spectrum), is_added=True)


def _hopf_points(system: ScaledSystem, a: Examined, b: Examined) -> Iterator[Examined]:
    arc = Arc(system, a.point, b.point)

    def root_at(t: float) -> Solve | None:
        root = {0.0: a.point.root, 1.0: b.point.root}.get(t) or arc.root(t)
        return root if root.converged else None

    for hopf in hopf_points(system.problem, root_at, a.spectrum, b.spectrum):
        point = Point(hopf.root or a.point.root, arc.slope(hopf.t), "hopf", hopf.multiplicity)
        item = Examined(point, hopf.spectrum, hopf.frequency, hopf.located, is_added=True)
        yield _with_criticality(system, item)


def _with_criticality(system: ScaledSystem, item: Examined) -> Examined:
    if item.point.kernel > 1 or not item.located:
        return item
    found = criticality(system, item.point.root, item.spectrum, item.frequency)
    return replace(item, criticality=found)
