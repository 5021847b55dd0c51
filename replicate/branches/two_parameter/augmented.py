"""The minimally augmented systems of folds, branch points and Hopf points, linearised.

With V and W from a bordered A, g = Wᵀ A V vanishes where A is singular, and dg = Wᵀ dA V.

| Curve | A | Equations |
|---|---|---|
| Fold | J | G = 0, g = 0 |
| Branch point | J | G + B β = 0, g = 0, Wᵀ ∂G/∂d = 0, with d a direction across the curve |
| Hopf | J + iω M | G = 0, Re g = 0, Im g / ω = 0, in the unknown ω² |

A fold's system is singular at a branch point. Moore's unfolding β makes it regular without any
knowledge of a symmetry, and is zero for as long as the branches do meet. In ω², Hopf's system stays
regular up to a Bogdanov-Takens point. Where a symmetry repeats the critical mode, all entries of g
vanish together, and the first stands for them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from math import sqrt

import numpy as np
from scipy import sparse

from replicate.arrays import EPSILON, Matrix, Sparse, Vector
from replicate.branches.systems.linearisation import noise
from replicate.branches.systems.workspace import workspace
from replicate.branches.two_parameter.bordered import Bordered, Columns
from replicate.branches.two_parameter.plane import (
    PLACE,
    SQUARE,
    Plane,
    PlaneMetric,
    U,
    inward,
    moved,
)
from replicate.linalg.eigen.pencil import Pencil
from replicate.linalg.lu.factorisation import LU

BRANCH_POINTS = ("pitchfork", "transcritical")

NUDGE = 1e-6
"""The step of a forward difference of the Jacobian. It shapes Newton's steps, not their limit."""
SECOND_NUDGE = sqrt(NUDGE) / 10
"""That of a difference of slopes, which are differences themselves and so have fewer digits."""

NEARBY = 1e-2
"""An equation's size is judged over this arclength, since its row of J may vanish on the curve."""


@dataclass(frozen=True, eq=False)
class Frame:
    """What defines the equations near one point. It is renewed after each step."""

    kind: str
    b: Matrix
    c: Matrix
    across: Vector
    """The direction d in the unit square."""


