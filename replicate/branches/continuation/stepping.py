"""The predictor and the step length of pseudo-arclength continuation, for a curve in any space.

A branch is a curve in (u, mu), and a bifurcation curve one in u and two parameters. Whoever traces
either brings its metric and its corrector, and looks for its own events on each step.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from replicate.arrays import Vector
from replicate.branches.systems.interface import InnerProduct

REACH = 1 / 3
"""A corrector that moves a guess by more than this share of the step has found another curve."""
LANDING = 0.05
"""A step that would end within this share of its length from a bound goes on to the bound."""
DOUBLING = 0.075
"""A step is doubled if it has used less than this share of the turn that is allowed. The turn,
one minus a cosine, grows as the square of the step, so the next will use less than a third."""
GROWING = 0.25
"""With less than this share, it is lengthened by the factor `GROWTH`."""
GROWTH = 1.3
PROJECTIONS = 5
"""Of a point onto a cubic. That is nearly straight, so each gains a digit or more."""
BISECTIONS = 50
"""They exhaust the digits of t."""


class OnCurve(Protocol):
    """A point of a curve, with the direction in which the curve runs."""

    @property
    def z(self) -> Vector: ...

    @property
    def tangent(self) -> Vector: ...


class Cubic:
    """The cubic through two neighbouring points with their tangents, for t in [0, 1]."""

    def __init__(self, metric: InnerProduct, a: OnCurve, b: OnCurve) -> None:
        self.metric = metric
        self.chord = chord = b.z - a.z
        self.length = metric.norm(chord)
        start = self.length * metric.normalised(a.tangent)
        end = self.length * metric.normalised(b.tangent)
        self.terms = np.array([a.z, start, 3 * chord - 2 * start - end, start + end - 2 * chord])
        """The coefficient of each power of t."""

    def at(self, t: float) -> Vector:
        return np.asarray(np.array([1, t, t * t, t**3]) @ self.terms)

    def slope(self, t: float) -> Vector:
        return np.asarray(np.array([0, 1, 2 * t, 3 * t * t]) @ self.terms)

    @property
    def bend(self) -> Vector:
        """The mean of the second derivative by arclength."""
        return (self.slope(1) - self.slope(0)) / self.length**2

    @cached_property
    def turn(self) -> float:
        """One minus the cosine of the larger angle between the chord and a tangent."""
        if not self.length:
            return 1.0
        along = self.metric.weigh(self.chord) / self.length**2
        return 1 - float(min(along @ self.slope(0), along @ self.slope(1)))

    def turns(self) -> list[float]:
        """Where mu, the last coordinate, turns back."""
        roots = np.roots(self.terms[:0:-1, -1] * (3, 2, 1))
        return sorted(float(t) for t in roots[np.isreal(roots)].real if 0 < t < 1)

    def reaching(self, mu: float) -> float:
        """The t at which an arc that does not turn has this mu."""
        start, linear, quadratic, cubic = self.terms[:, -1].tolist()
        rise = float(self.chord[-1])
        low = 0.0
        high = 1.0
        for _ in range(BISECTIONS):
            t = (low + high) / 2
            miss = start - mu + t * (linear + t * (quadratic + t * cubic))
            if miss * rise < 0:
                low = t
            else:
                high = t
        return t

    def nearest(self, z: Vector) -> tuple[float, float]:
        """The t of the point abreast of z, and its distance from z."""
        t = 0.5
        for _ in range(PROJECTIONS):
            slope = self.slope(t)
            weighted = self.metric.weigh(slope)
            t = float(np.clip(t + weighted @ (z - self.at(t)) / (weighted @ slope), 0, 1))
        return t, self.metric.norm(z - self.at(t))


@dataclass(frozen=True)
class Bound:
    """A value that one coordinate of z may reach, but not pass."""

    index: int
    value: float
    outside: int
    """The side on which the forbidden values lie: 1 or -1."""

    def excludes(self, z: Vector) -> bool:
        return bool(self.outside * (z[self.index] - self.value) > 0)

    def stops(self, point: OnCurve) -> bool:
        """Whether a curve has arrived at the bound, and would go on through it."""
        is_on = point.z[self.index] == self.value
        return bool(is_on and self.outside * point.tangent[self.index] > 0)


@dataclass(frozen=True, eq=False)
class Guess:
    """Where the corrector starts, and how far it may go."""

    z: Vector
    reach: float
    bound: Bound | None = None
    """The bound that the guess lies on, and that the root must lie on too."""


@dataclass(eq=False)
class Stepper:
    """Predicts along a parabola, with steps as long as the curve's bending allows."""

    length: float
    """Of the next step. A tracer shortens it wherever it meets trouble."""
    sharpest_turn: float
    """The largest `Cubic.turn` that a step may have."""
    bend: Vector | float = 0.0
    """The curve's second derivative by arclength, on the last step."""

    def predict(self, z: Vector, tangent: Vector, bounds: Sequence[Bound]) -> Guess:
        """One step along a unit tangent, or as far as the first bound that is in the way."""

        def ahead(length: float) -> Vector:
            return z + length * tangent + length**2 / 2 * self.bend

        guess = ahead(self.length)
        beyond = guess + LANDING * self.length * tangent
        # Where the curve only grazes a bound, its tangent may pass it and its chord never will.
        beyond_chord = guess + 2 * LANDING * (guess - z)
        shares = {
            bound: (bound.value - z[bound.index]) / (guess[bound.index] - z[bound.index])
            for bound in bounds
            if bound.excludes(beyond) and bound.excludes(beyond_chord)
        }
        if not shares:
            return Guess(guess, REACH * self.length)
        first = min(shares, key=shares.__getitem__)
        length = self.length * shares[first]
        guess = ahead(length)
        guess[first.index] = first.value
        return Guess(guess, REACH * abs(length), first)

    def allows(self, step: Cubic) -> bool:
        """Whether a step is so straight that it has followed one curve."""
        return step.turn < self.sharpest_turn

    def took(self, step: Cubic, may_double: bool = True) -> None:
        """Learn the bend from a step that was accepted, and lengthen the next if it was small."""
        self.bend = step.bend
        share = step.turn / self.sharpest_turn
        if share < DOUBLING and may_double:
            self.length *= 2
        elif share < GROWING:
            self.length *= GROWTH
