"""A rectangle of two parameters as the unit square, and a problem over it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from replicate.arrays import Sparse, Vector
from replicate.branches.admissible import admits
from replicate.branches.systems.interface import InnerProduct
from replicate.branches.systems.scaled import CENTRAL_STEP, ScaledSystem
from replicate.branches.units import scaled_system, units_of
from replicate.problem.base import Problem
from replicate.problem.parameters import sliced
from replicate.problem.ranges import Axis, Interval, ranges
from replicate.rounding import round_mu

# The parts of a point z.
U = slice(0, -3)
"""The state."""
PLACE = slice(-3, -1)
"""Its place in the unit square."""
SQUARE = -1
"""The square of a Hopf point's frequency."""


class Plane:
    """A problem over `intervals` of the two parameters in `names`, with the others held `at`."""

    def __init__(
        self,
        problem: Problem,
        intervals: Sequence[Interval],
        at: Mapping[str, float],
        names: Sequence[str] = (),
    ) -> None:
        self.problem = problem
        self.at = at
        self.names = list(names or ranges(problem))[:2]
        self.axes = [Axis(*interval) for interval in intervals]
        self.system = self._row(np.array([0.5, 0.5, 0.0]))
        """For norms and factorisations, which are the same on every line."""

    def slice(self, along: int, share: float) -> Problem:
        """The problem on a line, with the digits that the store keeps of the value that is held."""
        value = round_mu(self.axes[1 - along].value(share))
        return sliced(self.problem, {**self.at, self.names[1 - along]: value}, self.names[along])

    def line(self, along: int, share: float) -> ScaledSystem:
        """The system that a line is searched with."""
        axis = self.axes[along]
        return scaled_system(self.slice(along, share), (axis.low, axis.high))

    def _row(self, z: Vector) -> ScaledSystem:
        """The system along the first axis through z. Curves have one unit all over the plane."""
        held = {**self.at, self.names[1]: self.axes[1].value(z[PLACE][1])}
        interval = self.axes[0].low, self.axes[0].high
        return ScaledSystem(
            sliced(self.problem, held, self.names[0]), interval, units_of(self.problem)
        )

    def parameters(self, place: Sequence[float] | Vector) -> dict[str, float]:
        """All of them, in their declared order."""
        values = {n: axis.value(x) for n, axis, x in zip(self.names, self.axes, place, strict=True)}
        return {name: (values | dict(self.at))[name] for name in ranges(self.problem)}

    def words(self, place: Sequence[float] | Vector) -> str:
        values = self.parameters(place)
        return ", ".join(f"{name} = {values[name]:.6g}" for name in self.names)

    def residual(self, z: Vector) -> Vector:
        return self._row(z).residual(z[U].copy(), self.axes[0].value(z[-3]))

    def jacobian(self, z: Vector) -> Sparse:
        return self._row(z).jacobian(z[U].copy(), self.axes[0].value(z[-3]))

    def admits(self, z: Vector) -> bool:
        return admits(self._row(z), z[U].copy(), self.axes[0].value(z[PLACE][0]))

    def mass(self, z: Vector) -> Sparse:
        return sparse.csr_matrix(self.problem.mass_at(*self.parameters(z[PLACE]).values()))

    def slopes(self, z: Vector) -> Vector:
        """The derivatives of G by the two shares, as columns. G is never asked outside."""
        columns = []
        for axis in (0, 1):
            h = inward(z, axis, CENTRAL_STEP)
            if CENTRAL_STEP <= z[PLACE][axis] <= 1 - CENTRAL_STEP:
                weights = {-1: -0.5, 1: 0.5}
            else:
                weights = {0: -1.5, 1: 2.0, 2: -0.5}
            terms = [w * self.residual(moved(z, axis, k * h)) for k, w in weights.items()]
            columns.append(np.sum(terms, axis=0) / h)
        return np.column_stack(columns)


class PlaneMetric(InnerProduct):
    """The inner product of arclength near one point. The frequency has no part in it."""

    def __init__(self, plane: Plane, z: Vector) -> None:
        self.system = plane.system
        self.unit = plane.system.unit(z[U])

    def weigh(self, v: Vector) -> Vector:
        return np.concatenate([self.system.weigh(v[U]) / self.unit**2, v[PLACE], [0.0]])


def inward(z: Vector, axis: int, size: float) -> float:
    """A step of this size along an axis, towards the middle of the square."""
    return size if z[PLACE][axis] < 0.5 else -size


def moved(z: Vector, axis: int, step: float) -> Vector:
    z = z.copy()
    z[PLACE][axis] += step
    return z
