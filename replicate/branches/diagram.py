"""Bifurcation diagrams: whole curves, their stability, and their special points."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, pairwise

import numpy as np
from scipy.optimize import brentq

from replicate.arrays import Vector
from replicate.branches.arclength import Curve, Point, trace
from replicate.branches.branching import normal_form
from replicate.branches.continuation import tangent
from replicate.branches.ensemble import search_beside
from replicate.branches.full import FullSystem
from replicate.branches.newton import NewtonSettings, newton
from replicate.branches.system import Solve, System, beside
from replicate.linalg.eigenvalues import Spectrum, spectrum

MOST_POINTS = 1000
"""A curve is cut off after this many points in one direction."""
ASIDE = 1e-5
"""An arclength that is safely off a branch point, and whose square is negligible."""


@dataclass(frozen=True, eq=False)
class CurvePoint:
    """A root on a curve. A special point has a `kind`: fold, pitchfork, transcritical or hopf."""

    root: Solve
    spectrum: Spectrum
    kind: str = ""
    frequency: float | None = None
    location: float | None = None
    """mu of a special point. The root itself is kept a hair's breadth off a branch point."""
    unstable: int = 0
    """Growing modes. At a special point the one that crosses is not counted."""


class Tracer:
    """Traces curves of one problem over one interval of mu."""

    def __init__(
        self,
        system: FullSystem,
        interval: tuple[float, float],
        settings: NewtonSettings,
        eigenvalues: int,
    ) -> None:
        self.system, self.interval, self.settings = system, interval, settings
        self.eigenvalues, self.width = eigenvalues, interval[1] - interval[0]
        self.offshoots: list[Solve] = []
        """Roots of other curves, found beside the branch points."""
        self._branch_points: list[Solve] = []

    def curve(self, seed: Solve) -> list[list[CurvePoint]]:
        """The curve through a root, cut into pieces wherever it turns back in mu."""
        start = self._point(seed)
        ahead = list(self._walk(start))
        closed = len(ahead) > 1 and ahead[-1][0] is start
        behind = [] if closed else list(self._walk(start.reversed()))[:0:-1]
        points = [(point.reversed(), node) for point, node in behind] + ahead
        pieces = [[points[0][1]]]
        for (a, before), (b, after) in pairwise(points):
            turns = a.tangent[-1] * b.tangent[-1] < 0
            special = self._special_points(a, b, before.spectrum, after.spectrum, turns)
            pieces[-1] += special
            if turns:
                pieces.append([node for node in special if node.kind == "fold"])
            pieces[-1].append(after)
        return pieces

    def segment(self, a: Solve, b: Solve) -> list[CurvePoint]:
        """Two nearby roots of one branch, and the special points between them."""
        ends = self._examine(a), self._examine(b)
        first, second = (Point(root, _z(b) - _z(a)) for root in (a, b))
        special = self._special_points(first, second, ends[0].spectrum, ends[1].spectrum, False)
        return [ends[0], *special, ends[1]]

    def _point(self, root: Solve) -> Point:
        return Point(root, np.append(tangent(self.system, root.u, root.mu), 1.0))

    def _walk(self, start: Point) -> Iterator[tuple[Point, CurvePoint]]:
        """The points from `start` on. A closed curve ends with `start` again."""
        last = start
        yield start, (first := self._examine(start.root))
        for point in islice(trace(self.system, start, self.interval, self.settings), MOST_POINTS):
            if last is not start and lies_between(
                self.system, start.root, last.root, point.root, self.width
            ):
                yield start, first
                return
            yield (last := point), self._examine(point.root)

    def _examine(self, root: Solve) -> CurvePoint:
        lu = beside(root.mu, partial(self.system.factorise, root.u))
        values = spectrum(lu, self.system.problem.mass, self.eigenvalues)
        return CurvePoint(root, values, unstable=values.unstable)

    def _special_points(
        self, a: Point, b: Point, before: Spectrum, after: Spectrum, turns: bool
    ) -> list[CurvePoint]:
        """One node for each eigenvalue, or pair, that crosses the axis between two points.

        A curve that turns with no crossing is passing through the pitchfork that it was born in.
        """
        curve, found = Curve(self.system, a, self.width), []
        low, high = sorted((before.unstable, after.unstable))
        while low < high:
            ends = CurvePoint(a.root, before), CurvePoint(b.root, after)
            node = self._crossing(curve, *ends, low, turns)
            node, value = replace(node, unstable=low), node.spectrum.from_the_right(low)
            low += 2 if value.imag else 1
            if abs(value.real) > 1e-3 * max(before.reach, after.reach):
                continue  # A growing mode has left or entered the examined disc.
            if value.imag:
                found.append(replace(node, kind="hopf", frequency=abs(value.imag)))
            elif turns:
                found.append(replace(node, kind="fold"))
            elif not any(_coincide(curve, node.root, root) for root in self._branch_points):
                self._branch_points.append(node.root)
                found.append(replace(node, kind=self._branch_point(curve, a, b, node.root)))
        return sorted(found, key=lambda node: curve.distance(_z(node.root)))

    def _crossing(
        self, curve: Curve, a: CurvePoint, b: CurvePoint, index: int, turns: bool
    ) -> CurvePoint:
        """Where the real part of the index-th eigenvalue from the right vanishes, by Brent.

        Right beside a branch point, round-off throws Newton's method off the curve. So the search
        stops short of it, and the zero is interpolated between a point on either side.
        """
        length = curve.distance(_z(b.root))
        known, settings = {0.0: a, length: b}, replace(self.settings, accuracy=np.inf, patience=2)

        def rate(node: CurvePoint) -> float:
            return node.spectrum.from_the_right(index).real

        def visit(s: float, guess: Vector) -> CurvePoint | None:
            root = curve.correct(s, guess, settings)
            return self._examine(root) if root.converged else None

        def growth(s: float) -> float:
            if s not in known:
                left, right = max(t for t in known if t < s), min(t for t in known if t > s)
                ends = _z(known[left].root), _z(known[right].root)
                guess = ends[0] + (s - left) / (right - left) * (ends[1] - ends[0])
                # Exactly on a fold the Jacobian is singular, so a failure is tried again beside it.
                if not (node := visit(s, guess) or visit(s + 1e-7, guess + 1e-7 * chord)):
                    return 0.0
                known[s] = node
            return rate(known[s]) if abs(rate(known[s])) > near else 0.0

        chord = (_z(b.root) - _z(a.root)) / length
        near = abs(rate(b) - rate(a)) / length * (1e-8 if turns else 0.2 * ASIDE)
        brentq(growth, 0.0, length, xtol=1e-10, maxiter=60, disp=False)
        s, best = min(known.items(), key=lambda item: abs(rate(item[1])))
        sides = [] if turns else [visit(s + d, _z(best.root) + d * chord) for d in (-ASIDE, ASIDE)]
        if len(found := [side for side in sides if side]) < 2 or rate(found[0]) == rate(found[1]):
            return replace(best, location=best.root.mu)
        share = rate(found[0]) / (rate(found[0]) - rate(found[1]))
        return replace(
            best, location=found[0].root.mu + share * (found[1].root.mu - found[0].root.mu)
        )

    def _branch_point(self, curve: Curve, a: Point, b: Point, root: Solve) -> str:
        """Classify a branch point by its normal form, and look for the other curve beside it."""
        system, z, forms = self.system, _z(root), []
        for end in (a, b):
            guess = z + 0.02 * (b.z - a.z) * (1 if end is b else -1)
            near = curve.correct(curve.distance(guess), guess, self.settings)
            if near.converged:
                mode = system.critical_mode(near.u, near.mu)
                forms.append(normal_form(system, near, mode))
                if self.interval[0] <= near.mu <= self.interval[1]:
                    self.offshoots += search_beside(system, near, mode, [near], self.settings)
        size = 1e-4 * system.magnitude(root.u)
        odd = all(abs(form.quadratic) <= size * abs(form.cubic) for form in forms)
        return "pitchfork" if odd else "transcritical"


