"""The search for every branch of a problem over an interval of mu."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from replicate.arrays import Vector
from replicate.branches.admissible import admits
from replicate.branches.continuation.approach import degenerate_warning, is_too_close
from replicate.branches.continuation.arclength import Linearised, Point, linearised
from replicate.branches.continuation.branch_tracer import BranchTracer
from replicate.branches.continuation.crossings import BranchPoint
from replicate.branches.continuation.curves import interpolated, lies_on, split
from replicate.branches.continuation.normal_form import unexplained_guesses
from replicate.branches.continuation.special_points import Trace
from replicate.branches.continuation.switching import Crossing, other_curves
from replicate.branches.newton.damped import FROM_NEARBY, damped_newton
from replicate.branches.newton.rescue import first_root, in_rescue_order
from replicate.branches.search.copies import copies_warning, period_to
from replicate.branches.search.distant import (
    MOST_STEPS,
    deflate,
    patience,
    soft_mode_guesses,
    starting_guess,
)
from replicate.branches.search.progress import GrowingCurve, Progress
from replicate.branches.search.scan import has_one_free_unknown, scanned_guesses
from replicate.branches.systems.interface import CONVERGED, NOT_FINITE, Solve
from replicate.branches.systems.scaled import Metric, ScaledSystem
from replicate.linalg.lu.factorisation import counting

MOST_POINTS = 1200
"""For each unit of effort. Some problems have more branches than anyone could want."""

SEED_STEPS = 30
"""A solution of a neighbouring slice that needs more Newton steps has no counterpart here."""
GOLDEN = 0.618034
"""The multiples of the golden ratio spread most evenly modulo one."""
ASIDE = 1e-3
"""A step of this share of the range leaves a special point, and stays on a continuum."""
NEAR_MISS_OFFSETS = (0, 2, -2, 4, -4, 7, -7)
"""A detached curve begins some way from a near miss, so these neighbouring points are tried."""
BEYOND = 3e-3
"""How far past a turn, relative to the range, a curve through it is sought."""
JUST_BEYOND = BEYOND / 100
"""Failing that, it is sought this near, in case it bends away."""
BEYOND_STEPS = 6
"""Newton's method has so many steps to find that curve. Mostly there is none, and it wanders."""
BESIDE_STEPS = 10
"""Deflation has so many from a guess of the normal form, which is good or else useless."""
AIMED_STEPS = 12
"""It has so many from a guess along the softest mode, for the same reason."""
BRANCHES_PER_PATIENCE = 4
"""Every so many known branches earn the random search its patience once more."""
CHEAP_PATIENCE = 300
"""But only a problem whose steps are so cheap that it has more patience than this can afford it."""
SCANS = 28
"""With one free unknown, so many scans in a row may find nothing new, for each unit of effort."""
SCANS_AT_AN_END = 8
"""One in so many is at an end of the range."""


