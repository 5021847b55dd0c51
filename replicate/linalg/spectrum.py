"""Leading eigenvalues with their errors, and which of them change sides between two spectra."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from replicate.arrays import Indices, Vector
from replicate.linalg.pencil import Values

SAME = 1e-6
"""Eigenvalues this close, relative to their size, are copies. Round-off splits some by 1e-8."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The growth rates of small disturbances of a steady state."""

    unstable: int | None
    """The number of growing modes, or None if it could not be settled."""
    values: Values
    """By falling real part: all the growing ones, and some leading others."""
    reach: float
    """The frequency up to which the right half-plane was examined. Infinite if all of it was."""
    errors: Vector
    """Of each value. One that lies within its error of the imaginary axis is neutral."""
    symmetric: bool = False
    """Whether symmetry makes every eigenvalue real."""

    @property
    def sides(self) -> Indices:
        """1 for each value that grows, -1 for one that decays, and 0 for a neutral one."""
        real = self.values.real
        return np.asarray(np.sign(real) * (np.abs(real) > self.errors), dtype=int)

    @property
    def oscillating(self) -> NDArray[np.bool_]:
        """Which values are truly complex."""
        least = np.maximum(self.errors, SAME * np.abs(self.values))
        return np.asarray(np.abs(self.values.imag) > least)

    def copies(self, value: complex) -> Indices:
        """Where a value stands among `values`."""
        return np.flatnonzero(np.abs(self.values - value) <= SAME * abs(value))


def partners(first: Spectrum, second: Spectrum) -> list[tuple[int | None, int | None]]:
    """Which value becomes which, by least squared moves. None is a value that is not listed.

    Squares, because they pair a cluster rightly however far it moves as a whole.
    """
    a, b = first.values, second.values
    m, n = len(a), len(b)
    cost = np.zeros((m + n, m + n))
    cost[:m, :n] = np.abs(a[:, None] - b) ** 2
    cost[:m, n:] = _cost_of_leaving(a, b)[:, None]
    cost[m:, :n] = _cost_of_leaving(b, a)
    pairs = zip(*linear_sum_assignment(cost), strict=True)
    return [(i if i < m else None, j if j < n else None) for i, j in pairs if i < m or j < n]


def _cost_of_leaving(values: Values, others: Values) -> Vector:
    """To move beyond the last of the others. Doubled, so that a listed partner wins a tie."""
    return np.asarray(2 * np.maximum(values.real - others.real.min(initial=0), 0) ** 2)
