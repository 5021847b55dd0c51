"""Pieces of a branch, as polynomial curves u(s) and t(s) for s in [-1, 1]."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval
from scipy.optimize import brentq

from replicate.arrays import Matrix, Vector
from replicate.linalg.chebyshev import evaluate, infimum, restricted, supremum
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.certify.proof.polynomial import Substitution


@dataclass(frozen=True, eq=False)
class Stretch:
    """A piece on which t runs evenly, from mu = `low` to `high`."""

    substitution: Substitution
    u: Matrix
    low: float
    high: float

    @property
    def t(self) -> Vector:
        return self.substitution.line(self.low, self.high)

    @property
    def mu_coefficients(self) -> Vector:
        return self.substitution.mu_coefficients(self.t)

    def mu(self, s: float) -> float:
        """Exact at the ends, so that neighbours leave no number between them."""
        if abs(s) == 1:
            return self.high if s > 0 else self.low
        return self.substitution.mu(float(evaluate(self.t, s)))

    def at(self, mu: float) -> Vector:
        middle, half = self.t
        return evaluate(self.u, (self.substitution.t(mu) - middle) / half)

    def part(self, start: float, end: float) -> Stretch:
        return replace(
            self, u=restricted(self.u, start, end), low=self.mu(start), high=self.mu(end)
        )

    def lifted(self, basis: Basis) -> Stretch:
        """The same curve at full order."""
        return replace(self, u=_lifted(basis, self.u))


@dataclass(frozen=True, eq=False)
class Fold:
    """A piece through a turning point, on which the component of u along `direction` runs evenly.

    There t is an unknown too. Half of its range counts as much as a distance `weight` in u.
    """

    substitution: Substitution
    u: Matrix
    t: Vector
    direction: Vector
    weight: float

    @property
    def curvature(self) -> float:
        """A lower bound on |t''|."""
        return infimum(chebder(self.t, 2))

    @property
    def speed(self) -> float:
        """A bound on ‖u'‖, for reduced coefficients."""
        return supremum(np.linalg.norm(chebder(self.u), axis=1))

    @cached_property
    def turn(self) -> float | None:
        """The s at which t turns, if it turns exactly once."""
        slope = chebder(self.t)
        if not (self.curvature > 0 and chebval(-1.0, slope) * chebval(1.0, slope) < 0):
            return None
        return float(brentq(chebval, -1.0, 1.0, (slope,), xtol=1e-15))

    @property
    def unit(self) -> float:
        """The change of t that counts as a distance of one."""
        return float(self.substitution.line(*self.substitution.interval)[1] / self.weight)

    @property
    def room(self) -> float:
        """The distance from the piece to the ends of the range; none unless it turns once."""
        if self.turn is None:
            return 0.0
        middle, half = self.substitution.line(*self.substitution.interval)
        ends = [float(evaluate(self.t, s)) for s in (-1.0, self.turn, 1.0)]
        return float(half - max(abs(t - middle) for t in ends)) / self.unit

    @property
    def mu_coefficients(self) -> Vector:
        return self.substitution.mu_coefficients(self.t)

    def mu(self, s: float) -> float:
        return self.substitution.mu(float(evaluate(self.t, s)))

    def place(self, u: Vector) -> float:
        """The s at which the piece has the same component along `direction` as u has."""
        middle, half = self.u[:2] @ self.direction
        return float((u @ self.direction - middle) / half)

    def part(self, start: float, end: float) -> Fold:
        return replace(self, u=restricted(self.u, start, end), t=restricted(self.t, start, end))

    def lifted(self, basis: Basis) -> Fold:
        """The same curve at full order."""
        return replace(self, u=_lifted(basis, self.u), direction=self.direction @ basis.vectors)


Piece = Stretch | Fold


def _lifted(basis: Basis, coefficients: Matrix) -> Matrix:
    states = coefficients @ basis.vectors
    states[0] += basis.problem.lifting
    return np.asarray(states)