class BranchSearch:
    """A search, one short job at a time. Pauses between the jobs do not change what it finds."""

    def __init__(self, system: ScaledSystem, effort: float, progress: Progress) -> None:
        self.system = system
        self.effort = effort
        self.progress = progress
        self.found = progress.found
        system.log = progress.log
        with np.errstate(all="ignore"), counting():  # These were counted before the pause.
            if progress.curve:
                for tracer in progress.curve.tracers:
                    tracer.linearise(system)
        system.entries, system.exception = progress.remembered

    def advance(self) -> bool:
        """Do the most urgent job. Returns whether there was one."""
        with np.errstate(all="ignore"):
            if self.progress.curve:
                self._trace(self.progress.curve)
                return True
            job = self._next_job()
            if job is None or self._is_full():
                return False
            self.system.forget()
            job()
        return True

    def pause(self) -> Progress:
        """The progress as plain data, without any factors."""
        curve = self.progress.curve
        if curve:
            for tracer in filter(None, (curve.ahead, curve.behind)):
                tracer.linear = None
        self.progress.remembered = self.system.entries, self.system.exception
        return self.progress

    def _next_job(self) -> Callable[[], object] | None:
        """Known curves lead to others most surely, then the problem's guess, then deflation."""
        now = self.progress
        if now.crossings:
            return partial(self._switch, *now.crossings.pop(0))
        if now.turns:
            return partial(self._look_beyond, now.turns.pop(0))
        if now.near_misses and (self.effort or now.detached):
            return partial(self._look_beside, now.near_misses.pop(0))
        if now.given:
            return partial(self._follow, now.given.pop(0))
        if now.seeds:
            u, mu = now.seeds.pop(0)
            return lambda: self._follow(damped_newton(self.system, mu, u, SEED_STEPS))
        if now.starts:
            return partial(self._start, self.system.axis.value(now.starts.pop(0)))
        if now.failures:
            return self._rescue
        if not self.effort:
            return None
        if now.guesses:
            return partial(self._deflate, *now.guesses.pop(0), limit=AIMED_STEPS)
        if has_one_free_unknown(self.system.problem):
            return self._scan if now.work_without_news < SCANS * self.effort else None
        if now.ends_tried < 2 * len(self.found.branches):
            return self._look_along_soft_mode
        is_patient = now.work_without_news <= patience(self.system) * self.effort * self._crowding()
        return self._look_afar if is_patient else None

    def _start(self, mu: float) -> None:
        """Solve from the guess, unless a branch has come here."""
        if not self._known(mu):
            root = damped_newton(self.system, mu, self.system.guess(mu))
            self._follow(root)
            if not root.converged:
                self.progress.failures.append(root)

    def _rescue(self) -> None:
        """While there is no branch, try harder where the guess failed. Then say why it failed."""
        system = self.system
        now = self.progress
        if not self.found.branches and now.rescues < len(now.failures):
            values = in_rescue_order(system, (failure.mu for failure in now.failures))
            self._follow(first_root(system, values[now.rescues]))
            now.rescues += 1
            return
        for failure in now.failures:
            at_once = failure.failure == NOT_FINITE and failure.iterations == 1
            if at_once and not self._known(failure.mu):
                self._warn(f"At the problem's guess, {system.not_finite(failure.mu)}.")
                break
        if not (self.found.branches or self.found.excluded):
            outcomes = ", ".join(dict.fromkeys(failure.failure for failure in now.failures))
            self._warn(f"Newton's method fails from the problem's guess ({outcomes}).")
        now.failures = []

    def _look_along_soft_mode(self) -> None:
        """Look along the softest mode at the next end of a branch."""
        now = self.progress
        branch, side = divmod(now.ends_tried, 2)
        end = self.found.branches[branch][-side]
        now.ends_tried += 1
        if not end.kernel:
            guesses = soft_mode_guesses(self.system, end.mu, end.root.u, self._known(end.mu))
            now.guesses += ((guess, end.mu) for guess in guesses)

    def _look_afar(self) -> None:
        """Deflate from a random guess.

        Every other attempt is at an end of the range, where most branches tend to be. The rest
        fill the range evenly, however many there come to be.
        """
        system = self.system
        now = self.progress
        turn, is_inside = divmod(now.random_attempts, 2)
        share = (turn + 1) * GOLDEN % 1 if is_inside else turn % 2
        mu = system.axis.value(share)
        before = system.work
        self._deflate(starting_guess(system, mu, self._known(mu), now.random), mu)
        now.random_attempts += 1
        now.work_without_news += system.work - before

    def _scan(self) -> None:
        """Look along the one free unknown, at a value of mu that fills the widest gap."""
        now = self.progress
        turn, place = divmod(now.random_attempts, SCANS_AT_AN_END)
        share = (now.random_attempts - turn) * GOLDEN % 1 if place else turn % 2
        mu = self.system.axis.value(share)
        guesses = scanned_guesses(self.system, mu, self._known(mu), now.random)
        now.guesses += ((guess, mu) for guess in guesses)
        self.found.attempts += 1
        now.random_attempts += 1
        now.work_without_news += 1

    def _deflate(self, guess: Vector, mu: float, limit: int = MOST_STEPS) -> None:
        self.found.attempts += 1
        self._follow(deflate(self.system, mu, guess, self._known(mu), limit))

    def _known(self, mu: float) -> list[Vector]:
        states = (interpolated(self.system, branch, mu) for branch in self.found.branches)
        return [u for u in states if u is not None]

    def _crowding(self) -> float:
        """Each known branch is a start of its own, so more of them earn more patience."""
        earned = 1 + len(self.found.branches) / BRANCHES_PER_PATIENCE
        affordable = max(1.0, patience(self.system) / CHEAP_PATIENCE)
        return min(earned, affordable)

    def _is_full(self) -> bool:
        limit = int(MOST_POINTS * max(self.effort, 1))
        full = sum(map(len, self.found.branches)) >= limit
        if full:
            self._warn(
                f"The search stopped at its limit of {limit} points, so branches are missing. "
                "Raise the effort, or narrow the range."
            )
        return full

    def _follow(self, root: Solve) -> bool:
        """Begin the curve through a root. Returns whether it is new."""
        system = self.system
        if root.converged and not admits(system, root.u, root.mu):
            self.found.excluded += 1
            return False
        upward = np.append(np.zeros_like(root.u), 1.0)
        start = linearised(system, root, upward)
        if start and start.point.kernel:
            # This is a continuum, or by bad luck a special point. A step aside tells which.
            inward = -1 if root.mu > system.axis.value(0.5) else 1
            mu = root.mu + inward * ASIDE * system.extent(root.mu)
            start = linearised(system, damped_newton(system, mu, root.u, FROM_NEARBY), upward)
        if not start or lies_on(system, self.found.branches, start.point):
            return False
        period = None if start.point.kernel else period_to(system, self.found.branches, root)
        if period is not None:
            self._warn(copies_warning(system, period))
            return False
        behind = BranchTracer.leaving(start.reversed(), home=start.point.reversed())
        ahead = BranchTracer.leaving(start, home=start.point)
        self.progress.curve = GrowingCurve(behind, [start.point], ahead)
        return True

    def _switch(self, centre: Point, crossing: Crossing) -> None:
        """Begin the curve on both sides of a branch point, unless it is known."""
        system = self.system
        sides = [
            side if self._is_wanted(side) else None for side in (crossing.ahead, crossing.behind)
        ]
        if any(side and lies_on(system, self.found.branches, side) for side in sides):
            return
        ahead, behind = (linearised(system, p.root, p.tangent) if p else None for p in sides)
        centre = replace(centre, tangent=crossing.tangent)
        middle = [centre]
        if behind:
            middle.insert(0, behind.point.reversed())
        if ahead:
            middle.append(ahead.point)

        def outward(side: Linearised | None, home: Point) -> BranchTracer | None:
            """Its first step is as long as the way from the branch point."""
            if side is None:
                return None
            distance = Metric(system, centre.z).norm(side.point.z - centre.z)
            return BranchTracer.leaving(side, home, distance) if distance else None

        forward = outward(ahead, home=middle[0] if behind else middle[-1])
        backward = outward(behind, home=middle[0].reversed())
        self.progress.curve = GrowingCurve(backward, middle, forward)

    def _is_wanted(self, point: Point | None) -> bool:
        if point is None or not self.system.covers(point.mu):
            return False
        return admits(self.system, point.root.u, point.mu)

    def _trace(self, curve: GrowingCurve) -> None:
        for tracer in curve.tracers:
            if not tracer.is_done(self.system):
                tracer.advance(self.system)
                return
        behind, ahead = (t.found if t else Trace() for t in (curve.behind, curve.ahead))
        self.progress.curve = None
        branches = split(self._joined(behind, curve.middle, ahead))
        if branches:
            self.found.branches += branches
            self.progress.work_without_news = 0

    def _joined(self, behind: Trace, middle: list[Point], ahead: Trace) -> list[Point]:
        """The points of a traced curve, with the special ones recorded."""
        named: dict[Point, Point] = {}
        for half in (ahead, behind):
            if half.cut_short:
                self._warn(f"A branch is incomplete: {half.cut_short}.")
            for mu in half.degenerate:
                self._warn(degenerate_warning(mu, self.system.extent(mu)))
            if half.escapes:
                self.found.escapes.append(half.points[-1].mu)
            for point in (point for point in half.points if point.kind):
                named[point] = self._special(point, half.branch_points.get(point))
            for k in half.near_misses:
                places = dict.fromkeys(k + offset for offset in NEAR_MISS_OFFSETS)
                within = (i for i in places if 0 <= i < len(half.points))
                self.progress.near_misses += (half.points[i] for i in within)
        curve = [named.get(point, point).reversed() for point in behind.points[::-1]]
        return [*curve, *middle, *(named.get(point, point) for point in ahead.points)]

    def _special(self, point: Point, located: BranchPoint | None) -> Point:
        """Record a special point, classify it if it is a branch point, and queue its curves."""
        metric = Metric(self.system, point.z)
        special = self.found.special
        same = next((p for p in special if metric.norm(p.z - point.z) < CONVERGED), None)
        # A curve that passes straight through a point sees more of it than one that turns there.
        if same and (not point.tangent[-1] or (same.tangent[-1] and same.kernel >= point.kernel)):
            return replace(same, tangent=point.tangent)
        if not point.tangent[-1]:
            self.progress.turns.append(point)
        elif located:
            curves = other_curves(self.system, located)
            if any(curve.tangent[-1] for curve in curves):
                point = replace(point, kind="transcritical")
            self.progress.crossings += ((point, curve) for curve in curves)
            if not curves:
                self._warn(
                    f"No other branch could be traced from the point at mu = {point.mu:.6g}. "
                    "Its solutions may form a continuum at that one value."
                )
        if same:
            special.remove(same)
        elif is_too_close(metric, point, self.found.branches):
            self._warn(degenerate_warning(point.mu, metric.extent))
        special.append(point)
        return point

    def _look_beyond(self, turn: Point) -> None:
        """Seek a curve that goes on where this one turns back, as in a pitchfork it does."""
        system = self.system
        shifts = BEYOND, -BEYOND, JUST_BEYOND, -JUST_BEYOND
        values = [turn.mu + shift * system.extent(turn.mu) for shift in shifts]
        if turn.kind == "fold":  # On the side of its two branches, Newton's method finds those.
            sides = filter(system.covers, values[:2])
            values = sorted(sides, key=lambda mu: len(self._known(mu)))[:1]
        for mu in filter(system.covers, values):
            if self._follow(damped_newton(system, mu, turn.root.u, BEYOND_STEPS)):
                return

    def _look_beside(self, point: Point) -> None:
        """Try the roots that the normal form predicts where a curve just misses a branch point."""
        if point.kernel or point.kind:
            return
        known = self._known(point.mu)
        mode = self.system.critical_mode(point.root.u, point.mu)
        others = [u for u in known if not self.system.same_root(u, point.root.u)]
        for guesses in unexplained_guesses(self.system, point.root, mode, others):
            if self._follow(deflate(self.system, point.mu, guesses[0], known, BESIDE_STEPS)):
                return

    def _warn(self, text: str) -> None:
        if text not in self.found.warnings:
            self.found.warnings.append(text)
