"""Newton's method for a residual with kinks: whole steps, each with a Jacobian of its own.

On a problem of contact this is the active-set method. It ends in about as many steps as the border
of the contact must move by nodes, and on the way its iterates may be far worse than its guess.
So a damped step stalls at the first kink, and Broyden's method cannot follow the jumps of J.
"""

from __future__ import annotations

from dataclasses import replace
from math import inf

import numpy as np

from replicate.arrays import Vector
from replicate.branches.newton.broyden import chord_step
from replicate.branches.newton.iteration import (
    ACCURACY,
    NOISE_FLOOR,
    GivenUp,
    Limits,
    Update,
    iterate,
)
from replicate.branches.systems.interface import NOT_FINITE, STALLED, Solve
from replicate.branches.systems.linearisation import Linearisation
from replicate.branches.systems.scaled import Metric, ScaledSystem

SETBACKS = 12
"""So many steps in all may fail to lower the residual. More mean a cycle, or no root."""
SMOOTH_STEPS = 30
"""The steps that are allowed besides one for each unknown."""


def semismooth_newton(system: ScaledSystem, guess: Vector, normal: Vector | None = None) -> Solve:
    """A root from z = (u, mu), on the plane with this normal or else at its mu."""
    steps = _WholeSteps(system, normal)
    limits = Limits(len(guess) + SMOOTH_STEPS)
    outcome = iterate(steps.update, guess, Metric(system, guess).norm, limits)
    in_state = replace(outcome, z=outcome.z[:-1].copy())
    return system.note(in_state.as_solve(system, float(outcome.z[-1])))


class _WholeSteps:
    def __init__(self, system: ScaledSystem, normal: Vector | None) -> None:
        self._system = system
        self._normal = normal
        self._residual = inf
        self._setbacks = 0

    def update(self, z: Vector) -> Update:
        system = self._system
        u = z[:-1]
        mu = float(z[-1])
        residual = system.residual(u, mu)
        size = float(np.linalg.norm(residual))
        if not np.isfinite(size):
            raise GivenUp(NOT_FINITE)
        linear = Linearisation(system, u, mu, kernel=False)
        step = chord_step(linear, self._normal, residual)
        length = system.norm(step[:-1]) / (system.magnitude(u) or 1.0)
        length += abs(step[-1]) / system.extent(mu)

        is_setback = size >= self._residual
        self._setbacks += is_setback
        self._residual = size
        is_spent = self._setbacks > SETBACKS
        is_short = length <= (NOISE_FLOOR if is_spent else ACCURACY)
        if is_short and linear.balances(residual):
            return Update(z + step, length, is_last=True)
        if is_spent:
            raise GivenUp(STALLED)
        return Update(z + step, length)
