"""What continuation asks of a system: to solve with its Jacobian, which need not be a matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

from replicate.arrays import Vector
from replicate.branches.systems.interface import InnerProduct, Solve
from replicate.problem.ranges import LOGARITHMIC_RATIO


class TraceableSystem(InnerProduct):
    """Equations G(u; mu) = 0 over an interval of mu, whose roots z = (u, mu) form curves."""

    interval: tuple[float, float]

    @abstractmethod
    def residual(self, u: Vector, mu: float) -> Vector:
        """G(u; mu)."""

    @abstractmethod
    def unit(self, u: Vector) -> float:
        """The change of u that counts as one in arclength."""

    def extent(self, mu: float) -> float:
        """The change of mu that counts as one: the interval's width, or less over decades."""
        low, high = self.interval
        width = high - low
        nearest = max(abs(mu), min(abs(low), abs(high)))
        return min(width, (LOGARITHMIC_RATIO - 1) * nearest) if low * high > 0 else width

    def covers(self, mu: float) -> bool:
        return self.interval[0] <= mu <= self.interval[1]

    def note(self, solve: Solve) -> Solve:
        """Called with every finished solve, for a system that keeps a log."""
        return solve


class Linear(ABC):
    """The derivative [J, ∂G/∂mu] of a system at one point, ready to solve with."""

    system: TraceableSystem

    @property
    @abstractmethod
    def tangent(self) -> Vector:
        """The change of z that it maps to zero, of any length and sign."""

    @property
    def kernel_size(self) -> int:
        """The number of further such directions, along a continuum of solutions."""
        return 0

    @abstractmethod
    def solve(self, rhs: Vector) -> Vector:
        """J⁻¹ rhs."""

    @abstractmethod
    def preimage(self, rhs: Vector) -> Vector:
        """Any change of z that it maps to `rhs`."""

    def bordered(self, normal: Vector) -> Callable[[Vector, float], Vector]:
        """The solver of [J, ∂G/∂mu; normal] for a right-hand side and its last entry."""
        along = self.tangent / (normal @ self.tangent)

        def solve(rhs: Vector, last: float) -> Vector:
            across = self.preimage(rhs)
            return across + along * float(last - normal @ across)

        return solve

    def balances(self, residual: Vector) -> bool:
        """Whether any equations that `solve` leaves out hold all the same."""
        return True
