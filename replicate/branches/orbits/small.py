"""The derivative for an orbit of few unknowns, factorised whole."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from replicate.arrays import Indices, Matrix, Vector
from replicate.branches.orbits.collocation import (
    DIFFERENTIATION,
    KNOTS,
    NODES,
    STAGES,
    lagrange,
    with_starts,
)
from replicate.branches.orbits.derivative import OrbitDerivative
from replicate.branches.orbits.equations import OrbitSystem
from replicate.branches.orbits.floquet import Floquet
from replicate.linalg.eigen.pencil import Values
from replicate.linalg.eigen.product import product_eigenvalues
from replicate.linalg.lu.factorisation import LU, count_factorisations
from replicate.linalg.lu.factors import Band
from replicate.linalg.lu.pattern import Pattern

SHIFT = math.e
"""Makes a pencil with constraints invertible. No exponent is likely to equal it."""
INFINITE = 1e5
"""A rate that is so many times faster than its interval belongs to a constraint."""
SUBSTEP = 1.5
"""A duration times a rate. Over such a step, a mode's growth is right to 1e-7."""
MOST_SUBSTEPS = 32
"""Of one interval."""
FADED = 30.0
"""A mode that decays by e to this power within a period is gone, however it is computed."""
RECOVERY = 10
"""Unless modes also grow along the orbit. So many times that growth is added to the power."""


