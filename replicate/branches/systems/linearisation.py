"""The Jacobian at one state, ready to solve with, even on a continuum of solutions."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from replicate.arrays import EPSILON, Matrix, Sparse, Vector
from replicate.branches.systems.kinks import has_kink
from replicate.branches.systems.scaled import ScaledSystem
from replicate.branches.systems.traceable import Linear
from replicate.linalg.csr import magnitudes
from replicate.problem.jacobian.learning import TINY
from replicate.problem.restated import free_curvature

SINGULAR = 1e-7
"""A Jacobian counts as singular if this relative change of u could make it so."""

BROKEN_SYMMETRY = 1e-3
"""A stiffness below this share of the terms that it sums may be a symmetry's, broken by a mesh."""

PULL = 1e-5
"""Along a kernel Newton's step is shorter than this, relative to the unit, or else it is noise."""

TRIAL_STEP = 1e-2
"""The share of a unit, or of a Newton step, over which a change of G or of J is measured."""

UNMEASURED_STEP = 1e-6
"""The share of u itself that serves for that until the units are known."""

AS_EXPECTED = 0.1
"""G sets out as a Newton step expects if its slope is right to this share."""

COSTLY = 100
"""With more unknowns, two more Jacobians cost enough to be worth avoiding."""

FAR_FROM_SINGULAR = 1e-3
"""One residual tells roughly how J changes. A mode is stiff beyond this share of that change."""
UNEVEN = np.array([1.0, 0.618])
"""The shares of the trial steps in the one that it is taken at. These two may be opposite."""

LARGEST_KERNEL = 12
"""No more directions are sought, since each costs two solves."""

SOFTEST = 4
"""So many steps of inverse iteration leave little but the softest mode."""
RESIDUAL_NOISE = 1e3 * EPSILON
"""The round-off in an equation at a root, relative to the size of its terms."""
CANCELLED = 10 * EPSILON
"""A mode is in the kernel for certain if its stiffness is below this share of its terms."""


@lru_cache(maxsize=16)
def noise(size: int, seed: int = 0) -> Vector:
    """A fixed random vector."""
    return np.random.default_rng(seed).standard_normal(size)


