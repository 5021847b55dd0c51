"""What a problem can prove of itself when it holds its equations as expressions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from replicate.arrays import Matrix, Vector


@dataclass(frozen=True, eq=False)
class Curve:
    """States and parameters that are polynomials in s, for s from -1 to 1.

    Row j of each array is the coefficient of the Chebyshev polynomial T_j.
    """

    states: Matrix
    parameters: Matrix

    @classmethod
    def at(cls, u: Vector, point: Sequence[float]) -> Curve:
        """The curve that stays at one state and one value of each parameter."""
        return cls(np.array([u], dtype=float), np.array([point], dtype=float))


class DerivedBounds(Protocol):
    """Upper bounds in the problem's norm and its dual. Each is infinite where none is known."""

    def lipschitz(self, curve: Curve, radius: float) -> float:
        """A Lipschitz constant of the Jacobian on the ball about each point of the curve."""

    def output_slopes(self, curve: Curve, radius: float) -> dict[str, float]:
        """The same for the outputs that are known as expressions. The others are left out."""

    def on_ellipse(self, curve: Curve, rho: float) -> tuple[float, float]:
        """The norms of the residual and of the Jacobian along the curve, for complex s.

        They hold on the Bernstein ellipse with foci -1 and 1 whose half axes add up to `rho`, and
        where they are finite, both are analytic there. The equations that set the
        `boundary_values` are left out.
        """

    def outputs_on_ellipse(self, curve: Curve, rho: float) -> dict[str, float]:
        """The same for the magnitudes of the outputs that are known as expressions."""

    def boundary_values(self, point: Sequence[float]) -> Vector:
        """The values that some unknowns are set to by a function of the parameters."""
