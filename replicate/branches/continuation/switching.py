"""Leaving a branch point along each of the other curves through it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from math import sqrt

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.branches.continuation.arclength import Arc, Linearised, Point, linearised
from replicate.branches.continuation.crossings import BranchPoint
from replicate.branches.newton.broyden import correct
from replicate.branches.newton.iteration import Limits, nearby_root
from replicate.branches.systems.linearisation import Linearisation
from replicate.branches.systems.scaled import Metric, ScaledSystem

RADIUS = 0.02
"""The arclength from a branch point at which the other curves are first sought."""

CLEAR = 0.3
"""If another branch point is near, the radius is this share of the root of its distance. A curve
that leaves as a parabola then stays well short of it."""

CROSSING_SLOPE = 0.3
"""Seen from one side only, a curve turns if less than this share of its slope in mu is left."""

SLANT = 1e-2
"""A curve with less slope in mu at the point, beside its slope at the radius, is a pitchfork's."""

SAME_HEADING = 0.995
"""The cosine of the angle within which two shots have met the same curve."""
MOST_MISSES = 200
"""The shots in a row that may bring nothing new, however large the kernel."""
SHOT_STEPS = 11
"""The Newton steps of one shot. They need not shrink, since its aim is poor."""
HANDOVER = 1e-3
"""After a Newton step of this share of the radius, the last factors serve for the rest."""
FARTHEST = 30
"""A root more than so many radii from its guess has nothing to do with the branch point."""
CANDIDATES = 200
"""Aims are chosen among so many random directions for each dimension of the kernel."""
DISTANCES = 4.0 ** -np.arange(5)
"""Shares of the radius at which a shot is tried in turn, for a branch that bends away sooner."""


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
    metric = Metric(system, centre)
    dimension = len(point.kernel)
    radius = min(RADIUS, CLEAR * sqrt(point.clearance))
    found: list[Crossing] = []
    headings: list[Vector] = []
    spans: list[Matrix] = []  # Of each curve's heading and, on a continuum, of its whole circle.
    misses = 0
    for aim in _aims(dimension, headings):
        symmetries = min((len(span) - 1 for span in spans), default=0)
        if misses >= _patience(dimension - symmetries) or (dimension - symmetries == 1 and found):
            break
        misses += 1
        ahead = _shoot(system, centre, aim @ point.kernel, radius, point.kernel)
        if not ahead:
            continue
        offset = point.kernel @ metric.weigh(ahead.z - centre)
        heading = offset / np.linalg.norm(offset)
        if all(np.linalg.norm(span @ heading) <= SAME_HEADING for span in spans):
            headings.append(heading)
            spans.append(_orbit(system, metric, point, ahead, heading))
            if len(spans[-1]) > 1 or not ahead.on_continuum:
                misses = 0
            found.append(_crossing(system, centre, ahead, point.kernel))
    return found


def _patience(dimension: int) -> int:
    """A cubic bifurcation equation has up to 3^k roots, which sets the number of shots."""
    return min(2 * 3**dimension, MOST_MISSES) if dimension > 1 else 2


def _orbit(
    system: ScaledSystem, metric: Metric, point: BranchPoint, ahead: Point, heading: Vector
) -> Matrix:
    """The heading, and the directions in which the solution's continuum runs within the kernel."""
    rows = [heading]
    if ahead.kernel:
        for along in Linearisation(system, ahead.root.u, ahead.mu).kernel:
            row = point.kernel @ metric.weigh(metric.normalised(np.append(along, 0.0)))
            if np.linalg.norm(row) > SAME_HEADING:
                rows.append(row)
    return np.linalg.qr(np.transpose(rows))[0].T


def _aims(k: int, headings: Sequence[Vector]) -> Iterator[Vector]:
    """Unit vectors, each as far as can be from those before it and from the known headings."""
    candidates = np.random.default_rng(0).standard_normal((CANDIDATES * k, k))
    candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
    crowding = np.zeros(len(candidates))
    for turn in count():
        for known in headings[-1:]:
            crowding = np.maximum(crowding, np.abs(candidates @ known))
        aim = candidates[crowding.argmin()]
        yield aim * (-1) ** turn
        crowding = np.maximum(crowding, np.abs(candidates @ aim))


def _crossing(system: ScaledSystem, centre: Vector, ahead: Point, kernel: Matrix) -> Crossing:
    """Add the other side. If the curve turns, come nearer until it is clear where."""
    metric = Metric(system, centre)
    tangent: Vector
    offset = (kernel @ metric.weigh(ahead.z - centre)) @ kernel
    direction = metric.normalised(offset)
    radius = metric.norm(offset)
    for _ in range(4):
        outward = metric.normalised(ahead.tangent)
        behind = None if ahead.on_continuum else _shoot(system, centre, -direction, radius, kernel)
        if not behind:
            tangent = 2 * metric.normalised(ahead.z - centre) - outward
            turns = tangent[-1] * outward[-1] < CROSSING_SLOPE * outward[-1] ** 2
            break
        arc = Arc(system, behind.reversed(), ahead)
        tangent = metric.normalised(arc.slope(arc.nearest(centre)[0]))
        turns = behind.tangent[-1] * ahead.tangent[-1] > 0
        radius /= 4
        if not turns or abs(tangent[-1]) < SLANT * abs(outward[-1]):
            break
        ahead = _shoot(system, centre, direction, radius, kernel) or ahead
    return Crossing(ahead, behind, np.append(tangent[:-1], 0.0 if turns else tangent[-1]))


def _shoot(
    system: ScaledSystem, centre: Vector, direction: Vector, radius: float, kernel: Matrix
) -> Point | None:
    """A root on a plane that the traced curve does not meet; if possible, within the interval."""
    normal = Metric(system, centre).weigh(direction)
    found = None
    for distance in radius * DISTANCES:
        new = _root_on_plane(system, centre + distance * direction, normal, distance, kernel)
        if new:
            found = new.point if normal @ new.point.tangent > 0 else new.point.reversed()
            if system.covers(found.mu):
                break
        elif len(kernel) > 1:  # Most likely the aim was poor, and not the radius.
            break
    return found


def _root_on_plane(
    system: ScaledSystem, guess: Vector, normal: Vector, distance: float, kernel: Matrix
) -> Linearised | None:
    """The root near the guess, on the plane through it that has this normal."""
    metric = Metric(system, guess)

    def step_at(z: Vector) -> tuple[Vector, Linearisation]:
        linear = Linearisation(system, z[:-1].copy(), z[-1])
        return -linear.bordered(normal)(system.residual(linear.u, linear.mu), 0.0), linear

    try:
        step, _ = step_at(guess)
    except np.linalg.LinAlgError:
        return None
    # The first step keeps its aim: until mu is about right, it would turn the wrong way.
    aimed = guess + step - (kernel @ metric.weigh(step)) @ kernel
    limits = Limits(SHOT_STEPS, accuracy=HANDOVER * distance, reach=FARTHEST * distance)
    if not metric.norm(aimed - guess) < limits.reach:
        return None
    found = nearby_root(step_at, aimed, metric.norm, limits)
    if found is None:
        return None
    z, linear = found
    return linearised(system, correct(linear, z, normal, distance), z - guess)