class Augmented:
    """The equations at one z. Raises `LinAlgError` where they cannot be linearised.

    The steps that satisfy the linearised G are `base` plus combinations of `directions`. The few
    remaining conditions have the `values` and the gradients `rows`.
    """

    def __init__(self, plane: Plane, frame: Frame, z: Vector) -> None:
        self.plane = plane
        self.frame = frame
        self.z = z
        self.jacobian = plane.jacobian(z)
        self.residual = plane.residual(z)
        self.slopes = plane.slopes(z)
        self.metric = PlaneMetric(plane, z)
        if not (np.isfinite(self.residual).all() and np.isfinite(self.slopes).all()):
            raise np.linalg.LinAlgError("The residual is not finite.")
        if frame.kind == "hopf":
            self._hopf()
        else:
            self._steady()

    @classmethod
    def first(cls, plane: Plane, kind: str, kernel: int, z: Vector, along: int) -> Augmented:
        """At a special point that was found along an axis, by inverse iteration from noise."""
        start = np.column_stack([noise(len(z[U]), k) for k in range(kernel)])
        b = _row_sizes(plane, z, plane.jacobian(z))[:, None] * start
        c = np.reshape(plane.system.units.weights, (-1, 1)) * start
        here = cls(plane, Frame(kind, b, c, np.eye(2)[along]), z)
        for _ in range(2):
            here = cls(plane, here.renewed(), z)
        return here

    def step(self, normal: Vector) -> Vector:
        """Newton's step within the plane that has this normal."""
        rows = np.vstack([self.rows, normal])
        return self.base + self._combination(rows, -np.append(self.values, 0) - rows @ self.base)

    def tangent(self, heading: Vector | None = None) -> Vector:
        """Of unit length, and on the side of `heading`."""
        if heading is None:
            tangent = self.directions @ np.linalg.svd(self._balanced(self.rows)[0])[2][-1]
        else:
            rows = np.vstack([self.rows, self.metric.weigh(heading)])
            tangent = self._combination(rows, np.eye(len(rows))[-1])
        return self.metric.normalised(tangent)

    def renewed(self, tangent: Vector | None = None) -> Frame:
        """Borders from the present kernels, with their orientation."""
        system = self.plane.system
        sizes = _row_sizes(self.plane, self.z, self.jacobian)[:, None]
        left = sizes * self.bordered.left
        right = self.bordered.right
        weighted = np.column_stack([system.weigh(v) for v in right.T])
        frame = replace(self.frame, b=sizes * _real_dual(left, left), c=_real_dual(right, weighted))
        if tangent is None or not tangent[PLACE].any():
            return frame
        size = np.linalg.norm(tangent[PLACE])
        return replace(frame, across=np.array([-tangent[-2], tangent[-3]]) / size)

    @property
    def curvature(self) -> float:
        """Wᵀ G_uu(V, V), whose sign changes at a cusp."""
        return float(self._gradient[U] @ self.bordered.right[:, 0])

    @property
    def side(self) -> Vector:
        """Wᵀ ∂G/∂place, which is normal to a fold curve."""
        return np.asarray(self.bordered.left[:, 0] @ self.slopes)

    @property
    def gap(self) -> float:
        """The arclength by which the two curves of a branch point miss each other."""
        miss = np.abs(self.bordered.left.T @ self.residual).max()
        return sqrt(miss / (self.metric.unit * self._rate))

    @property
    def splitting(self) -> float:
        """The arclength to where the other copies of a repeated mode are critical."""
        return float(np.abs(self._g).max() / self._rate)

    def _steady(self) -> None:
        self._border(self.jacobian, self._factorised())
        loads = np.column_stack([self.residual, self.slopes])
        responses = -self.bordered.solve(loads)
        left = self.bordered.left
        self._span(responses, self.metric.unit * self.bordered.right)
        if self.frame.kind == "fold":
            values = left.T @ self.residual
            rows = np.column_stack([(self.jacobian.T @ left).T, left.T @ self.slopes])
        else:
            values = left.T @ self.slopes @ self.frame.across
            rows = self._crossing_rows(responses[:, 1:] @ self.frame.across)
        self.values = np.append(self._g[0, 0], values)
        self.rows = np.vstack([self._gradient, np.pad(rows, ((0, 0), (0, 1)))])

    def _crossing_rows(self, response: Vector) -> Matrix:
        """The gradient of Wᵀ ∂G/∂d: Wᵀ G'' along d, with the state's response to d."""
        z = self.z
        across = self.frame.across
        left = self.bordered.left
        mixed = self._change(response) + sum(
            d * j for d, j in zip(across, self._drifts, strict=True)
        )
        columns = []
        for axis, drift in enumerate(self._drifts):
            h = inward(z, axis, SECOND_NUDGE)
            bend = (self.plane.slopes(moved(z, axis, h)) - self.slopes) @ across / h
            columns.append(left.T @ (bend + drift @ response))
        return np.column_stack([(mixed.T @ left).T, *columns])

    def _hopf(self) -> None:
        if not self.z[SQUARE] > 0:
            raise np.linalg.LinAlgError("The frequency is not real.")
        omega = sqrt(self.z[SQUARE])
        mass = self.plane.mass(self.z)
        responses = -self._factorised().solve(np.column_stack([self.residual, self.slopes]))
        self._span(responses, np.zeros((len(responses), 1)))
        self.directions[SQUARE, -1] = self.z[SQUARE]
        pencil = Pencil(self.jacobian, mass, workspace(self.plane.problem).order)
        try:
            lu = pencil.factorise(1j * omega)
        except np.linalg.LinAlgError:
            lu = pencil.factorise(1j * omega + pencil.round_off)
        self._border(self.jacobian + 1j * omega * mass, lu)
        v = self.bordered.right[:, 0]
        w = self.bordered.left[:, 0]
        g = self._g[0, 0]
        gradient = self._gradient.copy()
        for axis in (0, 1):
            h = inward(self.z, axis, NUDGE)
            change = (self.plane.mass(moved(self.z, axis, h)) - mass) / h
            gradient[PLACE][axis] += 1j * omega * (w @ (change @ v))
        gradient[SQUARE] = 1j * (w @ (mass @ v)) / (2 * omega)
        self.values = np.array([g.real, g.imag / omega])
        self.rows = np.array([gradient.real, gradient.imag / omega])
        self.rows[1, SQUARE] -= g.imag / (2 * omega**3)

    def _border(self, matrix: Sparse, lu: LU) -> None:
        self.bordered = Bordered(matrix, lu, self.frame.b, self.frame.c)
        self._g = self.bordered.left.T @ (matrix @ self.bordered.right)

    def _span(self, responses: Matrix, free: Matrix) -> None:
        """From the state's responses to G and to the two shares, and the changes that are free."""
        self.base = np.append(responses[:, 0], np.zeros(3))
        self.directions = np.pad(np.column_stack([responses[:, 1:], free]), ((0, 3), (0, 0)))
        self.directions[PLACE, :2] = np.eye(2)

    def _factorised(self) -> LU:
        system = self.plane.system
        try:
            return system.factorised(self.jacobian)
        except np.linalg.LinAlgError:
            sizes = _row_sizes(self.plane, self.z, self.jacobian) * system.units.weights
            return system.factorised(self.jacobian + sparse.diags(4 * EPSILON * sizes))

    @cached_property
    def _gradient(self) -> Columns:
        """Of g, through J alone."""
        v = self.bordered.right[:, 0]
        w = self.bordered.left[:, 0]
        by_state = self._change(v.real).T @ w
        if np.iscomplexobj(v):
            by_state = by_state + 1j * (self._change(v.imag).T @ w)
        return np.append(by_state, [*(w @ (drift @ v) for drift in self._drifts), 0.0])

    @property
    def _rate(self) -> float:
        """How fast g changes with arclength."""
        lengths = [self.metric.norm(d) or np.inf for d in self.directions.T]
        return float((np.abs(self._gradient @ self.directions) / lengths).max())

    @cached_property
    def _drifts(self) -> list[Sparse]:
        """The derivatives of J by the two shares."""
        steps = {axis: inward(self.z, axis, NUDGE) for axis in (0, 1)}
        jacobian = self.plane.jacobian
        return [(jacobian(moved(self.z, k, h)) - self.jacobian) / h for k, h in steps.items()]

    def _change(self, v: Vector) -> Sparse:
        """The derivative of J along a change of state."""
        size = self.plane.system.norm(v)
        if not size:
            return 0 * self.jacobian
        h = NUDGE * self.metric.unit / size
        return (self.plane.jacobian(self.z + h * np.append(v, np.zeros(3))) - self.jacobian) / h

    def _balanced(self, rows: Matrix) -> tuple[Matrix, Vector]:
        small = rows @ self.directions
        sizes = np.abs(small).max(axis=1)
        return small / sizes[:, None], sizes

    def _combination(self, rows: Matrix, targets: Vector) -> Vector:
        small, sizes = self._balanced(rows)
        return np.asarray(self.directions @ np.linalg.solve(small, targets / sizes))


def _row_sizes(plane: Plane, z: Vector, jacobian: Sparse) -> Vector:
    """The size of each equation, in the problem's own units."""
    system = plane.system
    size = len(z[U])
    shift = noise(size) / system.units.weights
    shift *= NEARBY * system.unit(z[U]) / system.norm(shift)
    nearby = z + np.append(shift, [inward(z, 0, NEARBY), inward(z, 1, NEARBY / 2), 0.0])
    ones = np.ones(size) / system.units.weights
    change = np.nan_to_num(abs(plane.jacobian(nearby) - jacobian) @ ones, posinf=0.0)
    sizes = abs(jacobian) @ ones + change / NEARBY
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def _real_dual(vectors: Columns, weighted: Columns) -> Matrix:
    """X times an orthonormal basis of the vectors' real parts, given X times the vectors."""
    if np.iscomplexobj(vectors):
        phases = np.exp(-0.5j * np.angle((vectors * weighted).sum(axis=0)))
        vectors = (phases * vectors).real
        weighted = (phases * weighted).real
    return np.asarray(np.linalg.solve(np.linalg.cholesky(vectors.T @ weighted), weighted.T).T)