def lies_between(system: System, root: Solve, a: Solve, b: Solve, width: float) -> bool:
    """Whether a root is on the arc from a to b. Solves for the arc's point abreast of it."""
    curve = Curve(system, Point(a, _z(b) - _z(a)), width)
    s, length = curve.distance(_z(root)), curve.distance(_z(b))
    if not -1e-6 <= s <= length + 1e-6 or curve.norm(_z(root) - curve.guess(s)) > 0.3 * length:
        return False
    if curve.norm(_z(root) - curve.guess(s)) < 1e-9:
        return True
    abreast = curve.correct(s, curve.guess(s), NewtonSettings(patience=2))
    return abreast.converged and _coincide(curve, abreast, root)


def _coincide(curve: Curve, a: Solve, b: Solve) -> bool:
    return curve.norm(_z(a) - _z(b)) < 2 * ASIDE


def trace_all(tracer: Tracer, seeds: Sequence[Solve]) -> list[list[CurvePoint]]:
    """The pieces of every curve through a seed, or through a branch point of such a curve."""
    system, pieces = tracer.system, []
    arcs: list[tuple[Solve, Solve]] = []
    waiting = list(seeds)
    while waiting or tracer.offshoots:
        seed = (waiting or tracer.offshoots).pop(0)
        if not any(lies_between(system, seed, a, b, tracer.width) for a, b in arcs):
            curve = tracer.curve(newton(system, seed.mu, seed.u, tracer.settings))
            arcs += pairwise(s.root for piece in curve for s in piece if not s.kind)
            pieces += curve
    return pieces


def _z(root: Solve) -> Vector:
    return np.append(root.u, root.mu)
