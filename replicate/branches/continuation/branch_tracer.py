"""Tracing steady states, with every fold, branch point and kink on the way."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from math import inf
from typing import Self

import numpy as np

from replicate.arrays import Vector
from replicate.branches.continuation.approach import PASSING_STEP, Approach
from replicate.branches.continuation.arclength import Arc, Linearised, Point, linearised
from replicate.branches.continuation.crossings import Crossings, crossings, is_seen_from
from replicate.branches.continuation.ends import (
    FLAT,
    LEAVING,
    NEARLY_FLAT,
    has_escaped,
    is_escaping,
    up_to_the_border,
)
from replicate.branches.continuation.long_steps import LONGEST_STEP, hides_nothing, longest_step
from replicate.branches.continuation.special_points import SHORT_ARC, Trace, resolve
from replicate.branches.continuation.stepping import Guess, Stepper
from replicate.branches.continuation.strides import stride
from replicate.branches.continuation.tracer import SLOW_CORRECTOR, Tracer
from replicate.branches.newton.broyden import correct
from replicate.branches.systems.interface import NOT_FINITE, STALLED, Solve
from replicate.branches.systems.kinks import has_kink
from replicate.branches.systems.linearisation import Linearisation
from replicate.branches.systems.scaled import Metric, ScaledSystem

ESCAPING_STEP = 0.4
"""In the arclength of `Metric`. Towards infinity, usual steps would take 25 for a decade of u."""
SHORTEST_STEP = 1e-9
"""Where a step this short fails, the curve has a kink or an end."""

CORNER = 1e-6
"""The step by which a kink is passed."""
STRAIGHT_BACK = 1e-3
"""A tangent within this angle of the way that the curve came does not lead beyond the kink."""

SHARPEST_TURN = 0.02
"""One minus the cosine of the largest angle between a step and a tangent: about 11 degrees."""
MOST_REFUSALS = 3
"""So often in a row a step is shortened because it may have ended on a special point."""
MOST_POINTS = 600
"""Of one curve in one direction."""
REFUSED = 0.6
"""The share of a refused step that is tried next. Halves would meet the same round values again."""
ON_CROSSING = 0.05
"""A step ends on a crossing if one is within this share of a short arc from its end."""
AT_EDGE = SHORT_ARC / 100
"""If a step this short ends on a singular point at the edge of the interval, so does the curve."""

NEAR_HOME = 0.02
"""An arc whose cubic is within this share of its length from the start may pass through it."""
SAME_WAY = 0.9
"""The cosine of the angle within which it must run in the start's direction."""
AT_HOME = 1e-3
"""It does pass through the start if the curve itself is within this share of its length."""
PAST_KINK = 10 * SHORTEST_STEP
"""This far ahead, the Jacobian is that of the far side of a kink that stopped the shortest step."""
CORNER_REACH = CORNER / 10
"""How far the corrector may move there. The curve is straight on so short a step."""
SHORT_RETREAT = 20
"""A short step onto a new kernel is tried again so many times shorter than another refused one."""
RECENT = 8
"""A branch point that returns to a continuum is sought among so many of the last points."""


