"""Pseudo-arclength continuation of any system that can solve with its Jacobian."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

from replicate.arrays import Vector
from replicate.branches.continuation.arclength import L, Point, WithFactors, with_factors
from replicate.branches.continuation.stepping import Bound, Cubic, Guess, Stepper
from replicate.branches.newton.broyden import correct
from replicate.branches.systems.interface import Solve
from replicate.branches.systems.scaled import Metric
from replicate.branches.systems.traceable import TraceableSystem

SLOW_CORRECTOR = 12
"""A step is not doubled after so many corrector iterations."""
CLEAR_TRAVEL = 1e-4
"""If mu moves by less than this share of its range, its last digits may tell a turn from none."""

S = TypeVar("S", bound=TraceableSystem)


@dataclass(eq=False, kw_only=True)
class Tracer(ABC, Generic[S, L]):
    """Steps along a curve, up to the edge of the interval.

    A subclass says how its system is factorised, and may look for events on each step.
    """

    last: Point
    linear: L | None
    """At `last`. It is dropped for a pause, and computed again."""
    stepper: Stepper
    stopped: bool = False

    @abstractmethod
    def factorise(self, system: S, heading: Vector, u: Vector, mu: float) -> L:
        """The derivative at a point where the curve runs roughly along `heading`."""

    def is_done(self, system: S) -> bool:
        return self.stopped or any(edge.stops(self.last) for edge in _edges(system))

    def linearise(self, system: S) -> L:
        last = self.last
        self.linear = self.linear or self.factorise(system, last.tangent, last.root.u, last.mu)
        return self.linear

    def advance(self, system: S) -> None:
        """Try one step. If it is refused, the next is shorter."""
        last = WithFactors(self.last, self.linearise(system))
        heading = Metric(system, last.point.z).normalised(last.point.tangent)
        guess = self.stepper.predict(last.point.z, heading, _edges(system))
        self._try_step(system, last, guess, heading)

    def _try_step(self, system: S, last: WithFactors[L], guess: Guess, heading: Vector) -> None:
        normal = None if guess.bound else Metric(system, last.point.z).weigh(heading)
        travel = abs(guess.z[-1] - last.point.mu) / system.extent(last.point.mu)
        is_ordinary = guess.bound is None and travel > CLEAR_TRAVEL
        root = correct(last.linear, guess.z, normal, guess.reach, is_ordinary)
        new = None
        if system.covers(root.mu):
            new = with_factors(partial(self.factorise, system, heading), root, heading)
        self._judge(last, new, root, heading)

    def _judge(
        self, last: WithFactors[L], new: WithFactors[L] | None, root: Solve, heading: Vector
    ) -> None:
        """Go on to the end of a step if it has followed one curve, and else halve the step."""
        if new:
            step = Cubic(Metric(new.linear.system, new.point.z), last.point, new.point)
            if self.stepper.allows(step):
                self.stepper.took(step, may_double=root.iterations < SLOW_CORRECTOR)
                self.last = new.point
                self.linear = new.linear
                return
        self.stepper.length /= 2


def _edges(system: TraceableSystem) -> list[Bound]:
    low, high = system.interval
    return [Bound(-1, low, outside=-1), Bound(-1, high, outside=1)]
