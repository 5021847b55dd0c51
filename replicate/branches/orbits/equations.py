"""The equations of a periodic orbit, as one more system to continue."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from replicate.arrays import Matrix, Sparse, Vector
from replicate.branches.continuation.arclength import Point
from replicate.branches.orbits.collocation import STAGES, TimeMesh
from replicate.branches.systems.interface import Solve
from replicate.branches.systems.scaled import ScaledSystem
from replicate.branches.systems.traceable import TraceableSystem
from replicate.branches.units import FEW
from replicate.linalg.csr import as_csr

STILL = 1e-3
"""An unknown that swings by less than this share of the orbit is judged as if it did so much."""


@dataclass(frozen=True)
class OrbitScales:
    """What the Hopf point tells of all the orbits of its branch."""

    swing: float
    """The amplitude over which mu or the period change by much."""
    rate: float
    """The size of the fastest growth rate there whose mode lasts for a period."""
    most_intervals: int
    """That memory allows."""


class OrbitSystem(TraceableSystem):
    """M du/dt + G(u; mu) = 0 at each stage of a mesh in time.

    The unknowns are the states at the stages, and then the logarithm of the period. They are one
    more than the equations, since an orbit may be shifted in time. No equation fixes that phase:
    each linear solve makes its step orthogonal to the shift.

    Arclength counts the mean state in the steady states' unit, and the rest in that of the
    amplitude. Both are taken at the orbit `near`.
    """

    def __init__(
        self, steady: ScaledSystem, scales: OrbitScales, mesh: TimeMesh, near: Vector
    ) -> None:
        self.steady = steady
        self.scales = scales
        self.mesh = mesh
        self.interval = steady.interval
        self.mean_unit = steady.unit(mesh.mean(self.states(near)))
        self.swing_unit = scales.swing + self.amplitude(near)

    def states(self, u: Vector) -> Matrix:
        """By interval, stage and unknown."""
        return u[:-1].reshape(len(self.mesh), STAGES, -1)

    def residual(self, u: Vector, mu: float) -> Vector:
        states = self.states(u).reshape(-1, self.steady.problem.size)
        forces = np.empty_like(states)
        for k, state in enumerate(states.copy()):
            forces[k] = self.steady.residual(state, mu)
        return np.asarray(self.inertia(u, mu).ravel() + forces.ravel())

    def inertia(self, u: Vector, mu: float) -> Matrix:
        """M du/dt at each stage."""
        return _times(self.mass(mu), self.mesh.slopes(self.states(u)) * np.exp(-u[-1]))

    def mass(self, mu: float) -> Sparse:
        return as_csr(self.steady.problem.mass_at(float(mu)))

    def unit(self, u: Vector) -> float:
        return 1.0

    def weigh(self, v: Vector) -> Vector:
        states = self.states(v)
        mean = self.mesh.mean(states)
        scaled = (states - mean) / self.swing_unit**2 + mean / self.mean_unit**2
        return np.append(self.mesh.weights[:, :, None] * self._weigh_states(scaled), v[-1])

    def oscillation(self, u: Vector) -> Vector:
        """Without the mean state and the period."""
        states = self.states(u)
        return np.append(states - self.mesh.mean(states), 0.0)

    def amplitude(self, u: Vector) -> float:
        """The root mean square of the distance from the mean state."""
        swings = self.states(self.oscillation(u))
        return float(np.sqrt(np.sum(self.mesh.weights * self.norms(swings) ** 2)))

    def norms(self, states: Matrix) -> Matrix:
        """Of each state, in the steady states' norm."""
        return np.asarray(np.sqrt(np.abs(np.sum(states * self._weigh_states(states), axis=-1))))

    def errors(self, u: Vector) -> Vector:
        """An estimate for each interval, relative to the amplitude.

        If the unknowns are few, each is held to its own amplitude.
        """
        errors = self.mesh.errors(self.states(u))
        amplitude = self.amplitude(u)
        if self.steady.problem.size > FEW:
            return self.norms(errors) / amplitude
        own = np.sqrt(self.mesh.mean(self.states(self.oscillation(u)) ** 2))
        least = STILL * amplitude / self.swing_unit * self.sizes
        return np.asarray((np.abs(errors) / np.maximum(own, least)).max(axis=1))

    @cached_property
    def sizes(self) -> Vector:
        """A typical change of each unknown of one state."""
        alike = np.ones(self.steady.problem.size) / self.steady.units.weights
        return self.swing_unit * self.steady.normalised(alike)

    def carried(self, change: Vector, mesh: TimeMesh) -> Vector:
        """A point z, or a change of one, on another mesh."""
        if mesh is self.mesh:
            return change
        return np.append(self.mesh.carried(self.states(change[:-1]), mesh), change[-2:])

    def carried_point(self, point: Point, mesh: TimeMesh) -> Point:
        root = Solve(point.mu, self.carried(point.z, mesh)[:-1])
        return replace(point, root=root, tangent=self.carried(point.tangent, mesh))

    def _weigh_states(self, states: Matrix) -> Matrix:
        weights = self.steady.units.weights
        return weights * _times(self.steady.problem.product, weights * states)


def _times(matrix: Sparse, states: Matrix) -> Matrix:
    """The matrix times each state."""
    return np.asarray(matrix @ states.reshape(-1, states.shape[-1]).T).T.reshape(states.shape)