class Linearisation(Linear):
    """Solves with J, leaving out its kernel if it has one. Raises `LinAlgError` for a NaN."""

    system: ScaledSystem

    def __init__(self, system: ScaledSystem, u: Vector, mu: float, kernel: bool = True) -> None:
        self.system = system
        self.u = u
        self.mu = float(mu)
        self.jacobian = system.jacobian(u, mu)
        self.kernel: Matrix = np.zeros((0, len(u)))
        """Orthonormal rows that span the kernel."""
        self._left = self.kernel
        self._loads = self.kernel
        exact = False
        try:
            self.lu = system.factorised(self.jacobian)
        except np.linalg.LinAlgError:
            shift = 4 * EPSILON * self._row_sizes * system.units.weights
            exact = True
            self.lu = system.factorised(self.jacobian + sparse.diags(shift))
        if kernel or exact:
            self._find_kernel(exact)

    def solve(self, rhs: Vector) -> Vector:
        if not len(self.kernel):
            return self.lu.solve(rhs)
        solution = self.lu.solve(rhs - (self._left @ rhs) @ self._loads)
        return np.asarray(solution - (self.kernel @ self.system.weigh(solution)) @ self.kernel)

    def smooth(self, v: Vector, steps: int = 1) -> Vector:
        """Some steps of inverse iteration, as a unit vector: the softest modes stand out in it."""
        for _ in range(steps):
            soft = self.solve(self._row_sizes * self.system.units.weights * v)
            v = soft / (self.system.norm(soft) or 1.0)
        return v

    @cached_property
    def slope(self) -> Vector:
        """∂G/∂mu."""
        return self.system.mu_derivative(self.u, self.mu)

    @cached_property
    def tangent(self) -> Vector:
        """(du/dmu, 1)."""
        return np.append(-self.solve(self.slope), 1.0)

    @property
    def kernel_size(self) -> int:
        return len(self.kernel)

    def preimage(self, rhs: Vector) -> Vector:
        return np.append(self.solve(rhs), 0.0)

    def balances(self, residual: Vector) -> bool:
        if not len(self.kernel):
            return True
        terms = RESIDUAL_NOISE * (magnitudes(self.jacobian) @ np.abs(self.u))
        terms += SINGULAR * np.abs(self.slope) * self.system.extent(self.mu)
        terms += SINGULAR * sum(np.abs(change @ self.u) for change in self._changes)
        return bool((np.abs(self._left @ residual) <= np.abs(self._left) @ terms).all())

    @cached_property
    def _row_sizes(self) -> Vector:
        sizes = magnitudes(self.jacobian) @ (np.ones(len(self.u)) / self.system.units.weights)
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    @cached_property
    def _changes(self) -> list[Sparse]:
        """How J changes with u, for a unit of it: outward, and in a soft direction."""
        step, states = self._trial_states
        nearby = (self.system.jacobian(state, self.mu) for state in states)
        return [(j - self.jacobian) / step for j in nearby if np.isfinite(j.data).all()]

    @cached_property
    def _trial_states(self) -> tuple[float, list[Vector]]:
        """The share of a unit by which u is moved for that, and the states that it comes to."""
        system = self.system
        u = self.u
        if not system.scale:  # Until the units are measured, each unknown is its own.
            return UNMEASURED_STEP, [u + UNMEASURED_STEP * u]
        outward = u / (system.norm(u) or 1.0)
        moves = [system.unit(u) * d for d in (outward, self.smooth(noise(len(u), 1)))]
        return TRIAL_STEP, [u + TRIAL_STEP * move for move in moves]

    @cached_property
    def _is_beside_kink(self) -> bool:
        """Then `_changes` hold a jump of J, which a slight change of u would not cause."""
        here = np.append(self.u, self.mu)
        _, states = self._trial_states
        return any(has_kink(self.system, here, np.append(state, self.mu)) for state in states)

    def _find_kernel(self, exact: bool) -> None:
        """Add the softest mode for as long as its stiffness is within J's own uncertainty."""
        system = self.system
        size = len(self.u)
        while len(self.kernel) < min(size, LARGEST_KERNEL):
            start = system.units.weights * noise(size, len(self.kernel))
            start = start - system.weigh((self.kernel @ start) @ self.kernel)
            left = self.lu.solve(start, transpose=True)
            left -= (self._loads @ left) @ self._left
            left /= np.linalg.norm(self._row_sizes * left)
            load = self._row_sizes * (self._row_sizes * left)
            right = self.solve(load)
            right /= system.norm(right)
            stiffness = abs(left @ (self.jacobian @ right))
            entries = np.abs(left) @ (magnitudes(self.jacobian) @ np.abs(right))
            certain = (exact and not len(self.kernel)) or stiffness <= CANCELLED * entries
            if not certain and self._is_stiff(left, right, stiffness, entries):
                return
            if not certain and stiffness > BROKEN_SYMMETRY * entries and self._pulls(left, right):
                return
            if not certain and stiffness > RESIDUAL_NOISE * entries and self._is_beside_kink:
                return
            self.kernel = np.vstack([self.kernel, right])
            self._left = np.vstack([self._left, left])
            self._loads = np.vstack([self._loads, load])

    def _is_stiff(self, left: Vector, right: Vector, stiffness: float, entries: float) -> bool:
        """Most stiff modes are told from the entries, or by one residual, without two Jacobians."""
        size = len(self.u)
        stands_out = stiffness > SINGULAR * entries
        if stands_out and size > COSTLY:
            return True
        if stands_out and size <= TINY and stiffness > FAR_FROM_SINGULAR * self._bend(left):
            return True
        return not stiffness <= SINGULAR * self._drift(left, right)

    def _pulls(self, left: Vector, right: Vector) -> bool:
        """Whether Newton's step along a mode is long, and G sets out as that step expects.

        Beside a steep exponential any mode seems soft, and a point far from a root would pass.
        """
        system = self.system
        u = self.u
        imbalance = left @ system.residual(u, self.mu)
        length = -imbalance / (left @ (self.jacobian @ right))
        if not abs(length) > PULL * system.unit(u):
            return False
        change = left @ system.residual(u + TRIAL_STEP * length * right, self.mu) - imbalance
        return bool(abs(change / TRIAL_STEP + imbalance) < AS_EXPECTED * abs(imbalance))

    def _bend(self, left: Vector) -> float:
        """About as large as `_drift`, from what the tangent misses of G over one trial step."""
        system = self.system
        curvature = free_curvature(system.problem, self.u, self.mu, self.jacobian)
        if curvature is not None:
            unit = system.unit(self.u) / system.norm(np.ones(1)) ** 2
            return float(abs(left[0]) * curvature * unit)
        share, states = self._trial_states
        move = UNEVEN[: len(states)] @ (np.array(states) - self.u)
        change = system.residual(self.u + move, self.mu) - system.residual(self.u, self.mu)
        miss = abs(left @ (change - self.jacobian @ move))
        return float(miss / (share * (system.norm(move) or 1.0)))

    def _drift(self, left: Vector, right: Vector) -> float:
        return max((abs(left @ (change @ right)) for change in self._changes), default=0.0)
