"""Leaving a branch point along each of the other curves through it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from math import sqrt

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.branches.arclength import Arc, Linearised, Point, correct, linearised
from replicate.branches.crossings import BranchPoint
from replicate.branches.linearisation import Linearisation
from replicate.branches.scaled import Metric, ScaledSystem

RADIUS = 0.02
"""The arclength from a branch point at which the other curves are first sought."""

SLANT = 1e-2
"""A curve with less slope in mu at the point, beside its slope at the radius, is a pitchfork's."""


@dataclass(frozen=True, eq=False)
class Crossing:
    """Another curve: a root on it, one beyond the branch point, and its tangent at that point."""

    ahead: Point
    behind: Point | None
    tangent: Vector
    """Its last entry is zero if the curve turns there."""


def other_curves(system: ScaledSystem, point: BranchPoint) -> list[Crossing]:
    """Shoot across the curve in directions of the kernel, until many in a row bring nothing new.

    This solves the bifurcation equation without its coefficients, so its degree does not matter.
    A cubic one has up to 3^k roots, which sets the number of shots.
    """
    centre = np.append(point.root.u, point.root.mu)
    metric, k = Metric(system, centre), len(point.kernel)
    radius = min(RADIUS, 0.3 * sqrt(point.clearance))
    misses = 0
    found: list[Crossing] = []
    headings: list[Vector] = []
    for aim in _aims(k, headings):
        if misses >= max(2, min(2 * 3**k, 200) * (k > 1)) or (k == 1 and found):
            break
        misses += 1
        if not (ahead := _shoot(system, centre, aim @ point.kernel, radius, point.kernel)):
            continue
        offset = point.kernel @ metric.weigh(ahead.z - centre)
        heading = offset / np.linalg.norm(offset)
        if not any(abs(heading @ other) > 0.995 for other in headings):
            headings.append(heading)
            misses *= ahead.on_continuum
            found.append(_crossing(system, centre, ahead, point.kernel))
    return found


def _aims(k: int, headings: Sequence[Vector]) -> Iterator[Vector]:
    """Unit vectors, each as far as can be from those before it and from the known headings."""
    candidates = np.random.default_rng(0).standard_normal((200 * k, k))
    candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
    crowding = np.zeros(len(candidates))
    for turn in count():
        for known in headings[-1:]:
            crowding = np.maximum(crowding, np.abs(candidates @ known))
        yield (aim := candidates[crowding.argmin()]) * (-1) ** turn
        crowding = np.maximum(crowding, np.abs(candidates @ aim))


def _crossing(system: ScaledSystem, centre: Vector, ahead: Point, kernel: Matrix) -> Crossing:
    """Add the other side. If the curve turns, come nearer until it is clear where."""
    metric = Metric(system, centre)
    tangent: Vector
    offset = (kernel @ metric.weigh(ahead.z - centre)) @ kernel
    direction, radius = metric.normalised(offset), metric.norm(offset)
    for _ in range(4):
        outward = metric.normalised(ahead.tangent)
        behind = None if ahead.on_continuum else _shoot(system, centre, -direction, radius, kernel)
        if not behind:
            tangent = 2 * metric.normalised(ahead.z - centre) - outward
            turns = tangent[-1] * outward[-1] < 0.3 * outward[-1] ** 2
            break
        arc = Arc(system, behind.reversed(), ahead)
        tangent = metric.normalised(arc.slope(arc.nearest(centre)[0]))
        turns, radius = behind.tangent[-1] * ahead.tangent[-1] > 0, radius / 4
        if not turns or abs(tangent[-1]) < SLANT * abs(outward[-1]):
            break
        ahead = _shoot(system, centre, direction, radius, kernel) or ahead
    return Crossing(ahead, behind, np.append(tangent[:-1], 0.0 if turns else tangent[-1]))


def _shoot(
    system: ScaledSystem, centre: Vector, direction: Vector, radius: float, kernel: Matrix
) -> Point | None:
    """A root on a plane that the traced curve does not meet; if possible, within the interval."""
    normal, found = Metric(system, centre).weigh(direction), None
    for distance in radius / 4.0 ** np.arange(5):
        if new := _newton(system, centre + distance * direction, normal, distance, kernel):
            found = new.point if normal @ new.point.tangent > 0 else new.point.reversed()
            if system.covers(found.mu):
                break
        elif len(kernel) > 1:  # Most likely the aim was poor, and not the radius.
            break
    return found


def _newton(
    system: ScaledSystem, z: Vector, normal: Vector, distance: float, kernel: Matrix
) -> Linearised | None:
    """The first step keeps its aim: until mu is about right, it would turn the wrong way."""
    metric, start = Metric(system, z), z
    for iteration in range(12):
        try:
            linear = Linearisation(system, z[:-1].copy(), z[-1])
        except np.linalg.LinAlgError:
            return None
        step = -linear.bordered(normal)(system.residual(linear.u, linear.mu), 0.0)
        length = metric.norm(step)
        if length < 1e-3 * distance:
            return linearised(system, correct(linear, z, normal, distance), z - start)
        z = z + step - (iteration == 0) * (kernel @ metric.weigh(step)) @ kernel
        if not metric.norm(z - start) < 30 * distance:
            return None
    return None
