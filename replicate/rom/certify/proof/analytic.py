"""The equations along a piece of a weak form that is built of analytic functions.

The residual and the Jacobian are then no polynomials in s. But a function that is analytic and at
most M on the Bernstein ellipse of size rho differs from its Chebyshev series of degree n by at most
2 M rho^-n / (rho - 1), and from its interpolant by at most twice that.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from math import ceil, inf, log

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.linalg.chebyshev import evaluate, interpolant, nodes, restricted
from replicate.problem.base import Problem
from replicate.problem.bounds import Curve, DerivedBounds
from replicate.rom.certify.lipschitz import curve_of
from replicate.rom.certify.output_bounds import ROUND_OFF
from replicate.rom.certify.proof.equations import PieceEquations
from replicate.rom.certify.proof.online import Series
from replicate.rom.certify.proof.pieces import Stretch

ELLIPSES = (3.0, 1.8, 1.3)
"""A larger one needs a lower degree, but is more likely to hold a pole."""
HIGHEST_DEGREE = 200
"""A piece that needs more is better cut in two."""
NEGLIGIBLE = 0.01
"""The remainder adds this much to Z, and this share of the residual's round-off to Y."""
REACH = 1e-4
"""Relative to a typical solution. The curve is of solutions, so it needs no wide tube."""
EASY = 0.1
"""If h is above this, the Lipschitz constant is worth deriving more closely, on `PARTS` parts."""
PARTS = 8
VALUES_MISMATCH = 1e-13
"""Boundary values are their polynomial if they miss it by less than this share: by round-off."""


class AnalyticEquations(PieceEquations):
    """G(u; mu(s)) = 0 near the curve u(s). No power of mu is cleared."""

    def __init__(self, problem: Problem, piece: Stretch, derived: DerivedBounds) -> None:
        super().__init__(problem, piece)
        self.substitution = replace(piece.substitution, shift=0)
        self._derived = derived
        self._curve = curve_of(problem, piece.u, piece.mu_coefficients)

    @property
    def is_analytic(self) -> bool:
        """Whether the remainders are finite, and the boundary values are a polynomial."""
        degree, remainder = self._residual_series
        return remainder < inf and self._values_are_polynomial(degree)

    def residual(self) -> Matrix:
        degree, _ = self._residual_series
        return interpolant(np.array([self._residual(s) for s in nodes(degree)]))

    def residual_remainder(self) -> float:
        _, remainder = self._residual_series
        return 2 * remainder

    def jacobian_series(self, inverse_norm: float) -> tuple[int, float]:
        sizes = {rho: jacobian for rho, (_, jacobian) in self._on_ellipses.items()}
        return _series(sizes, NEGLIGIBLE / inverse_norm, 1)

    def tube(
        self, y: float, inverse_norm: float, random: np.random.Generator
    ) -> tuple[float, float]:
        reach = max(REACH * self.scale, 4 * y)
        constant = self._derived.lipschitz(self._curve, reach)
        if 2 * y * constant * inverse_norm <= EASY:
            return reach, constant
        ends = np.linspace(-1.0, 1.0, PARTS + 1).tolist()
        parts = [self._part(start, end) for start, end in pairwise(ends)]
        return 4 * y, max(self._derived.lipschitz(part, 4 * y) for part in parts)

    def lipschitz_at(self, s: float, reach: float) -> float:
        curve = self._curve
        point = Curve.at(evaluate(curve.states, s), evaluate(curve.parameters, s).tolist())
        return self._derived.lipschitz(point, reach)

    def output_series(self) -> dict[str, Series]:
        """The outputs that are analytic along the curve, each as a polynomial and a remainder."""
        on_ellipses = {rho: self._derived.outputs_on_ellipse(self._curve, rho) for rho in ELLIPSES}
        degrees = {}
        remainders = {}
        for name, least_size in on_ellipses[min(ELLIPSES)].items():
            sizes = {rho: found[name] for rho, found in on_ellipses.items()}
            degree, remainder = _series(sizes, ROUND_OFF * least_size, 1)
            if remainder < inf and least_size < inf:
                degrees[name] = degree
                remainders[name] = 2 * remainder + ROUND_OFF * least_size
        if not degrees:
            return {}
        points = nodes(max(degrees.values())).tolist()
        values = [self.problem.outputs(evaluate(self.piece.u, s), self.piece.mu(s)) for s in points]
        return {
            name: Series(interpolant(np.array([row[name] for row in values])), remainder)
            for name, remainder in remainders.items()
        }

    def _terms(self, s: float) -> Vector:
        """Without the terms in mu, whose round-off shows in the residual's many nodes."""
        u, t = self.point(s)
        typical = self.scale / self.norm(np.ones(self.problem.size))
        return np.asarray(abs(self._jacobian(u, t)) @ (np.abs(u) + typical))

    def _part(self, start: float, end: float) -> Curve:
        states = restricted(self._curve.states, start, end)
        return curve_of(self.problem, states, restricted(self.piece.mu_coefficients, start, end))

    @cached_property
    def _on_ellipses(self) -> dict[float, tuple[float, float]]:
        return {rho: self._derived.on_ellipse(self._curve, rho) for rho in ELLIPSES}

    @cached_property
    def _residual_series(self) -> tuple[int, float]:
        """Its degree is at least the curve's, so that the boundary values' equations are exact."""
        sizes = {rho: residual for rho, (residual, _) in self._on_ellipses.items()}
        target = NEGLIGIBLE * self.norm.dual(self.round_off())
        return _series(sizes, target, len(self.piece.u) - 1)

    def _values_are_polynomial(self, degree: int) -> bool:
        """A user's function sets them, so they can only be compared with their interpolant."""

        def values(s: float) -> Vector:
            return self._derived.boundary_values(evaluate(self._curve.parameters, s).tolist())

        if not values(0.0).size:
            return True
        at_nodes = np.array([values(s) for s in nodes(degree)])
        coefficients = interpolant(at_nodes)
        tolerance = VALUES_MISMATCH * np.abs(at_nodes).max()
        points = self.screened_points(degree)
        misses = np.array([values(s) for s in points]) - evaluate(coefficients, points)
        return bool(np.abs(misses).max() <= tolerance)


def _series(sizes: dict[float, float], target: float, least_degree: int) -> tuple[int, float]:
    """The lowest degree at which a Chebyshev series meets the target, and what that leaves out.

    `sizes` bound the function on each ellipse. If no degree will do, the remainder is infinite.
    """
    options: list[tuple[int, float]] = []
    for rho, size in sizes.items():
        factor = 2 * size / (rho - 1)
        if factor < inf and target > 0:
            needed = ceil(log(max(factor / target, 1.0)) / log(rho))
            degree = max(needed, least_degree)
            options.append((degree, factor * rho**-degree))
    feasible = [option for option in options if option[0] <= HIGHEST_DEGREE]
    return min(feasible, default=(least_degree, inf))