@dataclass(eq=False, kw_only=True)
class BranchTracer(Tracer[ScaledSystem, Linearisation]):
    """Follows a curve to the edge of the interval, or until it comes round to `home`."""

    start: Point
    home: Point
    found: Trace = field(default_factory=Trace)
    approach: Approach = field(default_factory=Approach)
    refusals: int = 0
    has_met_kink: bool = False
    """From then on each step is first tried as a stride."""

    @classmethod
    def leaving(cls, start: Linearised, home: Point, step: float = LONGEST_STEP / 4) -> Self:
        stepper = Stepper(step, SHARPEST_TURN)
        first = start.point
        return cls(start=first, home=home, last=first, linear=start.linear, stepper=stepper)

    def factorise(
        self, system: ScaledSystem, heading: Vector, u: Vector, mu: float
    ) -> Linearisation:
        return Linearisation(system, u, mu)

    def _try_step(
        self, system: ScaledSystem, last: Linearised, guess: Guess, heading: Vector
    ) -> None:
        length = self.stepper.length
        if self.has_met_kink:
            if self._try_stride(last, guess):
                return
            if has_kink(system, last.point.z, guess.z):
                self._halve(last, Solve(guess.z[-1], guess.z[:-1], STALLED))
                return
        super()._try_step(system, last, guess, heading)
        is_slowed = self.stepper.length <= length and self.stepper.length < SHORT_ARC
        if is_slowed and not (self.has_met_kink or self.stopped):
            self.has_met_kink = has_kink(system, last.point.z, guess.z)

    def _try_stride(self, last: Linearised, guess: Guess) -> bool:
        taken = stride(last, guess, self.stepper)
        if taken is None:
            return False
        arc, new = taken
        if self.found.points and _passes(arc, self.home):
            return False
        self._accept(arc, new, Trace([new.point]), Crossings([], inf))
        self.stepper.took(arc)
        self.stepper.bend = 0.0  # That of a corner says nothing of the next step.
        self.stepper.length = min(self.stepper.length, LONGEST_STEP)
        return True

    def _judge(
        self, last: Linearised, new: Linearised | None, root: Solve, heading: Vector
    ) -> None:
        system = last.linear.system
        changes_kernel = new is not None and new.point.kernel != last.point.kernel
        if (new is None or changes_kernel) and self._gives_out(system):
            return
        if changes_kernel and self.approach.is_overdue and self.stepper.length < PASSING_STEP:
            self._pass_degenerate(root.mu)
        elif changes_kernel and self.refusals < MOST_REFUSALS:
            self._step_back_from_singular(system, Point(root, heading))
        elif new is None or not self._try_arc(last, new, root.iterations):
            self._halve(last, root)

    def _halve(self, last: Linearised, failed: Solve) -> None:
        self.found.closed = False
        self.stepper.length /= 2
        if self.stepper.length < SHORTEST_STEP:
            self._pass_obstacle(last, failed)

    def _gives_out(self, system: ScaledSystem) -> bool:
        """End a curve that is on its way to infinity, once round-off has the better of it."""
        if self.stepper.length < SHORT_ARC and is_escaping(system, self.found.points, NEARLY_FLAT):
            self._escape(system)
        return self.stopped

    def _escape(self, system: ScaledSystem) -> None:
        """End the curve where it became flat. Beyond that its mu is mostly round-off."""
        points = self.found.points
        last = points[-1].mu
        while len(points) > 1 and abs(points[-2].mu - last) < FLAT * system.extent(last):
            points.pop()
        self.found.near_misses = [k for k in self.found.near_misses if k < len(points)]
        self.found.escapes = self.stopped = True

    def _pass_degenerate(self, mu: float) -> None:
        """Step over a singular point that shorter steps would only take for a continuum."""
        self.found.degenerate.append(mu)
        self.approach = replace(self.approach, is_overdue=False)
        self.stepper.length = PASSING_STEP

    def _step_back_from_singular(self, system: ScaledSystem, point: Point) -> None:
        """A new kernel most likely marks a special point, and no start or end of a continuum."""
        step = self.stepper.length
        if point.mu in system.interval and step < AT_EDGE:
            self.found.points.append(point)
            self.stopped = True
        self._refuse(step if step > SHORT_ARC else step / SHORT_RETREAT)

    def _try_arc(self, last: Linearised, new: Linearised, iterations: int) -> bool:
        """Accept the step, or refuse it for its end. False if it is too long to be understood."""
        system = last.linear.system
        arc = Arc(system, last.point, new.point)
        if not self.stepper.allows(arc):
            return False
        was_leaving = is_escaping(system, self.found.points, LEAVING)
        if not (was_leaving or hides_nothing(arc, last, new)):
            return False
        if self.found.points and _passes(arc, self.home):
            home = linearised(system, self.home.root, self.home.tangent)
            if home is None:
                return False
            new = home
            arc = Arc(system, last.point, new.point)
            self.found.closed = True

        seen = crossings(arc, last, new)
        if seen is None:
            return False
        if seen.within and arc.has_kink:  # A jump of J can look like a crossing.
            self.has_met_kink = True
            return False
        if not self.found.points and _may_hide_a_pair(arc, last, seen):
            return False
        if self.refusals < MOST_REFUSALS and _ends_on_a_crossing(arc, seen):
            self._refuse(self.stepper.length)
            return True
        resolved = resolve(arc, last, new, seen)
        if resolved is None:
            return False
        self._accept(arc, new, resolved, seen)
        self._choose_next_step(arc, seen, iterations)
        return True

    def _choose_next_step(self, arc: Arc, seen: Crossings, iterations: int) -> None:
        self.stepper.took(arc, may_double=iterations < SLOW_CORRECTOR)
        is_leaving = is_escaping(arc.system, self.found.points, LEAVING)
        longest = ESCAPING_STEP if is_leaving else longest_step(arc, seen.ahead)
        self.stepper.length = min(self.stepper.length, longest, self.approach.longest_step)

    def _refuse(self, step: float) -> None:
        self.stepper.length = REFUSED * step
        self.refusals += 1
        self.found.closed = False

    def _accept(self, arc: Arc, new: Linearised, resolved: Trace, seen: Crossings) -> None:
        found = self.found
        if self.approach.recedes(seen) and len(resolved.points) == 1:
            found.near_misses.append(len(found.points) - 1)
        self.approach = self.approach.after(arc.length, seen)
        if self.approach.is_crowded:
            found.degenerate.append(new.point.mu)
        admitted = up_to_the_border(arc.system, self.last, resolved.points)
        if admitted is not None:
            resolved.points = admitted
            found.closed = False
        found.join(resolved)
        self.stopped = admitted is not None or found.closed or self._has_ended(arc.system)
        self.last = new.point
        self.linear = new.linear
        self.refusals = 0

    def _has_ended(self, system: ScaledSystem) -> bool:
        """Whether to leave the curve here, inside the interval."""
        found = self.found
        last = found.points[-1]
        for k, point in list(enumerate(found.points))[-RECENT:]:
            if last.on_continuum and point in found.branch_points and not point.tangent[-1]:
                del found.points[k + 1 :]  # Beyond lies the same continuum again.
                return True
        if has_escaped(system, found.points):
            self._escape(system)
        elif len(found.points) >= MOST_POINTS:
            found.cut_short = f"it was cut off after {MOST_POINTS} points, at mu = {last.mu:.6g}"
        return found.escapes or bool(found.cut_short)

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
        self.stepper = Stepper(SHORT_ARC, SHARPEST_TURN)


