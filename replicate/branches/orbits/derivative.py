"""The derivative of an orbit's equations, whichever way it is solved with."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property

import numpy as np

from replicate.arrays import Indices, Matrix, Vector
from replicate.branches.orbits.equations import OrbitSystem
from replicate.branches.orbits.floquet import Floquet
from replicate.branches.systems.scaled import Metric
from replicate.branches.systems.traceable import Linear

MU_STEP = 1e-7
"""Of the difference in mu, relative to its extent. It is short because a small orbit may be carried
along by many times its own size."""
NARROWEST = 1e-3
"""In however narrow a range, the extent counts as this share of mu, or round-off would prevail."""


class OrbitDerivative(Linear):
    """On an interval of duration h that starts at x, the stages U change by

        (D ⊗ M / h + diag J) dU = (D 1 ⊗ M / h) dx - columns · (d log period, d mu) + rhs,

    with D the matrix that differentiates. Two rows make the system square. One keeps the phase,
    and one fixes the step along a heading. With them it stays regular at folds, and in a canard,
    where mu is constant to all digits.
    """

    system: OrbitSystem

    def __init__(self, system: OrbitSystem, heading: Vector, u: Vector, mu: float) -> None:
        self.system = system
        self.mu = float(mu)
        self.states = system.states(u)
        self.durations = system.mesh.widths * np.exp(u[-1])
        self.mass = system.mass(mu)
        self.dynamic: Indices = np.unique(self.mass.indices[self.mass.data != 0])
        """The unknowns whose time derivative occurs. A state's future depends on no others."""
        self.border_sizes = np.array([1.0, system.extent(mu)])
        by_mu = _mu_derivative(system, u, self.mu).reshape(self.states.shape)
        self.columns = np.stack([-system.inertia(u, mu), by_mu], axis=-1)
        if not np.isfinite(self.columns).all():
            raise np.linalg.LinAlgError("The residual is not finite.")
        metric = Metric(system, np.append(u, mu))
        shift = np.append(system.mesh.slopes(self.states), [0.0, 0.0])
        self.rows = np.array([metric.weigh(metric.normalised(v)) for v in (shift, heading)])

    @abstractmethod
    def solve_square(self, rhs: Matrix, border: Vector) -> Vector:
        """The change of z for a right-hand side at the stages, and one of the two rows."""

    @property
    @abstractmethod
    def growth(self) -> Vector:
        """For each interval, its duration times the fastest rate that the mesh must follow."""

    @abstractmethod
    def floquet(self, states: Matrix) -> Floquet:
        """The multipliers of an orbit at the point of this derivative, or next to it."""

    @cached_property
    def tangent(self) -> Vector:
        return self.solve_square(np.zeros_like(self.states), np.array([0.0, 1.0]))

    def preimage(self, rhs: Vector) -> Vector:
        return self.solve_square(rhs.reshape(self.states.shape), np.zeros(2))

    def solve(self, rhs: Vector) -> Vector:
        across = self.preimage(rhs)
        return np.asarray(across - across[-1] / self.tangent[-1] * self.tangent)[:-1]


def _mu_derivative(system: OrbitSystem, u: Vector, mu: float) -> Vector:
    """To second order, and towards the middle of the interval, beyond which G may be undefined."""
    step = MU_STEP * max(system.extent(mu), NARROWEST * abs(mu))
    step = (mu + np.copysign(step, sum(system.interval) - 2 * mu)) - mu
    here, near, far = (system.residual(u, mu + k * step) for k in range(3))
    return np.asarray((4 * (near - here) - (far - here)) / (2 * step))
