"""The entries of a Jacobian, for all columns of one colour at a time (Curtis, Powell and Reid)."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from replicate.arrays import Sparse, Vector
from replicate.linalg.csr import on_pattern
from replicate.problem.jacobian.differences import (
    CLOSE,
    FINE,
    extrapolated,
    interpolated,
    on_own_side,
)
from replicate.problem.jacobian.sparsity import Residual, colours

IMAGINARY_STEP = 2.0**-100
"""Relative to the first real step. Nothing is subtracted, so it can be far below round-off."""


class ColouredColumns:
    """A pattern with its colours."""

    def __init__(self, pattern: Sparse) -> None:
        self.pattern = pattern = sparse.csr_matrix(pattern).sorted_indices()
        self.colour = colours(pattern)
        self._colours = range(self.colour.max() + 1)
        self.rows = pattern.tocoo().row
        self.columns = pattern.indices
        self._places = self.colour[self.columns].astype(int) * pattern.shape[0] + self.rows

    def responses(self, function: Residual, u: Vector, steps: Any) -> Any:
        """For each entry, its row of the function after a step in its column."""
        moved = u + steps
        values = [np.array(function(np.where(self.colour == k, moved, u))) for k in self._colours]
        return np.concatenate(values)[self._places]

    def complex_step(self, residual: Residual, u: Vector, steps: Vector) -> Sparse:
        steps = IMAGINARY_STEP * steps
        try:
            slopes = self.responses(residual, u, 1j * steps).imag / steps[self.columns]
        except Exception:  # Whatever the user's code makes of complex numbers, real ones remain.
            slopes = np.full(len(self.rows), np.nan)
        return on_pattern(self.pattern, slopes)

    def differences(self, residual: Residual, u: Vector, steps: Vector) -> list[Sparse]:
        """By central differences; and before that by one-sided ones, if kinks seem to be near."""

        def ends(t: float) -> tuple[Vector, Vector]:
            return self.responses(residual, u, t * steps), self.responses(residual, u, -t * steps)

        central, _ = extrapolated(ends, self.rows, np.abs(u / steps)[self.columns])
        sided = on_own_side(ends, FINE, np.array(residual(u))[self.rows], self.rows, central)
        options = [central] if sided is central else [sided, central]
        return [on_pattern(self.pattern, slopes / steps[self.columns]) for slopes in options]

    def short_differences(self, residual: Residual, u: Vector, steps: Vector) -> Sparse | None:
        """From the first polynomial whose slopes are those of the one before, if there is one."""
        estimates = interpolated(lambda t: self.responses(residual, u, t * steps))
        for (before, _), (slopes, sizes) in pairwise(estimates):
            if (np.abs(slopes - before) < CLOSE * np.bincount(self.rows, sizes)[self.rows]).all():
                return on_pattern(self.pattern, slopes / steps[self.columns])
        return None


def or_nan(residual: Residual) -> Residual:
    """Far from a solution, plain Python raises an error where NumPy would give NaN."""

    def guarded(u: Vector) -> Vector:
        try:
            return residual(u)
        except (ArithmeticError, ValueError, IndexError, RuntimeError, AssertionError):
            return np.full(len(u), np.nan)

    return guarded
