"""The loop of Newton's method, and its rule for stopping, which its variants share.

A variant only says how it gets from one iterate to the next: by a damped step, a deflated one,
Broyden's, or one of a bordered system. docs/architecture.md names the three that stand apart.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from time import perf_counter
from typing import TypeVar

import numpy as np

from replicate.arrays import Vector
from replicate.branches.systems.interface import (
    DIVERGED,
    OUT_OF_STEPS,
    SINGULAR_JACOBIAN,
    STALLED,
    Solve,
    System,
)
from replicate.branches.systems.traceable import TraceableSystem

T = TypeVar("T")

ACCURACY = 1e-10
"""A correction this small, relative to the solution, ends an iteration."""
NOISE_FLOOR = 1e-7
"""So does one this small that has stopped shrinking: round-off allows no better."""
FEW_STEPS = 10
"""From a good guess, quadratic convergence needs far fewer."""


@dataclass(frozen=True)
class Limits:
    """When to stop. All lengths are in the caller's norm."""

    steps: int = FEW_STEPS
    accuracy: float = -inf
    """A step this short ends the iteration. By default, the variant decides when it has ended."""
    patience: float = inf
    """So many steps in a row may make no progress."""
    noise: float = -inf
    """Steps this short get half that patience. However they end, round-off allowed no better."""
    reach: float = inf
    """A root that is farther from the guess belongs to another curve."""
    progress: float = 1.0
    """A step makes progress if it is shorter than this share of every earlier one."""


@dataclass(frozen=True, eq=False)
class Update:
    """What a variant makes of one iterate."""

    new: Vector
    length: float
    """Of the step, as an estimate of the old iterate's error."""
    is_last: bool = False


class GivenUp(Exception):
    """A variant has no step to offer. The message is the failure."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """The last iterate, and how it was reached."""

    z: Vector
    steps: int
    seconds: float
    failure: str
    """Why the iteration was given up; empty if it converged."""

    def as_solve(
        self, system: System | TraceableSystem, mu: float, deflated: tuple[Solve, ...] = ()
    ) -> Solve:
        """With its residual, where the iterates were states at this mu."""
        with np.errstate(all="ignore"):
            residual = float(np.linalg.norm(system.residual(self.z, mu)))
        return Solve(mu, self.z, self.failure, self.steps, residual, deflated, self.seconds)


def iterate(
    update_at: Callable[[Vector], Update],
    guess: Vector,
    norm: Callable[[Vector], float],
    limits: Limits,
) -> Outcome:
    """Update the guess until it has converged, or is not going to."""
    started = perf_counter()
    z = guess
    shortest = inf
    idle = 0

    def ended(last: Vector, steps: int, failure: str = "") -> Outcome:
        return Outcome(last, steps, perf_counter() - started, failure)

    with np.errstate(all="ignore"):
        for steps in range(1, limits.steps + 1):
            try:
                update = update_at(z)
            except np.linalg.LinAlgError:
                return ended(z, steps, SINGULAR_JACOBIAN)
            except GivenUp as reason:
                return ended(z, steps, str(reason))
            if update.is_last or update.length <= limits.accuracy:
                return ended(update.new, steps)

            idle = 0 if update.length < limits.progress * shortest else idle + 1
            shortest = min(shortest, update.length)
            is_spent = idle > limits.patience / 2 or steps == limits.steps
            if is_spent and update.length <= limits.noise:
                return ended(z, steps)
            if idle > limits.patience:
                return ended(z, steps, STALLED)
            if limits.reach < inf and not norm(update.new - guess) <= limits.reach:
                return ended(z, steps, DIVERGED)
            z = update.new
    return ended(z, limits.steps, OUT_OF_STEPS)


def nearby_root(
    step_at: Callable[[Vector], tuple[Vector, T]],
    guess: Vector,
    norm: Callable[[Vector], float],
    limits: Limits,
) -> tuple[Vector, T] | None:
    """The root that whole Newton steps reach, and the last linearisation; or else None.

    `step_at(z)` gives the step, and whatever the caller wants to keep of the linearisation.
    Bordered and augmented systems solve for that step by blocks, and so have no one Jacobian.
    """
    latest: list[T] = []

    def update_at(z: Vector) -> Update:
        step, linearisation = step_at(z)
        latest[:] = [linearisation]
        return Update(z + step, norm(step))

    outcome = iterate(update_at, guess, norm, limits)
    return None if outcome.failure else (outcome.z, latest[0])
