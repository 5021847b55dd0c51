"""The search for every branch of a problem over an interval of mu."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from replicate.arrays import Vector
from replicate.branches.arclength import Linearised, Point, linearised
from replicate.branches.branching import unexplained_guesses
from replicate.branches.crossings import BranchPoint
from replicate.branches.curves import Branch, interpolated, lies_on, split
from replicate.branches.damped import damped_newton, first_root
from replicate.branches.distant import deflate, patience, scouted_guesses, starting_guess
from replicate.branches.scaled import Metric, ScaledSystem
from replicate.branches.switching import Crossing, other_curves
from replicate.branches.system import NOT_FINITE, Solve
from replicate.branches.tracer import Trace, trace
from replicate.branches.units import SHARES

MOST_POINTS = 1200
"""For each unit of effort. Some problems have more branches than anyone could want."""

BEYOND = 3e-3
"""How far past a turn, relative to the range, a curve through it is sought."""


@dataclass
class Findings:
    """Branches, and what is known to be missing from them."""

    branches: list[Branch] = field(default_factory=list)
    special: list[Point] = field(default_factory=list)
    """Each fold and branch point once. They are points of the branches too."""
    warnings: list[str] = field(default_factory=list)
    attempts: int = 0
    """The deflated searches for distant branches."""
    artefacts: int = 0
    """Those of them that ended on an artefact of the mesh."""


class BranchSearch:
    """Traces the curve through each root that it is given, and every curve that meets those."""

    def __init__(self, system: ScaledSystem, effort: float = 1.0) -> None:
        self.system, self.effort, self.found = system, effort, Findings()
        self._waiting: deque[tuple[Point, Crossing]] = deque()
        self._scouted = 0
        self._turns: deque[Point] = deque()
        self._near_misses: deque[Point] = deque()

    def run(self) -> Findings:
        """Start from the problem's guess, and deflate until `patience` has found nothing new."""
        with np.errstate(all="ignore"):
            self._start()
            dice, last_success = np.random.default_rng(0), self.system.work
            for mu in self._values():
                if self._scout():
                    last_success = self.system.work
                spent = self.system.work - last_success
                if (
                    self._is_full()
                    or spent > patience(self.system) * self.effort * self._crowding()
                ):
                    break
                if self.add(self.look_at(mu, dice)):
                    last_success = self.system.work
        self.found.artefacts = self.system.artefacts
        return self.found

    def look_at(self, mu: float, dice: np.random.Generator) -> Solve:
        """One deflated search for a root that is on no known branch."""
        known = self._known(mu)
        self.found.attempts += 1
        return deflate(self.system, mu, starting_guess(self.system, mu, known, dice), known)

    def add(self, root: Solve) -> bool:
        """Trace all that can be reached from a root. Returns whether it was new."""
        with np.errstate(all="ignore"):
            if not self.add_curve(root):
                return False
            while (self._waiting or self._turns or self._near_misses) and not self._is_full():
                if self._waiting:
                    self._add_crossing(*self._waiting.popleft())
                elif self._turns:
                    self._look_beyond(self._turns.popleft())
                else:
                    self._look_beside(self._near_misses.popleft())
        return True

    def _start(self) -> None:
        """Solve from the guess wherever no branch has come, and keep the NaNs that prevent it."""
        system, failures = self.system, []
        for mu in map(system.value, SHARES):
            if not self._known(mu):
                self.add(root := damped_newton(system, mu, system.guess(mu), 200))
                failures += [] if root.converged else [root]
        for failure in failures:
            if not self.found.branches:
                self.add(first_root(system, failure.mu))
        for failure in failures:
            at_once = failure.failure == NOT_FINITE and failure.iterations == 1
            if at_once and not self._known(failure.mu):
                self._warn(f"At the problem's guess, {system.not_finite(failure.mu)}.")
                break
        if failures and not self.found.branches:
            outcomes = ", ".join(dict.fromkeys(failure.failure for failure in failures))
            self._warn(f"Newton's method fails from the problem's guess ({outcomes}).")

    def _scout(self) -> bool:
        """Look along the softest mode at both ends of each new branch. Returns if it tried any."""
        before = self._scouted
        while self._scouted < len(self.found.branches) and not self._is_full():
            branch, self._scouted = self.found.branches[self._scouted], self._scouted + 1
            for end in (end for end in (branch[0], branch[-1]) if not end.kernel):
                known = self._known(end.mu)
                for guess in scouted_guesses(self.system, end.mu, end.root.u, known):
                    self.found.attempts += 1
                    self.add(deflate(self.system, end.mu, guess, self._known(end.mu), 12))
        return self._scouted > before

    def _values(self) -> Iterator[float]:
        """The ends, where most branches tend to be, in turn with a sequence that fills the rest."""
        for k in count():
            yield self.system.value((k % 4) // 2 if k % 2 == 0 else (k // 2 + 1) * 0.618034 % 1)

    def _known(self, mu: float) -> list[Vector]:
        states = (interpolated(self.system, branch, mu) for branch in self.found.branches)
        return [u for u in states if u is not None]

    def _crowding(self) -> float:
        """Each known branch is a start of its own, so more of them earn more patience."""
        return min(1 + len(self.found.branches) / 4, max(1.0, patience(self.system) / 300))

    def _is_full(self) -> bool:
        limit = int(MOST_POINTS * self.effort)
        if full := sum(map(len, self.found.branches)) >= limit:
            self._warn(
                f"The search stopped at its limit of {limit} points, so branches are missing. "
                "Raise the effort, or narrow the range."
            )
        return full

    def add_curve(self, root: Solve) -> bool:
        """Trace the one curve through a root, unless it is known."""
        system, upward = self.system, np.append(np.zeros_like(root.u), 1.0)
        start = linearised(system, root, upward)
        if start and start.point.kernel:  # A continuum, or by bad luck a special point.
            mu = root.mu + 1e-3 * system.extent(root.mu) * (-1) ** (root.mu > system.value(0.5))
            start = linearised(system, damped_newton(system, mu, root.u, 40), upward)
        if not start or lies_on(system, self.found.branches, start.point):
            return False
        ahead = trace(start, start.point)
        behind = Trace() if ahead.closed else trace(start.reversed(), start.point.reversed())
        return self._keep(behind, [start.point], ahead)

    def _add_crossing(self, centre: Point, crossing: Crossing) -> None:
        """Trace outward from both sides of a branch point, unless that curve is known."""
        system = self.system
        sides = [
            p if p and system.covers(p.mu) else None for p in (crossing.ahead, crossing.behind)
        ]
        if any(side and lies_on(system, self.found.branches, side) for side in sides):
            return
        ahead, behind = (linearised(system, p.root, p.tangent) if p else None for p in sides)
        centre = replace(centre, tangent=crossing.tangent)

        def outward(side: Linearised | None, home: Point) -> Trace:
            distance = side and Metric(system, centre.z).norm(side.point.z - centre.z)
            return trace(side, home, distance) if side and distance else Trace()

        middle = [*([behind.point.reversed()] if behind else []), centre]
        middle += [ahead.point] if ahead else []
        forward = outward(ahead, middle[0] if behind else middle[-1])
        backward = outward(None if forward.closed else behind, middle[0].reversed())
        self._keep(backward, middle, forward)

    def _keep(self, behind: Trace, middle: list[Point], ahead: Trace) -> bool:
        named: dict[Point, Point] = {}
        for half in (ahead, behind):
            if half.cut_short:
                self._warn(f"A branch is incomplete: {half.cut_short}.")
            for point in (point for point in half.points if point.kind):
                named[point] = self._special(point, half.branch_points.get(point))
            for k in half.near_misses:
                places = dict.fromkeys(k + offset for offset in (0, 2, -2, 4, -4, 7, -7))
                self._near_misses += (half.points[i] for i in places if 0 <= i < len(half.points))
        curve = [named.get(point, point).reversed() for point in behind.points[::-1]]
        curve += [*middle, *(named.get(point, point) for point in ahead.points)]
        self.found.branches += (branches := split(curve))
        return bool(branches)

    def _special(self, point: Point, located: BranchPoint | None) -> Point:
        """Record a special point, classify it if it is a branch point, and queue its curves."""
        metric, special = Metric(self.system, point.z), self.found.special
        same = next((p for p in special if metric.norm(p.z - point.z) < 1e-5), None)
        # A curve that passes straight through a point sees more of it than one that turns there.
        if same and (not point.tangent[-1] or (same.tangent[-1] and same.kernel >= point.kernel)):
            return replace(same, tangent=point.tangent)
        if not point.tangent[-1]:
            self._turns.append(point)
        elif located:
            curves = other_curves(self.system, located)
            if any(curve.tangent[-1] for curve in curves):
                point = replace(point, kind="transcritical")
            self._waiting += ((point, curve) for curve in curves)
            if not curves:
                self._warn(
                    f"No other branch could be traced from the point at mu = {point.mu:.6g}. "
                    "Its solutions may form a continuum at that one value."
                )
        if same:
            special.remove(same)
        special.append(point)
        return point

    def _look_beyond(self, turn: Point) -> None:
        """Seek a curve that goes on where this one turns back, as in a pitchfork it does."""
        system = self.system
        for shift in (BEYOND, -BEYOND, BEYOND / 100, -BEYOND / 100):
            mu = turn.mu + shift * system.extent(turn.mu)
            if system.covers(mu) and self.add_curve(damped_newton(system, mu, turn.root.u, 6)):
                return
            if turn.kind == "fold" and shift < 0:
                return

    def _look_beside(self, point: Point) -> None:
        """Try the roots that the normal form predicts where a curve just misses a branch point."""
        if point.kernel or point.kind:
            return
        known = self._known(point.mu)
        mode = self.system.critical_mode(point.root.u, point.mu)
        others = [u for u in known if not self.system.same_root(u, point.root.u)]
        for guesses in unexplained_guesses(self.system, point.root, mode, others):
            if self.add_curve(deflate(self.system, point.mu, guesses[0], known, 10)):
                return

    def _warn(self, text: str) -> None:
        if text not in self.found.warnings:
            self.found.warnings.append(text)