class SmallOrbitDerivative(OrbitDerivative):
    """The stages of each interval are eliminated densely, and the cycle that remains by pivoting.

    Condensing that too, to the monodromy matrix, would lose a strongly unstable orbit. Each
    unknown is counted in its typical size here, so that the pivots do not depend on units.
    """

    def __init__(self, system: OrbitSystem, heading: Vector, u: Vector, mu: float) -> None:
        super().__init__(system, heading, u, mu)
        count, _, size = self.states.shape
        sizes = system.sizes
        jacobians = [system.steady.jacobian(x, mu).toarray() for x in self.states.reshape(-1, size)]
        self._jacobians = np.reshape(jacobians, (count, STAGES, size, size)) * sizes
        self._mass = self.mass.toarray() * sizes
        if not np.isfinite(self._jacobians).all():
            raise np.linalg.LinAlgError("The Jacobian is not finite.")

        self._inverses, by_start = _stage_equations(self._mass, self._jacobians, self.durations)
        by_border = -(self.columns * self.border_sizes).reshape(count, -1, 2)
        self._responses = self._inverses @ np.concatenate([by_start, by_border], axis=2)
        """Of each interval's stages: to its start, to the period and to mu."""
        self._rows = (self.rows[:, :-2].reshape(2, -1, size) * sizes).reshape(2, count, -1)
        self._cycle = self._factorised_cycle()

    def _factorised_cycle(self) -> LU:
        """The equations from each interval's start to the next, as a band.

        The two dense rows and columns would fill that, so each start has four more unknowns:
        copies of the period and of mu, and the sums of the two rows up to there.
        """
        count, _, size = self.states.shape
        width = size + 4
        state = slice(size)
        copies = slice(size, size + 2)
        sums = slice(size + 2, width)
        onward = np.tile(np.eye(width), (count, 1, 1))
        onward[:, state, : size + 2] = self._responses[:, -size:]
        onward[:, sums, : size + 2] = self._rows.swapaxes(0, 1) @ self._responses
        onward[0, sums, copies] += self.rows[:, -2:] * self.border_sizes
        arrival = np.tile(np.eye(width), (count, 1, 1))
        # Where the cycle closes, the sums start from zero, in place of one more copy.
        onward[-1, copies] = 0.0
        arrival[-1, size:] = 0.0
        arrival[-1, copies, sums] = np.eye(2)

        blocks = np.stack([-onward, arrival], axis=1).reshape(-1, width, width)
        places = np.repeat(np.arange(count + 1), 2)[1:-1] % count
        matrix = sparse.bsr_matrix((blocks, places, 2 * np.arange(count + 1))).tocsr()
        count_factorisations(1)
        return Band.narrowest(Pattern(matrix.indptr, matrix.indices)).factorise(matrix)

    def solve_square(self, rhs: Matrix, border: Vector) -> Vector:
        count, _, size = self.states.shape
        forced = self._inverses @ rhs.reshape(count, -1, 1)
        loads = np.zeros((count, size + 4))
        loads[:, :size] = forced[:, -size:, 0]
        loads[:, -2:] = (self._rows.swapaxes(0, 1) @ forced)[:, :, 0]
        loads[-1, -2:] -= border
        starts = self._cycle.solve(loads.ravel()).reshape(count, -1)[:, : size + 2]
        stages = (forced + self._responses @ starts[:, :, None]).reshape(-1, size)
        return np.append(stages * self.system.sizes, starts[0, size:] * self.border_sizes)

    @property
    def growth(self) -> Vector:
        """Radau's method damps a mode that grows too fast for its interval."""
        return np.asarray(self._exponents.real.max(axis=1, initial=0.0))

    @cached_property
    def _exponents(self) -> Values:
        """Each interval's duration times the growth rates of the Jacobian in its middle."""
        inertia = self._mass / self.durations[:, None, None]
        shifted = self._jacobians[:, STAGES // 2] + SHIFT * inertia
        inverses = np.linalg.eigvals(np.linalg.solve(shifted, inertia)).astype(complex)
        is_finite = np.abs(inverses) * INFINITE > 1
        return np.asarray(SHIFT - 1 / np.where(is_finite, inverses, 1 / INFINITE), dtype=complex)

    def floquet(self, states: Matrix) -> Floquet:
        """Each step's matrix is split into its action along the flow and that across it.

        The first parts multiply to the trivial multiplier, and the second give the others. That
        keeps them apart at a fold, where two are 1, and in a canard, where errors along the flow
        would grow beyond all digits. Disturbances may be faster than the orbit, so the intervals
        are divided for them.
        """
        parts, is_complete = self._substeps()
        interval = np.repeat(np.arange(len(parts)), parts)
        place = np.concatenate([np.arange(count) for count in parts])
        shares = ((place[:, None] + NODES) / parts[interval, None]).ravel()
        basis = lagrange(NODES, shares).reshape(-1, STAGES, STAGES)
        jacobians = np.einsum("kab,kbij->kaij", basis, self._jacobians[interval])
        durations = (self.durations / parts)[interval]
        inverses, by_start = _stage_equations(self._mass, jacobians, durations)
        dynamic = self.dynamic
        steps = inverses[:, dynamic - len(self._mass)] @ by_start[:, :, dynamic]

        slopes = lagrange(KNOTS, (place + 1) / parts[interval], 1)
        knots = (with_starts(states) / self.system.sizes)[interval][:, :, dynamic]
        flows = np.einsum("ka,kai->ki", slopes, knots - knots[:, :1])
        frames, _ = np.linalg.qr(flows[:, :, None], "complete")
        split = frames.swapaxes(1, 2) @ steps @ np.roll(frames, 1, axis=0)
        (trivial,) = product_eigenvalues(split[:, :1, :1])
        return Floquet.of(trivial.real, product_eigenvalues(split[:, 1:, 1:]), is_complete)

    def _substeps(self) -> tuple[Indices, bool]:
        """How many each interval needs, and whether they follow every mode that lasts."""
        exponents = self._exponents
        faded = (FADED + RECOVERY * self.growth.sum()) * self.system.mesh.widths[:, None]
        turns = np.abs(exponents.imag) * (exponents.real > -faded)
        sizes = np.hypot(np.maximum(exponents.real, -faded), turns).max(axis=1)
        parts = np.clip(np.ceil(sizes / SUBSTEP), 1, MOST_SUBSTEPS).astype(np.intp)
        fastest = max(turns.max(), self.growth.max())
        return parts, bool(fastest <= 2 * SUBSTEP * MOST_SUBSTEPS)


def _stage_equations(mass: Matrix, jacobians: Matrix, durations: Vector) -> tuple[Matrix, Matrix]:
    """For each interval: the inverse of its stages' matrix, and how its start loads them."""
    count, _, size, _ = jacobians.shape
    rates = 1 / durations[:, None, None]
    matrices = rates * np.kron(DIFFERENTIATION, mass)
    by_stage = matrices.reshape(count, STAGES, size, STAGES, size)
    for stage in range(STAGES):
        by_stage[:, stage, :, stage] += jacobians[:, stage]
    rows = np.abs(matrices).max(axis=2, keepdims=True)
    inverses = np.linalg.inv(matrices / rows) / rows.swapaxes(1, 2)
    return inverses, rates * np.kron(DIFFERENTIATION.sum(axis=1, keepdims=True), mass)
