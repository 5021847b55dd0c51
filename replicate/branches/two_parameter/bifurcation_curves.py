"""Pseudo-arclength continuation of a special point through the unit square."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from replicate.arrays import Vector
from replicate.branches.newton.iteration import NOISE_FLOOR, Limits, nearby_root
from replicate.branches.two_parameter.augmented import BRANCH_POINTS, Augmented, Frame
from replicate.branches.two_parameter.plane import PLACE, SQUARE, Plane

LONGEST_STEP, SHORTEST_STEP = 0.08, 1e-7
"""In the arclength of `Plane`."""

WIDEST_STEP = 0.025
"""In the square alone, so that the chords of a curve pass for the curve in a picture."""

SHARPEST_TURN = 0.995
"""The cosine of the largest angle between a step and the tangent at either end."""

ACCURACY = 1e-8
"""After a Newton step this short, the error is near round-off."""

ON_ARC = 1e-2
"""A point within this share of an arc's length is on it. The cubic is ten times better."""

APART = 1e-3
"""Branches that miss each other by this arclength do not cross, as the search too would find."""

SLOWEST = 1e-6
"""The last step to a Bogdanov-Takens point, from this share of the first ω², is a straight one."""

MOST_POINTS = 2000


@dataclass(frozen=True, eq=False)
class CurveStart:
    """A special point that was found on a line along one axis."""

    kind: str
    kernel: int
    z: Vector
    along: int


@dataclass(frozen=True, eq=False)
class CurvePoint:
    """A point of a curve."""

    z: Vector
    tangent: Vector
    is_cusp: bool = False


@dataclass
class BifurcationCurve:
    kind: str
    kernel: int
    nodes: list[CurvePoint] = field(default_factory=list)
    """In order. A closed curve ends with its first again."""
    warnings: list[str] = field(default_factory=list)
    spurious: bool = False
    """Of a reduced model's curve that the full problem does not have."""


class CurveArc:
    """The cubic through two neighbouring nodes with their tangents, for t in [0, 1]."""

    def __init__(self, plane: Plane, a: CurvePoint, b: CurvePoint) -> None:
        self.plane = plane
        self.a = a
        self.b = b
        chord = b.z - a.z
        self.length = plane.norm(chord, a.z)
        self.normal = plane.weigh(chord, a.z)
        self.ends = [n.tangent * self.length / plane.norm(n.tangent, a.z) for n in (a, b)]

    def at(self, t: float) -> Vector:
        (start, end) = self.ends
        chord = self.b.z - self.a.z
        return self.a.z + t * chord + t * (1 - t) * ((1 - t) * (start - chord) - t * (end - chord))

    @property
    def straightness(self) -> float:
        return float(min(self.normal @ end for end in self.ends) / self.length**2)

    def holds(self, z: Vector) -> bool:
        t = 0.0
        for _ in range(4):
            t = float(np.clip(t + self.normal @ (z - self.at(t)) / self.length**2, 0, 1))
        miss = z - self.at(t)
        squares = self.a.z[SQUARE] + self.b.z[SQUARE]
        near = self.plane.norm(miss, z) <= ON_ARC * self.length + 10 * NOISE_FLOOR
        return bool(near and abs(miss[SQUARE]) <= ON_ARC * squares)


def lies_on_curve(plane: Plane, curves: Iterable[BifurcationCurve], seed: CurveStart) -> bool:
    """Whether a special point is on one of the curves."""
    kinds = BRANCH_POINTS if seed.kind in BRANCH_POINTS else (seed.kind,)
    return any(
        np.abs(seed.z - a.z)[PLACE].max() < 2 * WIDEST_STEP and CurveArc(plane, a, b).holds(seed.z)
        for curve in curves
        if curve.kind in kinds
        for a, b in pairwise(curve.nodes)
        if (a.z != b.z).any()
    )


