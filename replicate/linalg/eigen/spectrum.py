"""Leading eigenvalues with their errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from replicate.arrays import Indices, Vector
from replicate.linalg.eigen.pencil import Values

SAME = 1e-6
"""Eigenvalues this close, relative to their size, are copies. Round-off splits some by 1e-8."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The growth rates of small disturbances of a steady state."""

    unstable: int | None
    """The number of growing modes, or None if it could not be settled."""
    values: Values
    """By falling real part: all the growing ones, and some leading others. Pairs stand together."""
    reach: float
    """The frequency up to which the right half-plane was examined. Infinite if all of it was."""
    errors: Vector
    """Of each value. One that lies within its error of the imaginary axis is neutral."""
    symmetric: bool = False
    """Whether symmetry makes every eigenvalue real."""
    complete: bool = False
    """Whether `values` holds every eigenvalue."""

    @classmethod
    def without_values(cls, unstable: int | None = None) -> Spectrum:
        """That of a state of which at most the count is known."""
        return cls(unstable, np.zeros(0, complex), 0.0, np.zeros(0))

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
        return np.flatnonzero(np.abs(self.values - value) <= SAME * abs(value) + self.errors)
