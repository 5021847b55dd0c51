"""The lengths of a residual's differences, and the check of a Jacobian against them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from replicate.arrays import Sparse, Vector
from replicate.linalg.csr import magnitudes
from replicate.problem.jacobian.columns import ColouredColumns, or_nan
from replicate.problem.jacobian.differences import (
    RATIO,
    SAFETY,
    SETTLED,
    extrapolated,
    fourth_order,
    units,
)
from replicate.problem.jacobian.sparsity import Residual

FIRST_STEP = RATIO**-2
"""Differences start with this step, relative to the size of an unknown."""
BESIDE_KINK = 2.0**-20
"""Of the first step. A one-sided difference over this has about half of its digits."""
EXPLAINED = 1e-3
"""It bears out a slope that longer differences deny, if it leaves only this share of their miss."""


class Steps:
    """A step for each unknown that suits its unit, and a random direction to check a matrix in."""

    def __init__(
        self, residual: Residual, guess: Vector, columns: ColouredColumns, weights: Vector
    ) -> None:
        """Find the step over which G bends in each unknown, or else the least that it feels."""
        base = np.array(residual(guess))[columns.rows]

        def slopes(step: float) -> Vector:
            change = columns.responses(or_nan(residual), guess, step) - base
            return np.asarray(change / ((guess + step) - guess)[columns.columns])

        self.weights = weights
        """The share of its step by which each unknown moves in the random direction."""
        self._bend = np.full(len(guess), np.inf)
        self._floor = np.zeros(len(guess))
        bends, floors = units(slopes, base)
        np.minimum.at(self._bend, columns.columns, bends)
        np.maximum.at(self._floor, columns.columns, floors)

    def at(self, u: Vector) -> Vector:
        """The first step in each unknown. As a power of two it is added without round-off."""
        straight = np.maximum(self._floor, np.abs(u).max())
        size = np.abs(u) + np.where(np.isfinite(self._bend), self._bend, straight)
        return np.asarray(FIRST_STEP * 2.0 ** np.frexp(size)[1])

    def check(self, residual: Residual, u: Vector) -> Callable[[Sparse], bool]:
        """A test of whether a matrix is the Jacobian at u."""
        steps = self.at(u)
        direction = steps * self.weights
        ends, rows, reach = self.line(residual, u)
        quick = cache(lambda: fourth_order(ends))
        careful = cache(lambda: extrapolated(ends, rows, reach))

        def agrees(matrix: Sparse) -> bool:
            claimed = matrix @ direction
            allowed = SETTLED * (magnitudes(matrix) @ steps)
            if (np.abs(claimed - quick()) <= allowed).all():
                return True
            slope, error = careful()
            miss = np.abs(claimed - slope)
            is_right = miss <= allowed + SAFETY * error
            if is_right.all():
                return True
            # A kink within the reach of those differences blurs them. It lies on one side only.
            ahead, behind = ends(BESIDE_KINK)
            here, _ = ends(0.0)
            one_sided = np.array([ahead - here, here - behind]) / BESIDE_KINK
            is_right |= np.abs(claimed - one_sided).min(axis=0) <= EXPLAINED * miss
            return bool(is_right.all())

        return agrees

    def line(self, residual: Residual, u: Vector) -> tuple[Any, Any, Vector]:
        """The residual in a random direction from u, as `extrapolated` takes it."""
        steps = self.at(u)
        residual = or_nan(residual)
        direction = steps * self.weights

        def ends(t: float) -> tuple[Vector, Vector]:
            return np.array(residual(u + t * direction)), np.array(residual(u - t * direction))

        return ends, np.arange(len(u)), np.abs(u / steps)
