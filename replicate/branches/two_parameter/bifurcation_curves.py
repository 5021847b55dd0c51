"""Pseudo-arclength continuation of a special point through the unit square."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from replicate.arrays import Vector
from replicate.branches.continuation.approach import careful_step
from replicate.branches.continuation.stepping import Bound, Cubic, Guess, Stepper
from replicate.branches.newton.iteration import NOISE_FLOOR, Limits, nearby_root
from replicate.branches.two_parameter.augmented import BRANCH_POINTS, Augmented, Frame
from replicate.branches.two_parameter.plane import PLACE, SQUARE, Plane, PlaneMetric

LONGEST_STEP = 0.08
"""In the arclength of `PlaneMetric`."""

SHORTEST_STEP = 1e-7
"""Where a step this short fails, the curve is given up."""

WIDEST_STEP = 0.025
"""In the square alone, so that the chords of a curve pass for the curve in a picture."""

AT_BORDER = WIDEST_STEP / 100
"""A step this short reaches the border of what is admissible to less than a pixel."""

SHARPEST_TURN = 0.005
"""One minus the cosine of the largest angle between a step and a tangent: about 6 degrees."""

ACCURACY = 1e-8
"""After a Newton step this short, the error is near round-off."""

NOISE = 10 * NOISE_FLOOR
"""The equations hold differences of G, so their round-off allows a digit less than G's does."""

CUSP_ACCURACY = 1e-6
"""As a share of a step. The parameters are stationary at a cusp, so their error is its square."""

ON_ARC = 1e-2
"""A point within this share of an arc's length is on it. The cubic is ten times better."""

APART = 1e-3
"""Branches that miss each other by this arclength do not cross, as the search too would find."""

SLOWEST = 1e-6
"""The last step to a Bogdanov-Takens point, from this share of the first ω², is a straight one."""

MOST_POINTS = 2000
"""Of one curve in one direction."""
FIRST_STEP = LONGEST_STEP / 8
"""Nothing is known yet of how sharply a curve bends, so it starts with care."""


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


