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
from replicate.rounding import round_mu

MOST_STEPS = 25
"""With more, a shorter step of continuation is cheaper."""
PATIENCE = 3
"""Broyden's steps do not shrink steadily, even as they converge."""
PROGRESS = 0.8
"""A step that is longer than this share of an earlier one counts against that patience."""
NEGLIGIBLE = ACCURACY / 5
"""An ordinary point is left as it is, with its known residual, if its step is so short."""


def correct(
    linear: Linear, guess: Vector, normal: Vector | None, reach: float, is_ordinary: bool = False
) -> Solve:
    """The root within `reach` of the guess, on the plane with this normal or else at its mu.

    An ordinary point only shows where the curve runs, and gives up its last digits for residuals.
    """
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
    if is_ordinary:
        outcome = iterate(broyden.sparing_update, _as_stored(guess, metric), metric.norm, limits)
    else:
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

    def sparing_update(self, z: Vector) -> Update:
        update = self.update(z)
        new = z if update.length <= NEGLIGIBLE else _as_stored(update.new, self._metric)
        return Update(new, update.length)


def _as_stored(z: Vector, metric: Metric) -> Vector:
    """With the digits of mu that the store keeps, so that a stored point's residuals recur."""
    mu = round_mu(z[-1])
    is_negligible = abs(mu - z[-1]) < NEGLIGIBLE / 2 * metric.extent
    return np.append(z[:-1], mu) if is_negligible else z
