"""Roots that repeat a known one, shifted by a period of the equations, as an angle is by 2π."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from replicate.arrays import Vector
from replicate.branches.continuation.curves import Branch, cut, interpolated
from replicate.branches.systems.interface import NEAR_SINGULAR, Solve
from replicate.branches.systems.linearisation import noise
from replicate.branches.systems.scaled import ScaledSystem

ASIDE = 0.1
"""G is compared this share of a unit beside the roots, where it is far from zero."""
ROUGHLY = 0.05
"""An interpolated root gives a period well enough for G to repeat to this share."""
EXACTLY = 1e-6
"""A computed one gives it well enough for this."""
MOST_NAMED = 3
"""A warning names so many of the unknowns that a period shifts."""


def period_to(system: ScaledSystem, branches: Sequence[Branch], root: Solve) -> Vector | None:
    """A shift d with G(u + d) = G(u) that takes one of the branches to the root, if there is one.

    One state suggests it. It must then hold at and beside every point of that branch, so that the
    whole curve through the root is a copy.
    """
    for branch in branches:
        u = interpolated(system, branch, root.mu)
        if u is None or system.same_root(u, root.u, NEAR_SINGULAR):
            continue
        if not _repeats(system, u, root.mu, root.u - u, ROUGHLY):
            continue
        known = cut(system, branch, root.mu)
        if not (known and known.converged) or system.same_root(known.u, root.u, NEAR_SINGULAR):
            continue
        shift = root.u - known.u
        if all(_repeats(system, point.root.u, point.mu, shift, EXACTLY) for point in branch):
            return shift
    return None


def copies_warning(system: ScaledSystem, period: Vector) -> str:
    """It is the same for all multiples of a period."""
    sizes = np.abs(period) * system.units.weights
    shifted = np.flatnonzero(sizes > EXACTLY * sizes.max())
    names = ", ".join(f"u[{k}]" for k in shifted[:MOST_NAMED])
    more = f" and {len(shifted) - MOST_NAMED} more" if len(shifted) > MOST_NAMED else ""
    return (
        f"The equations are periodic in {names}{more}, as in an angle, so each solution has copies "
        "without end. These are left out. To choose which one is kept, let `admissible` accept "
        "only one period."
    )


def _repeats(system: ScaledSystem, u: Vector, mu: float, shift: Vector, tolerance: float) -> bool:
    """Whether each equation has the same value after the shift, at the root u and beside it."""
    direction = noise(len(u)) / system.units.weights
    beside = u + ASIDE * system.scale * system.normalised(direction)
    sizes = np.abs(system.residual(beside, mu)) + np.abs(system.residual(2 * u - beside, mu))
    return all(
        (np.abs(system.residual(v + shift, mu) - system.residual(v, mu)) <= tolerance * sizes).all()
        for v in (beside, u)
    )