def lies_on_curve(plane: Plane, curves: Iterable[BifurcationCurve], seed: CurveStart) -> bool:
    """Whether a special point is on one of the curves."""
    kinds = BRANCH_POINTS if seed.kind in BRANCH_POINTS else (seed.kind,)
    return any(
        np.abs(seed.z - a.z)[PLACE].max() < 2 * WIDEST_STEP and _passes(_cubic(plane, a, b), seed.z)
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
            tracer = _CurveTracer(plane, curve, seed.z[SQUARE])
            start = tracer.correct(first.frame, Guess(seed.z, LONGEST_STEP), heading)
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


class _CurveTracer:
    """Follows a curve to a bound or round to its start, and finds the cusps on the way."""

    def __init__(self, plane: Plane, curve: BifurcationCurve, square: float) -> None:
        """`square` is ω² at the seed."""
        self.plane = plane
        self.curve = curve
        self.square = square
        self.may_have_cusps = curve.kind == "fold" and curve.kernel == 1
        self.bounds = []
        for index in range(PLACE.start, PLACE.stop):
            self.bounds += [Bound(index, 0.0, outside=-1), Bound(index, 1.0, outside=1)]
        if square:
            self.bounds.append(Bound(SQUARE, SLOWEST * square, outside=-1))

    def follow(self, start: _Corrected) -> list[CurvePoint]:
        """The nodes after the start."""
        nodes: list[CurvePoint] = []
        last = start
        stepper = Stepper(FIRST_STEP, SHARPEST_TURN)
        cause = f"it was cut off after {MOST_POINTS} points"
        while len(nodes) < MOST_POINTS:
            if any(bound.stops(last.node) for bound in self.bounds):
                return nodes + self._end(last.node)
            new = self._advance(last, stepper)
            arc = _cubic(self.plane, last.node, new.node) if new else None
            obstacle = _obstacle(new) if new else ""
            if new is None or arc is None or obstacle or not stepper.allows(arc):
                stepper.length /= 2
                if stepper.length > SHORTEST_STEP:
                    continue
                cause = obstacle or "no step succeeds there"
                break
            if not self.plane.admits(new.node.z):
                if stepper.length < AT_BORDER:
                    return nodes
                stepper.length /= 2
                continue
            if len(nodes) > 2 and _passes(arc, start.node.z):
                guess = Guess(start.node.z, stepper.length)
                home = self.correct(new.equations.frame, guess, start.node.tangent) or new
                return [*nodes, *self._cusps(last, home), start.node]
            nodes += [*self._cusps(last, new), new.node]
            stepper.took(arc)
            if self.may_have_cusps:  # Two in one step would cancel.
                curvatures = last.equations.curvature, new.equations.curvature
                stepper.length = min(stepper.length, careful_step(arc.length, *curvatures))
            last = new
        self._warn(f"ends early, at {self.plane.words(last.node.z[PLACE])}: {cause}")
        return nodes

    def correct(self, frame: Frame, guess: Guess, heading: Vector) -> _Corrected | None:
        """The root on the plane across the heading, or on the guess's bound if it has one."""
        metric = PlaneMetric(self.plane, guess.z)
        normal = metric.weigh(heading)
        if guess.bound:
            normal = np.zeros_like(guess.z)
            normal[guess.bound.index] = 1.0

        def step_at(z: Vector) -> tuple[Vector, Augmented]:
            equations = Augmented(self.plane, frame, z)
            step = equations.step(normal)
            if guess.bound:
                step[guess.bound.index] = 0.0
            return step, equations

        def size(step: Vector) -> float:
            """With the relative change of ω², which arclength leaves out."""
            if not self.square:
                return metric.norm(step)
            return metric.norm(step) + float(abs(step[SQUARE]) / (guess.z[SQUARE] + self.square))

        limits = Limits(accuracy=ACCURACY, patience=0, noise=NOISE)
        found = nearby_root(step_at, guess.z, size, limits)
        if found is None:
            return None
        z, equations = found
        if metric.norm(z - guess.z) > guess.reach + NOISE:
            return None
        try:
            return _Corrected(CurvePoint(z, equations.tangent(heading)), equations)
        except np.linalg.LinAlgError:
            return None

    def _advance(self, last: _Corrected, stepper: Stepper) -> _Corrected | None:
        """One step, unless it fails or ends beyond a bound."""
        tangent = last.node.tangent
        widest = float(WIDEST_STEP / np.linalg.norm(tangent[PLACE]))
        stepper.length = min(stepper.length, LONGEST_STEP, widest)
        try:
            frame = last.equations.renewed(tangent)
        except np.linalg.LinAlgError:
            return None
        new = self.correct(frame, stepper.predict(last.node.z, tangent, self.bounds), tangent)
        if new is None or any(bound.excludes(new.node.z) for bound in self.bounds):
            return None
        return new

    def _cusps(self, a: _Corrected, b: _Corrected) -> list[CurvePoint]:
        """Where a fold's curvature changes sign. If its normal does too, it meets a pitchfork."""
        first = a.equations
        second = b.equations
        if not self.may_have_cusps:
            return []
        if not first.curvature * second.curvature < 0 < first.side @ second.side:
            return []
        arc = _cubic(self.plane, a.node, b.node)
        found = {0.0: a, 1.0: b}

        def curvature(t: float) -> float:
            here = found.get(t) or self.correct(
                second.frame, Guess(arc.at(t), arc.length), arc.chord
            )
            if not here:
                raise np.linalg.LinAlgError("The curve was lost.")
            found[t] = here
            return here.equations.curvature

        try:
            t = brentq(curvature, 0.0, 1.0, xtol=CUSP_ACCURACY)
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

    def _warn(self, text: str) -> None:
        self.curve.warnings.append(f"A {_named(self.curve.kind)} curve {text}.")


def _cubic(plane: Plane, a: CurvePoint, b: CurvePoint) -> Cubic:
    return Cubic(PlaneMetric(plane, a.z), a, b)


def _passes(arc: Cubic, z: Vector) -> bool:
    """Whether the curve runs through z between two neighbouring nodes, with z's frequency."""
    t, distance = arc.nearest(z)
    is_near = distance <= ON_ARC * arc.length + NOISE
    miss = abs(z[SQUARE] - arc.at(t)[SQUARE])
    return bool(is_near and miss <= ON_ARC * (arc.at(0)[SQUARE] + arc.at(1)[SQUARE]))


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
