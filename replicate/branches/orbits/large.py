"""The derivative for an orbit of many unknowns: sparse factors in each interval, and sweeps."""

from __future__ import annotations

from math import prod

import numpy as np
from scipy import sparse

from replicate.arrays import Matrix, Vector
from replicate.branches.orbits.collocation import DIFFERENTIATION, STAGES
from replicate.branches.orbits.derivative import OrbitDerivative
from replicate.branches.orbits.equations import OrbitSystem
from replicate.branches.orbits.floquet import STRONGEST, Floquet
from replicate.branches.systems.linearisation import LARGEST_KERNEL, noise
from replicate.branches.systems.workspace import workspace
from replicate.linalg.eigen.arnoldi import ArnoldiLimits, outer_eigenpairs
from replicate.linalg.eigen.pencil import Values
from replicate.linalg.krylov import RecyclingSolver
from replicate.linalg.lu.factorisation import factorise, rough

MOST_SWEEPS = 300
"""For one Krylov space. It takes a few for each multiplier that is not small."""
STEP_ACCURACY = 1e-4
"""The relative residual of a corrector's step."""
TANGENT_ACCURACY = 1e-7
LEADING = 0.8
"""Every multiplier with a larger modulus is computed."""
MULTIPLIER_ACCURACY = 1e-6
ARNOLDI = ArnoldiLimits(fewest=10, most=MOST_SWEEPS, usable=1e-4, patience=60)
"""A smaller multiplier is given too if four of its digits are known by then."""
FOLLOWED = 6.0
"""A duration times a rate, beyond which a step no longer tells growth from decay."""


class LargeOrbitDerivative(OrbitDerivative):
    """A sweep carries a change of the first state through one period.

    What remains is a system for that state, the period and mu. Most multipliers of a dissipative
    equation are near zero, so it is near the identity, and a Krylov method needs few sweeps.
    """

    def __init__(self, system: OrbitSystem, heading: Vector, u: Vector, mu: float) -> None:
        super().__init__(system, heading, u, mu)
        steady = system.steady
        size = steady.problem.size
        inertia = sparse.kron(DIFFERENTIATION, self.mass, "csr")
        order = (workspace(steady.problem).order[:, None] + size * np.arange(STAGES)).ravel()
        self._factors = []
        for states, duration in zip(self.states, self.durations, strict=True):
            jacobians = sparse.block_diag([steady.jacobian(x, mu) for x in states], "csr")
            self._factors.append(rough(factorise(inertia / duration + jacobians, order)))
        self._sizes = system.sizes[self.dynamic] * np.sqrt(len(self.dynamic))
        """In these units, a typical change of the first state has the length one."""
        self._solver = RecyclingSolver(len(self.dynamic) + 2, MOST_SWEEPS)

        wanted = np.append(np.zeros(len(self.dynamic) + 1), 1.0)
        solution, is_accurate = self._solver.solve(self._misses_of, wanted, TANGENT_ACCURACY)
        if not is_accurate:
            raise np.linalg.LinAlgError("Too many multipliers are near the unit circle.")
        self.tangent = self._sweep(solution)

    def solve_square(self, rhs: Matrix, border: Vector) -> Vector:
        nothing = np.zeros(len(self.dynamic) + 2)
        wanted = -self._misses(nothing, self._sweep(nothing, rhs))
        wanted[-2:] += border
        solution, _ = self._solver.solve(self._misses_of, wanted, STEP_ACCURACY)
        return self._sweep(solution, rhs)

    def _sweep(self, first: Vector, rhs: Matrix | None = None) -> Vector:
        """The change of z that follows from those of the first state, the period and mu."""
        border = first[-2:] * self.border_sizes
        stages = -(self.columns @ border) if rhs is None else rhs - self.columns @ border
        start = np.zeros(self.states.shape[-1])
        start[self.dynamic] = first[:-2] * self._sizes
        for interval, loads in enumerate(stages):
            loads[:] = self._step(interval, start, loads)
            start = loads[-1]
        return np.append(stages, border)

    def _step(self, interval: int, start: Vector, loads: Matrix | float = 0.0) -> Matrix:
        """The change of one interval's stages."""
        rates = DIFFERENTIATION.sum(axis=1) / self.durations[interval]
        rhs = loads + np.outer(rates, self.mass @ start)
        return self._factors[interval].solve(rhs.ravel()).reshape(STAGES, -1)

    def _last_state(self, swept: Vector) -> Vector:
        return np.asarray(self.system.states(swept[:-1])[-1, -1, self.dynamic] / self._sizes)

    def _misses(self, first: Vector, swept: Vector) -> Vector:
        """By how much a sweep fails to close, and the values of the two rows."""
        gap = first[:-2] - self._last_state(swept)
        return np.asarray(np.append(gap, self.rows @ swept))

    def _misses_of(self, first: Vector) -> Vector:
        return self._misses(first, self._sweep(first))

    @property
    def growth(self) -> Vector:
        return np.asarray(self.durations * self.system.scales.rate)

    def floquet(self, states: Matrix) -> Floquet:
        """By Arnoldi's method on the sweep, with the part along the flow taken out at each step.

        One start shows a multiple multiplier once. So those outside the unit circle are set aside
        and the search is repeated, until it finds no more.
        """
        flows = self.system.mesh.slopes(states)[:, -1, self.dynamic] / self._sizes
        flows /= np.linalg.norm(flows, axis=1, keepdims=True)
        along = (flow @ self._onward(k, flows[k - 1]) for k, flow in enumerate(flows))
        trivial = prod(along)
        aside = flows[-1:]
        outside: Values = np.zeros(0, complex)
        for seed in range(LARGEST_KERNEL):
            found = self._leading(flows, aside, seed)
            if found is None:
                break
            values, vectors = found
            grows = np.abs(values) > 1
            if not grows.any():
                is_sound = (np.abs(outside) < STRONGEST).all() and self.growth.max() < FOLLOWED
                return Floquet.of(trivial, np.append(outside, values), bool(is_sound))
            outside = np.append(outside, values[grows])
            spanning = vectors[grows].real + vectors[grows].imag
            aside = np.linalg.qr(np.vstack([aside, spanning]).T)[0].T
        return Floquet.of(trivial, outside, is_complete=False)

    def _onward(self, interval: int, change: Vector) -> Vector:
        """From the start of an interval to its end, in the units of the first state."""
        start = np.zeros(self.states.shape[-1])
        start[self.dynamic] = change * self._sizes
        return np.asarray(self._step(interval, start)[-1, self.dynamic] / self._sizes)

    def _leading(self, flows: Matrix, aside: Matrix, seed: int) -> tuple[Values, Values] | None:
        """The leading multipliers and their vectors, in the complement of some orthonormal rows."""

        def across(change: Vector) -> Vector:
            for interval, flow in enumerate(flows):
                change = self._onward(interval, change)
                change -= (flow @ change) * flow
            return np.asarray(change - (aside @ change) @ aside)

        start = noise(len(self.dynamic), seed)
        start = start - (aside @ start) @ aside
        return outer_eigenpairs(across, np.copy, start, LEADING, MULTIPLIER_ACCURACY, ARNOLDI)
