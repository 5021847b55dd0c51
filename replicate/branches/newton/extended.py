"""Newton's method for a system with more unknowns than u, from a guess that is close."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import TypeVar

import numpy as np

from replicate.arrays import Vector

T = TypeVar("T")


@dataclass(frozen=True)
class Limits:
    """When to stop. All lengths are in the caller's norm."""

    accuracy: float
    """A step this short ends the iteration."""
    noise: float = 0.0
    """So does one this short that has not halved, since round-off allows no better."""
    reach: float = inf
    """A root that is farther from the guess belongs to another curve."""
    steps: int = 10
    """From a good guess, quadratic convergence needs far fewer."""
    contracting: bool = True
    """Give up at a step that is no shorter than the last. A shorter prediction is cheaper."""


def extended_newton(
    step_at: Callable[[Vector], tuple[Vector, T]],
    guess: Vector,
    norm: Callable[[Vector], float],
    limits: Limits,
) -> tuple[Vector, T] | None:
    """The root and the last linearisation, or None if the iteration was given up.

    `step_at(z)` gives Newton's step, and whatever the caller wants to keep of the linearisation.
    Bordered and augmented systems solve for that step by blocks, and so have no one Jacobian.
    """
    z = guess
    last_length = inf
    with np.errstate(all="ignore"):
        for _ in range(limits.steps):
            try:
                step, linearisation = step_at(z)
            except np.linalg.LinAlgError:
                return None
            z = z + step
            length = norm(step)
            if length <= limits.accuracy or last_length / 2 < length <= limits.noise:
                return z, linearisation
            if limits.contracting and not length < last_length:
                return None
            if not norm(z - guess) <= limits.reach:
                return None
            last_length = length
    return None
