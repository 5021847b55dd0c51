"""The corrector of continuation: Broyden's method, which needs no new factorisation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from replicate.arrays import Vector
from replicate.branches.newton.iteration import (
    ACCURACY,
    NOISE_FLOOR,
    GivenUp,
    Limits,
    Update,
    iterate,
)
from replicate.branches.systems.interface import NOT_FINITE, Solve
from replicate.branches.systems.scaled import Metric
from replicate.branches.systems.traceable import Linear

MOST_STEPS = 25
"""With more, a shorter step of continuation is cheaper."""
PATIENCE = 3
"""Broyden's steps do not shrink steadily, even as they converge."""
PROGRESS = 0.8
"""A step that is longer than this share of an earlier one counts against that patience."""


def correct(linear: Linear, guess: Vector, normal: Vector | None, reach: float) -> Solve:
    """The root within `reach` of the guess, on the plane with this normal or else at its mu."""
    system = linear.system
    metric = Metric(system, guess)
    broyden = _BroydenSteps(linear, normal, metric)
    limits = Limits(
        steps=MOST_STEPS,
        accuracy=ACCURACY,
        patience=PATIENCE,
        noise=NOISE_FLOOR,
        reach=reach + NOISE_FLOOR,
        progress=PROGRESS,
    )
    outcome = iterate(broyden.update, guess, metric.norm, limits)
    # The last step only confirms the root, so an exact guess counts none.
    in_state = replace(outcome, z=outcome.z[:-1].copy(), steps=outcome.steps - 1)
    return system.note(in_state.as_solve(system, float(outcome.z[-1])))


def chord_step(linear: Linear, normal: Vector | None, residual: Vector) -> Vector:
    """Newton's step in z = (u, mu) for this residual, with the Jacobian of `linear`."""
    if normal is None:
        return np.append(-linear.solve(residual), 0.0)
    return -linear.bordered(normal)(residual, 0.0)


class _BroydenSteps:
    """The inverse Jacobian is that of `linear`, with an update of rank one for each step."""

    def __init__(self, linear: Linear, normal: Vector | None, metric: Metric) -> None:
        self._linear = linear
        self._normal = normal
        self._metric = metric
        self._steps: list[Vector] = []
        self._duals: list[Vector] = []
        """For each step, the functional that gives a vector's multiple of it."""

    def update(self, z: Vector) -> Update:
        metric = self._metric
        residual = metric.system.residual(z[:-1], z[-1])
        if not np.isfinite(residual).all():
            raise GivenUp(NOT_FINITE)
        step = chord_step(self._linear, self._normal, residual)
        chord_length = metric.norm(step)
        for dual, following in zip(self._duals, self._steps[1:], strict=False):
            step = step + following * (dual @ step)
        if self._steps:
            step = step / (1 - self._duals[-1] @ step)
        length = metric.norm(step)
        self._steps.append(step)
        self._duals.append(metric.weigh(step) / length**2)
        # A poor update can make Broyden's step short where there is no root.
        return Update(z + step, max(length, chord_length))
