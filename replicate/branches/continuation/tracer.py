"""Pseudo-arclength continuation, with every fold and branch point on the way."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import pairwise
from math import inf

import numpy as np

from replicate.arrays import Vector
from replicate.branches.continuation.arclength import Arc, Linearised, Point, correct, linearised
from replicate.branches.continuation.crossings import BranchPoint, Crossings, crossings, locate
from replicate.branches.systems.interface import NOT_FINITE, Solve
from replicate.branches.systems.linearisation import Linearisation
from replicate.branches.systems.scaled import Metric, ScaledSystem

LONGEST_STEP = 0.1
"""In the arclength of `Metric`, as are the next two."""

SHORT_ARC = 0.01
"""The cubic over this length is exact to about 1e-10, so special points are read off it."""

SHORTEST_STEP = 1e-9

CORNER = 1e-6
"""The step by which a kink is passed."""

SHARPEST_TURN = 0.98
"""The cosine of the largest angle between a step and the tangent at either end."""

MOST_POINTS = 600
UNBOUNDED = 1e8
"""A curve is left once its solutions have grown by this factor."""


@dataclass
class Trace:
    """The points after a start, in order. Branch points have the kind `pitchfork` for now."""

    points: list[Point] = field(default_factory=list)
    branch_points: dict[Point, BranchPoint] = field(default_factory=dict)
    near_misses: list[int] = field(default_factory=list)
    """Places in `points` where A came close to singular, as it does beside a detached curve."""
    closed: bool = False
    cut_short: str = ""

    def join(self, other: Trace) -> None:
        self.points += other.points
        self.branch_points |= other.branch_points


@dataclass(eq=False)
class Tracer:
    """Follows a curve to the edge of the interval, or until it comes round to `home`."""

    start: Point
    home: Point
    last: Point
    linear: Linearisation | None
    """At `last`. It is dropped for a pause, and computed again."""
    bend: Vector
    step: float
    found: Trace = field(default_factory=Trace)
    ahead: float = inf
    """The arclength to the singular point in sight, as long as that comes nearer."""
    refusals: int = 0
    stopped: bool = False

    @classmethod
    def leaving(cls, start: Linearised, home: Point, step: float = LONGEST_STEP / 4) -> Tracer:
        return cls(start.point, home, start.point, start.linear, np.zeros_like(start.point.z), step)

    def is_done(self, system: ScaledSystem) -> bool:
        return self.stopped or self.last.mu == system.interval[bool(self.last.tangent[-1] > 0)]

    def linearise(self, system: ScaledSystem) -> Linearisation:
        self.linear = self.linear or Linearisation(system, self.last.root.u, self.last.mu)
        return self.linear

    def advance(self, system: ScaledSystem) -> None:
        """Try one step. If it is refused, the next is shorter."""
        last = Linearised(self.last, self.linearise(system))
        found = self.found
        step = self.step
        root, heading = _predict_and_correct(last, self.bend, step)
        new = linearised(system, root, heading) if system.covers(root.mu) else None
        if new and new.point.kernel != last.point.kernel and self.refusals < 3:
            # Most likely this is a special point, and no start or end of a continuum.
            if root.mu in system.interval and step < SHORT_ARC / 100:
                found.points.append(Point(root, heading))
                self.stopped = True
            self._refuse(step if step > SHORT_ARC else step / 20)
            return
        arc = new and Arc(system, last.point, new.point)
        bent = _straightness(arc) if arc else 0.0
        if new and arc and bent > SHARPEST_TURN and found.points and _passes(arc, self.home):
            new = linearised(system, self.home.root, self.home.tangent)
            arc = new and Arc(system, last.point, new.point)
            found.closed = True
        seen = crossings(arc, last, new) if new and arc and bent > SHARPEST_TURN else None
        if arc and seen and self.refusals < 3 and _ends_on_a_crossing(arc, seen):
            self._refuse(step)
        elif new and arc and seen and (resolved := _resolve(arc, last, new, seen)):
            self._accept(arc, new, resolved, seen.ahead)
            step *= 2.0 if bent > 0.9985 and root.iterations < 12 else 1.3 if bent > 0.995 else 1.0
            # Two crossings in one step could cancel, so slow down where one is in sight.
            self.step = min(step, LONGEST_STEP, max(1.5 * seen.ahead, SHORT_ARC / 2))
        else:
            self.step = step / 2
            found.closed = False
            if self.step < SHORTEST_STEP:
                self._pass_obstacle(last, root)

    def _refuse(self, step: float) -> None:
        self.step = 0.6 * step
        self.refusals = self.refusals + 1
        self.found.closed = False

    def _accept(self, arc: Arc, new: Linearised, resolved: Trace, ahead: float) -> None:
        found = self.found
        if self.ahead < min(ahead, LONGEST_STEP) and len(resolved.points) == 1:
            found.near_misses.append(len(found.points) - 1)
        self.ahead = ahead if ahead < self.ahead else inf
        found.join(resolved)
        reason = "" if found.closed else _limit(arc.system, self.start, found)
        found.cut_short = reason or ""
        self.stopped = reason is not None
        self.bend = (arc.slope(1) - arc.slope(0)) / arc.length**2
        self.last = new.point
        self.linear = new.linear
        self.refusals = 0

    def _pass_obstacle(self, last: Linearised, failed: Solve) -> None:
        """Go on beyond a kink, or give up."""
        points = self.found.points
        beyond = _round_a_corner(last)
        if not beyond or len(points) >= MOST_POINTS:
            self.found.cut_short = _obstacle(last.linear.system, failed, last.point)
            self.stopped = True
            return
        if beyond.point.tangent[-1] * last.point.tangent[-1] < 0 and points:
            points[-1] = replace(last.point, kind="fold", kernel=1)
        points.append(beyond.point)
        self.last = beyond.point
        self.linear = beyond.linear
        self.bend = 0 * self.bend
        self.step = SHORT_ARC


def _predict_and_correct(last: Linearised, bend: Vector, step: float) -> tuple[Solve, Vector]:
    system, point = last.linear.system, last.point
    metric = Metric(system, point.z)
    tangent = metric.normalised(point.tangent)
    guess = point.z + step * tangent + step**2 / 2 * bend
    if system.covers(guess[-1] + 0.05 * step * tangent[-1]):
        return correct(last.linear, guess, metric.weigh(tangent), step / 3), tangent
    edge = system.interval[bool(guess[-1] + 0.05 * step * tangent[-1] > system.interval[1])]
    step *= (edge - point.mu) / (guess[-1] - point.mu)
    guess = point.z + step * tangent + step**2 / 2 * bend
    guess[-1] = edge
    return correct(last.linear, guess, None, abs(step) / 3), tangent


def _round_a_corner(last: Linearised) -> Linearised | None:
    """The curve just beyond a kink of G, such as `abs` or `max` makes."""
    system = last.linear.system
    metric = Metric(last.linear.system, last.point.z)
    beyond = last.point.z + 10 * SHORTEST_STEP * metric.normalised(last.point.tangent)
    try:
        linear = Linearisation(system, beyond[:-1], beyond[-1], last.point.on_continuum)
    except np.linalg.LinAlgError:
        return None
    for tangent in np.outer([1, -1], metric.normalised(linear.tangent)):
        guess = last.point.z + CORNER * tangent
        root = correct(linear, guess, metric.weigh(tangent), CORNER / 10)
        is_onward = metric.norm(tangent + metric.normalised(last.point.tangent)) > 1e-3
        if root.converged and not root.iterations > 2 and is_onward and system.covers(root.mu):
            return linearised(system, root, tangent)
    return None


def _ends_on_a_crossing(arc: Arc, seen: Crossings) -> bool:
    """So near a branch point the tangent is poor, and the cubics on both sides with it."""
    distance = min([seen.ahead, *((1 - t) * arc.length for t in seen.within)])
    return distance < 0.05 * min(arc.length, SHORT_ARC) and arc.b.mu not in arc.system.interval


def _straightness(arc: Arc) -> float:
    chord = arc.metric.weigh(arc.b.z - arc.a.z) / arc.length**2
    return float(min(chord @ arc.slope(0), chord @ arc.slope(1))) if arc.length else 0.0


def _passes(arc: Arc, point: Point) -> bool:
    """Whether the arc runs through a point, in its direction."""
    t, distance = arc.nearest(point.z)
    heading = arc.metric.weigh(arc.slope(t)) @ arc.metric.normalised(point.tangent) / arc.length
    if not (t > 0 and distance < 0.02 * arc.length and heading > 0.9):
        return False
    root = arc.root(t)
    return (
        root.converged and arc.metric.norm(np.append(root.u, root.mu) - point.z) < 1e-3 * arc.length
    )


def _resolve(
    arc: Arc, a: Linearised, b: Linearised, seen: Crossings, depth: int = 0
) -> Trace | None:
    """The points of an arc after its first, with its special points. None if it is no one curve."""
    turns = arc.turns()
    events = sorted([*seen.within, *turns])
    if not events:
        return Trace([b.point])
    if arc.length <= SHORT_ARC and len(turns) < 2:
        return _special_points(arc, b, seen.within, turns)
    margin = min(0.4 * SHORT_ARC / arc.length, 0.25)
    places = [
        t for t in (events[0] - margin, events[0] + margin) if margin / 4 < t < 1 - margin / 4
    ]
    inner = [linearised(arc.system, arc.root(t, a.linear), arc.slope(t)) for t in places]
    if depth > 20 or not inner:
        return None
    found = Trace()
    ends = [a, *inner, b]
    for first, second in pairwise(ends):
        if not (first and second):
            return None
        part = Arc(arc.system, first.point, second.point)
        within = crossings(part, first, second)
        if not (within and (resolved := _resolve(part, first, second, within, depth + 1))):
            return None
        found.join(resolved)
    return found


def _special_points(
    arc: Arc, b: Linearised, within: list[float], turns: list[float]
) -> Trace | None:
    found = Trace()
    places: dict[float, Point] = {}
    for guess in within:
        at_turn = (
            locate(arc, b, turns[0], turn=True) if turns and abs(turns[0] - guess) < 0.2 else None
        )
        located = at_turn or locate(arc, b, guess)
        if not located:
            return None
        t, _ = arc.nearest(np.append(located.root.u, located.root.mu))
        if any(abs(t - other) < 1e-4 for other in places):
            continue
        tangent = located.tangent.copy()
        if at_turn:
            tangent[-1] = 0.0
            turns = []
        places[t] = Point(located.root, tangent, "pitchfork", len(located.kernel) + b.point.kernel)
        found.branch_points[places[t]] = located
    for t in turns:
        root = arc.root(t, b.linear)
        if not root.converged:
            return None
        places[t] = Point(root, np.append(arc.slope(t)[:-1], 0.0), "fold", 1 + b.point.kernel)
    found.points = [*(places[t] for t in sorted(places)), b.point]
    return found


def _limit(system: ScaledSystem, start: Point, found: Trace) -> str | None:
    """Why a curve is left here, if it is: nothing for a natural end."""
    last = found.points[-1]
    for k, point in list(enumerate(found.points))[-8:]:
        if last.on_continuum and point in found.branch_points and not point.tangent[-1]:
            del found.points[k + 1 :]  # Beyond lies the same continuum again.
            return ""
    if system.norm(last.root.u) > UNBOUNDED * system.magnitude(start.root.u):
        return f"its solutions grow without bound near mu = {last.mu:.6g}"
    if len(found.points) >= MOST_POINTS:
        return f"it was cut off after {MOST_POINTS} points, at mu = {last.mu:.6g}"
    return None


def _obstacle(system: ScaledSystem, failed: Solve, last: Point) -> str:
    if failed.converged and not np.isfinite(system.jacobian(failed.u, failed.mu).data).all():
        failed = replace(failed, failure=NOT_FINITE)
    if failed.failure == NOT_FINITE:
        return system.not_finite(failed.mu)
    return f"no step succeeds at mu = {last.mu:.6g}, where G may not be smooth"