def trace_curve(plane: Plane, seed: CurveStart) -> BifurcationCurve:
    """The curve through a special point, both ways, to the edges or until it closes."""
    curve = BifurcationCurve(seed.kind, seed.kernel)
    start = None
    with np.errstate(all="ignore"):
        with suppress(np.linalg.LinAlgError):
            first = Augmented.first(plane, seed.kind, seed.kernel, seed.z, seed.along)
            heading = first.tangent()
            heading *= np.sign(heading[PLACE][1 - seed.along]) or 1.0
            tracer = _Tracer(plane, curve, seed.z[SQUARE])
            start = tracer.correct(first.frame, seed.z, heading, LONGEST_STEP)
        if not start or _obstacle(start):
            cause = _obstacle(start) if start else "its augmented system has no regular root there"
            curve.warnings.append(
                f"The {_named(seed.kind)} point at {plane.words(seed.z[PLACE])} could not be "
                f"followed: {cause}."
            )
            return curve
        ahead = tracer.follow(start)
        closed = bool(ahead) and ahead[-1] is start.node
        behind = [] if closed else tracer.follow(replace(start, node=_reversed(start.node)))
    curve.nodes = [*map(_reversed, behind[::-1]), start.node, *ahead]
    return curve


@dataclass(frozen=True, eq=False)
class _Corrected:
    """A node with the equations that were last linearised for it."""

    node: CurvePoint
    equations: Augmented