def _round_a_corner(last: Linearised) -> Linearised | None:
    """The curve just beyond a kink of G, such as `abs` or `max` makes."""
    system = last.linear.system
    metric = Metric(system, last.point.z)
    beyond = last.point.z + PAST_KINK * metric.normalised(last.point.tangent)
    try:
        linear = Linearisation(system, beyond[:-1], beyond[-1], last.point.on_continuum)
    except np.linalg.LinAlgError:
        return None
    for tangent in np.outer([1, -1], metric.normalised(linear.tangent)):
        guess = last.point.z + CORNER * tangent
        root = correct(linear, guess, metric.weigh(tangent), CORNER_REACH)
        is_onward = metric.norm(tangent + metric.normalised(last.point.tangent)) > STRAIGHT_BACK
        if root.converged and root.iterations <= 2 and is_onward and system.covers(root.mu):
            return linearised(system, root, tangent)
    return None


def _may_hide_a_pair(arc: Arc, start: Linearised, seen: Crossings) -> bool:
    """No `Approach` has slowed a curve's first arc, so its start is asked for crossings ahead."""
    if seen.within:
        return False
    return is_seen_from(arc, start, arc.slope(0)) and not arc.has_kink


def _ends_on_a_crossing(arc: Arc, seen: Crossings) -> bool:
    """So near a branch point the tangent is poor, and the cubics on both sides with it."""
    distance = min([seen.ahead, *((1 - t) * arc.length for t in seen.within)])
    return (
        distance < ON_CROSSING * min(arc.length, SHORT_ARC) and arc.b.mu not in arc.system.interval
    )


def _passes(arc: Arc, point: Point) -> bool:
    """Whether the arc runs through a point, in its direction."""
    t, distance = arc.nearest(point.z)
    heading = arc.metric.weigh(arc.slope(t)) @ arc.metric.normalised(point.tangent) / arc.length
    if not (t > 0 and distance < NEAR_HOME * arc.length and heading > SAME_WAY):
        return False
    root = arc.root(t)
    miss = arc.metric.norm(np.append(root.u, root.mu) - point.z)
    return root.converged and miss < AT_HOME * arc.length


def _obstacle(system: ScaledSystem, failed: Solve, last: Point) -> str:
    if failed.converged and not np.isfinite(system.jacobian(failed.u, failed.mu).data).all():
        failed = replace(failed, failure=NOT_FINITE)
    if failed.failure == NOT_FINITE:
        return system.not_finite(failed.mu)
    return f"no step succeeds at mu = {last.mu:.6g}, where G may not be smooth"
