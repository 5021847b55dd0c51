"""A problem in its own units, so that no threshold of the search depends on the user's."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from replicate.arrays import Sparse, Vector
from replicate.branches.systems.full import FullSystem
from replicate.branches.systems.interface import CONVERGED, InnerProduct, Solve
from replicate.branches.systems.traceable import TraceableSystem
from replicate.branches.systems.workspace import workspace
from replicate.errors import ReplicateError
from replicate.linalg.lu.factorisation import LU
from replicate.problem.base import Problem
from replicate.problem.jacobian.differences import on_own_side
from replicate.problem.ranges import Axis

ORIGIN_NOISE = 1e-9
"""Relative to its whole norm no root is more accurate than this, however small its unit."""
CENTRAL_STEP = 1e-5
"""The relative step of a central difference, near the cube root of round-off."""
NEAR_ZERO = 1e-2
"""This share of the range is added to the size of mu, so that a step at zero has a length."""
LAST_DIGITS = 1e-13
"""In however narrow a range, a step must change mu by this share, or round-off would spoil it."""


@dataclass(frozen=True, eq=False)
class Units:
    """What a change of u is compared with."""

    scale: float
    """The norm of a typical solution, or of a typical difference between two."""
    origin: Vector | float = 0.0
    """Some solution. Where all lie near it, as temperatures in kelvin do, sizes count from it."""
    weights: Vector | float = 1.0
    """Factors that bring unknowns of very different units to one size."""


class ScaledSystem(FullSystem, TraceableSystem):
    """A problem over an interval of mu. Where its functions raise, it takes them for NaN."""

    def __init__(self, problem: Problem, interval: tuple[float, float], units: Units) -> None:
        super().__init__(problem, units.scale)
        self.interval = interval
        self.units = units
        self.axis = Axis(*interval)
        diagonal = workspace(problem).diagonal_product
        self._diagonal: Vector | None = None if diagonal is None else diagonal * units.weights**2
        self.exception = ""
        """What the problem raised last."""
        self.entries = 0
        """The size of the last factors, which says what a Newton step costs."""
        self.work = 0
        """The Jacobians so far: a measure of work that does not depend on the clock."""

    def residual(self, u: Vector, mu: float) -> Vector:
        try:
            return super().residual(u, float(mu))
        except (ArithmeticError, ValueError) as error:
            self._excuse(error)
            return np.full(len(u), np.nan)

    def jacobian(self, u: Vector, mu: float) -> Sparse:
        self.work += 1
        try:
            return super().jacobian(u, float(mu))
        except (ArithmeticError, ValueError) as error:
            self._excuse(error)
            return np.nan * sparse.identity(len(u), format="csr")

    def note(self, solve: Solve) -> Solve:
        """A solve that has lost even its mu has no place in a store."""
        return super().note(solve) if np.isfinite(solve.mu) else solve

    def factorised(self, matrix: Sparse) -> LU:
        lu = self._workspace.factorise(matrix)
        self.entries = lu.entries
        return lu

    def weigh(self, v: Vector) -> Vector:
        if self._diagonal is not None:
            return self._diagonal * v
        return self.units.weights * super().weigh(self.units.weights * v)

    def unit(self, u: Vector) -> float:
        """The change of u that counts as one in arclength."""
        return self.scale + min(self.norm(u), self.norm(u - self.units.origin))

    def same_root(self, u: Vector, v: Vector, tolerance: float = CONVERGED) -> bool:
        """Where all solutions lie far from zero, they are compared by their distance from one."""
        return self.norm(u - v) <= tolerance * self.unit(u) + ORIGIN_NOISE * self.norm(u)

    def mu_derivative(self, u: Vector, mu: float) -> Vector:
        """∂G/∂mu, by a central difference, or from one side where G has a kink or an end."""
        extent = self.extent(mu)
        size = min(extent, abs(mu) + NEAR_ZERO * extent)
        h = max(CENTRAL_STEP * size, LAST_DIGITS * abs(mu))
        at = cache(lambda value: np.array(self.residual(u, value)))
        for low, high in ((mu - h, mu + h), (mu, mu + h), (mu - h, mu)):
            slope = (at(high) - at(low)) / (high - low)
            if np.isfinite(slope).all():
                break
        if self.problem.degree is not None:
            return slope
        return on_own_side(lambda t: (at(mu + t), at(mu - t)), h, at(mu), np.arange(len(u)), slope)

    def not_finite(self, mu: float) -> str:
        """Words for a NaN."""
        cause = f" ({self.exception})" if self.exception else ""
        return f"the residual or its Jacobian is NaN or infinite at mu = {mu:.6g}{cause}"

    def _excuse(self, error: Exception) -> None:
        if isinstance(error, ReplicateError):
            raise error
        self.exception = f"{type(error).__name__}: {error}"


class Metric(InnerProduct):
    """The inner product of z = (u, mu) near one point."""

    def __init__(self, system: TraceableSystem, z: Vector) -> None:
        self.system = system
        self.unit = system.unit(z[:-1])
        self.extent = system.extent(z[-1])

    def weigh(self, v: Vector) -> Vector:
        weighted = np.empty_like(v)
        weighted[:-1] = self.system.weigh(v[:-1]) / self.unit**2
        weighted[-1] = v[-1] / self.extent**2
        return weighted
