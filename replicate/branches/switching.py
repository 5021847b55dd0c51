"""Leaving a branch point along each of the other curves through it."""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt

import numpy as np

from replicate.arrays import Vector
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
    """
    centre = np.append(point.root.u, point.root.mu)
    metric, k = Metric(system, centre), len(point.kernel)
    radius = min(RADIUS, 0.3 * sqrt(point.clearance))
    candidates = np.random.default_rng(0).standard_normal((500, k))
    candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
    crowding, misses = np.zeros(len(candidates)), 0
    found: list[Crossing] = []
    headings: list[Vector] = []
    while misses < max(2, min(6 * k * (k - 1), 120)) and not (k == 1 and found):
        aim = candidates[crowding.argmin()] * (-1) ** misses
        crowding, misses = np.maximum(crowding, np.abs(candidates @ aim)), misses + 1
        if not (ahead := _shoot(system, centre, aim @ point.kernel, radius)):
            continue
        heading = metric.normalised(ahead.z - centre)
        if any(abs(metric.weigh(heading) @ other) > 0.995 for other in headings):
            continue
        headings.append(heading)
        misses *= ahead.on_continuum
        aim = point.kernel @ metric.weigh(ahead.z - centre)
        found.append(_crossing(system, centre, ahead, aim @ point.kernel))
    return found


def _crossing(system: ScaledSystem, centre: Vector, ahead: Point, offset: Vector) -> Crossing:
    """Add the other side. If the curve turns, come nearer until it is clear where."""
    metric = Metric(system, centre)
    tangent: Vector
    direction, radius = metric.normalised(offset), metric.norm(offset)
    for _ in range(4):
        outward = metric.normalised(ahead.tangent)
        behind = None if ahead.on_continuum else _shoot(system, centre, -direction, radius)
        if not behind:
            tangent = 2 * metric.normalised(ahead.z - centre) - outward
            turns = tangent[-1] * outward[-1] < 0.3 * outward[-1] ** 2
            break
        arc = Arc(system, behind.reversed(), ahead)
        tangent = metric.normalised(arc.slope(arc.nearest(centre)[0]))
        turns, radius = behind.tangent[-1] * ahead.tangent[-1] > 0, radius / 4
        if not turns or abs(tangent[-1]) < SLANT * abs(outward[-1]):
            break
        ahead = _shoot(system, centre, direction, radius) or ahead
    return Crossing(ahead, behind, np.append(tangent[:-1], 0.0 if turns else tangent[-1]))


def _shoot(system: ScaledSystem, centre: Vector, direction: Vector, radius: float) -> Point | None:
    """A root on a plane that the traced curve does not meet; if possible, within the interval."""
    normal, found = Metric(system, centre).weigh(direction), None
    for distance in radius / 4.0 ** np.arange(5):
        if new := _newton(system, centre + distance * direction, normal, distance):
            found = new.point if normal @ new.point.tangent > 0 else new.point.reversed()
            if system.covers(found.mu):
                break
    return found


def _newton(system: ScaledSystem, z: Vector, normal: Vector, distance: float) -> Linearised | None:
    metric, start = Metric(system, z), z
    for _ in range(12):
        try:
            linear = Linearisation(system, z[:-1].copy(), z[-1])
        except np.linalg.LinAlgError:
            return None
        step = -linear.bordered(normal)(system.residual(linear.u, linear.mu), 0.0)
        length = metric.norm(step)
        if length < 1e-3 * distance:
            return linearised(system, correct(linear, z, normal, distance), z - start)
        z = z + step
        if not metric.norm(z - start) < 30 * distance:
            return None
    return None
