"""Slowing down where another curve is about to cross, since two crossings in one step would cancel.

Each arc predicts the next crossing from an eigenvalue that it takes to be linear. A simple crossing
comes about where it was predicted. If the eigenvalue has two roots close together, or only touches
zero, the prediction keeps falling short, and the steps shrink until they can tell.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from math import floor, inf, log10

import numpy as np
from numpy.typing import ArrayLike

from replicate.branches.continuation.arclength import Point
from replicate.branches.continuation.crossings import Crossings
from replicate.branches.continuation.curves import Branch
from replicate.branches.continuation.long_steps import LONGEST_STEP
from replicate.branches.continuation.special_points import SHORT_ARC
from replicate.branches.systems.scaled import Metric

OVERSHOOT = 1.5
"""A step is at most so many times the way to a crossing in sight. One that is no more than twice
that way stops short of a double root."""
OVERDUE = 1.3
"""A crossing is overdue after a step of so many times the way to it."""
PASSING_STEP = SHORT_ARC / 2
"""A crossing that is not overdue needs no shorter step."""
FINEST_STEP = SHORT_ARC / 200
"""An overdue one gets none shorter. So near a double root, J is singular as far as can be told."""
CROWDED = SHORT_ARC / 4
"""A crossing that is overdue on a shorter arc has a neighbour within a short arc, or is degenerate.
The search may find both points, but other curves are sought too far away to tell them apart."""
CAREFUL_STEP = 1e-3
"""No orbit and no bifurcation curve takes a shorter step for the sake of an event in sight."""


@dataclass(frozen=True)
class Approach:
    """What the last arc of a curve has shown of the next crossing."""

    ahead: float = inf
    """The arclength to it, as long as it comes nearer."""
    longest_step: float = inf
    is_overdue: bool = False
    is_crowded: bool = False

    def after(self, length: float, seen: Crossings) -> Approach:
        """After one more arc of this length."""
        is_overdue = not seen.within and length > OVERDUE * self.ahead
        shortest = FINEST_STEP if is_overdue else PASSING_STEP
        return Approach(
            ahead=seen.ahead if seen.ahead < self.ahead else inf,
            longest_step=max(OVERSHOOT * seen.ahead, shortest),
            is_overdue=is_overdue,
            is_crowded=is_overdue and length < CROWDED,
        )

    def recedes(self, seen: Crossings) -> bool:
        """Whether the crossing was within a step, and now is farther."""
        return self.ahead < min(seen.ahead, LONGEST_STEP)


def careful_step(length: float, before: ArrayLike, now: ArrayLike) -> float:
    """The longest next step, given the values of some test functions at the ends of the last.

    This serves curves whose events need no warning if they nearly coincide. Each function that
    nears zero is taken to go on as it did.
    """
    before, now = np.atleast_1d(before, now)
    is_nearing = (before * now > 0) & (np.abs(now) < np.abs(before))
    shares = now[is_nearing] / (before - now)[is_nearing]
    return max(OVERSHOOT * length * float(shares.min(initial=inf)), CAREFUL_STEP)


def is_too_close(metric: Metric, point: Point, branches: Iterable[Branch]) -> bool:
    """Whether a special point may be one of these branches' own, located again from another curve.

    At a shallow crossing the two places can differ by far more than either is meant to be off.
    """
    others = (other for branch in branches for other in branch if other.kind)
    return any(metric.norm(other.z - point.z) < FINEST_STEP for other in others)


def degenerate_warning(mu: float, extent: float) -> str:
    """Its mu is rounded to about a short arc, so that curves which meet there mostly share it."""
    decimals = -floor(log10(SHORT_ARC * extent))
    return (
        f"Near mu = {round(mu, decimals) + 0.0:.12g}, branches touch, or branch points lie very "
        "close together. Special points and short branches there may be missing or misplaced. "
        "A narrower range may tell them apart."
    )