@dataclass
class _Tracer:
    plane: Plane
    curve: BifurcationCurve
    square: float
    """ω² at the seed."""

    def follow(self, start: _Corrected) -> list[CurvePoint]:
        """The nodes after the start."""
        nodes: list[CurvePoint] = []
        last = start
        step = LONGEST_STEP / 8
        bend = np.zeros_like(start.node.z)
        cause = f"it was cut off after {MOST_POINTS} points"
        while len(nodes) < MOST_POINTS:
            z, tangent = last.node.z, last.node.tangent
            if any(z[k] == bound and side * tangent[k] > 0 for k, bound, side in self._bounds):
                return nodes + self._end(last.node)
            step = min(step, LONGEST_STEP, WIDEST_STEP / np.linalg.norm(tangent[PLACE]))
            new = self._advance(last, step, bend)
            arc = new and CurveArc(self.plane, last.node, new.node)
            if not (new and arc and arc.straightness > SHARPEST_TURN) or _obstacle(new):
                step = step / 2
                if step > SHORTEST_STEP:
                    continue
                cause = (new and _obstacle(new)) or "no step succeeds there"
                break
            if not self.plane.admits(new.node.z):
                if step < WIDEST_STEP / 100:  # The border is reached, to less than a pixel.
                    return nodes
                step /= 2
                continue
            closes = len(nodes) > 2 and arc.holds(start.node.z)
            if closes:
                frame = new.equations.frame
                new = self.correct(frame, start.node.z, start.node.tangent, step) or new
            nodes += self._cusps(last, new)
            if closes:
                return [*nodes, start.node]
            nodes.append(new.node)
            step *= 2.0 if arc.straightness > 0.9995 else 1.25 if arc.straightness > 0.998 else 1.0
            last = new
            bend = (new.node.tangent - tangent) / arc.length
        self._warn(f"ends early, at {self.plane.words(last.node.z[PLACE])}: {cause}")
        return nodes

    def correct(
        self, frame: Frame, guess: Vector, heading: Vector, reach: float, held: int | None = None
    ) -> _Corrected | None:
        """The root on the plane across the heading, or with one coordinate held."""
        normal = self.plane.weigh(heading, guess)
        if held is not None:
            normal = np.zeros_like(guess)
            normal[held] = 1.0

        def step_at(z: Vector) -> tuple[Vector, Augmented]:
            equations = Augmented(self.plane, frame, z)
            step = equations.step(normal)
            if held is not None:
                step[held] = 0.0
            return step, equations

        limits = Limits(accuracy=ACCURACY, patience=0, noise=10 * NOISE_FLOOR)
        found = nearby_root(step_at, guess, lambda step: self._size(step, guess), limits)
        if found is None or self.plane.norm(found[0] - guess, guess) > reach + limits.noise:
            return None
        z, equations = found
        try:
            return _Corrected(CurvePoint(z, equations.tangent(heading)), equations)
        except np.linalg.LinAlgError:
            return None

    def _advance(self, last: _Corrected, step: float, bend: Vector) -> _Corrected | None:
        """One step. If it would pass a bound, or nearly reach one, it lands on the bound."""
        z, tangent = last.node.z, last.node.tangent
        try:
            frame = last.equations.renewed(tangent)
        except np.linalg.LinAlgError:
            return None
        change = step * tangent + step**2 / 2 * bend
        shares = {
            (k, bound): (bound - z[k]) / change[k]
            for k, bound, side in self._bounds
            if side * (z[k] + 1.1 * change[k] - bound) > 0
        }
        if shares:
            held, bound = min(shares, key=shares.__getitem__)
            step *= shares[held, bound]
            guess = z + step * tangent + step**2 / 2 * bend
            guess[held] = bound
            new = self.correct(frame, guess, tangent, step / 3, held)
        else:
            new = self.correct(frame, z + change, tangent, step / 3)
        inside = new and all(side * (new.node.z[k] - at) <= 0 for k, at, side in self._bounds)
        return new if inside else None

    def _cusps(self, a: _Corrected, b: _Corrected) -> list[CurvePoint]:
        """Where a fold's curvature changes sign. If its normal does too, it meets a pitchfork."""
        first, second = a.equations, b.equations
        simple = self.curve.kind == "fold" and self.curve.kernel == 1
        if not (simple and first.curvature * second.curvature < 0 < first.side @ second.side):
            return []
        arc = CurveArc(self.plane, a.node, b.node)
        found = {0.0: a, 1.0: b}

        def curvature(t: float) -> float:
            here = found.get(t) or self.correct(
                second.frame, arc.at(t), b.node.z - a.node.z, arc.length
            )
            if not here:
                raise np.linalg.LinAlgError("The curve was lost.")
            found[t] = here
            return here.equations.curvature

        try:
            # The parameters are stationary at a cusp, so their error is the square of this.
            t = brentq(curvature, 0.0, 1.0, xtol=1e-6)
        except np.linalg.LinAlgError:
            self._warn(f"has a cusp near {self.plane.words(a.node.z[PLACE])} that was not located")
            return []
        return [replace(found[t].node, is_cusp=True)]

    def _end(self, last: CurvePoint) -> list[CurvePoint]:
        """The Bogdanov-Takens point, if the curve has come to one."""
        if not 0 < last.z[SQUARE] <= SLOWEST * self.square:
            return []
        z = last.z - last.tangent * last.z[SQUARE] / last.tangent[SQUARE]
        return [CurvePoint(np.append(z[:SQUARE], 0.0), last.tangent)]

    @property
    def _bounds(self) -> list[tuple[int, float, int]]:
        """Each coordinate's index, its bound, and the side on which the outside lies."""
        edges = [(k, bound, side) for k in (-3, -2) for bound, side in ((0.0, -1), (1.0, 1))]
        return [*edges, (SQUARE, SLOWEST * self.square, -1)] if self.square else edges

    def _size(self, step: Vector, near: Vector) -> float:
        turn = abs(step[SQUARE]) / (near[SQUARE] + self.square) if self.square else 0.0
        return float(self.plane.norm(step, near) + turn)

    def _warn(self, text: str) -> None:
        self.curve.warnings.append(f"A {_named(self.curve.kind)} curve {text}.")


def _obstacle(point: _Corrected) -> str:
    """Why a root of the augmented system is not a special point of its kind, if it is not."""
    equations = point.equations
    if equations.frame.kind in BRANCH_POINTS and not equations.gap <= APART:
        return "the branches come apart"
    if equations.frame.b.shape[1] > 1 and not equations.splitting <= APART:
        return "its repeated mode splits"
    return ""


def _reversed(node: CurvePoint) -> CurvePoint:
    return replace(node, tangent=-node.tangent)


def _named(kind: str) -> str:
    return "Hopf" if kind == "hopf" else kind
