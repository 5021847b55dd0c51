"""Where on an arc another curve crosses: the singular points of A = [J, ∂G/∂mu; tangent].

Between two points a and b, A is nearly A_b + s (A_a - A_b). That is singular where -1/s is an
eigenvalue of A_b⁻¹ (A_a - A_b). Such eigenvalues are the largest, so a few Arnoldi steps give
every crossing, of any multiplicity, in any units, and with no regard to stability.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import inf

import numpy as np

from replicate.arrays import Matrix, Sparse, Vector
from replicate.branches.continuation.arclength import Arc, Linearised
from replicate.branches.systems.interface import Solve
from replicate.branches.systems.linearisation import LARGEST_KERNEL, noise
from replicate.linalg.eigen.arnoldi import outer_eigenpairs

SAME_POINT = 1e-4
"""Crossings within this share of a short arc are one point of higher multiplicity."""

AT_TURN = 1e-2
"""A crossing within this share of a short arc from a turn is that turn: a pitchfork."""

GAP = 1e-4
"""If the cubic misses the solutions by this share of its length, its ends are on two curves."""


@dataclass(frozen=True)
class Crossings:
    within: list[float]
    """The t of each on the arc."""
    ahead: float
    """The arclength from the arc's end to the next, if A goes on changing as it did."""


@dataclass(frozen=True, eq=False)
class BranchPoint:
    root: Solve
    tangent: Vector
    kernel: Matrix
    """Orthonormal directions across the curve, in which the others leave it."""
    clearance: float
    """The arclength to the next branch point."""


def crossings(arc: Arc, a: Linearised, b: Linearised) -> Crossings | None:
    """None if A changes too much over the arc to tell."""
    pairs = _pencil(arc, b, a.linear.jacobian, a.linear.slope, arc.slope(0), 1e-2)
    if pairs is None:
        return None
    values = pairs[0]
    within = sorted(float(1 + 1 / value) for value in values if value <= -1)
    return Crossings(within, arc.length / values.max() if (values > 0).any() else inf)


def locate(arc: Arc, b: Linearised, t: float, turn: bool = False) -> BranchPoint | None:
    """The branch point near t, on an arc so short that its cubic is as good as the curve.

    With `turn`, t is where mu turns back, and only that place is tried. Other eigenvalues may
    touch zero there, and would mislead an iteration.
    """
    system, metric = arc.system, arc.metric
    for _ in range(12):
        z = arc.at(t)
        here = system.jacobian(z[:-1], z[-1]), system.mu_derivative(z[:-1], z[-1]), arc.slope(t)
        pairs = _pencil(arc, b, *here, 1e-8)
        if pairs is None or not (pairs[0] < 0).any():
            return None
        values = pairs[0]
        value = values[np.abs(values + 1).argmin()]
        if turn:
            if abs(value + 1) > AT_TURN:
                return None
            break
        before = t
        t = float(1 + (1 - t) / value)
        if not -0.1 < t < 1:
            return None
        if abs(t - before) * arc.length < 1e-10:
            break
    residual = system.residual(z[:-1], z[-1])
    miss = b.linear.bordered(metric.weigh(arc.slope(1)))(residual, 0.0)
    if not metric.norm(miss) <= GAP * arc.length:
        return None
    kernel: Matrix = np.zeros((0, len(z)))
    for seed in range(1, LARGEST_KERNEL + 1):
        # Each random start gives at least one more vector of the eigenspace, until it is spanned.
        known = len(kernel)
        for vector in pairs[1][np.abs(pairs[0] / value - 1) < SAME_POINT] if pairs else ():
            rest = metric.normalised(vector)
            rest = rest - (kernel @ metric.weigh(rest)) @ kernel
            if metric.norm(rest) > 1e-3:
                kernel = np.vstack([kernel, metric.normalised(rest)])
        if len(kernel) == known:
            break
        pairs = _pencil(arc, b, *here, 1e-8, seed)
    others = np.abs(1 / values[np.abs(values / value - 1) >= SAME_POINT] + 1) * (1 - t) * arc.length
    z = arc.at(t)
    root = Solve(float(z[-1]), z[:-1].copy(), residual=float(np.linalg.norm(residual)))
    return BranchPoint(root, metric.normalised(arc.slope(t)), kernel, others.min(initial=inf))


def _pencil(
    arc: Arc,
    b: Linearised,
    jacobian: Sparse,
    slope: Vector,
    tangent: Vector,
    accuracy: float,
    seed: int = 0,
) -> tuple[Vector, Matrix] | None:
    """The real outer eigenpairs of A_b⁻¹ (A - A_b), for the A of these three parts."""
    metric, linear = arc.metric, b.linear
    normal = metric.weigh(metric.normalised(b.point.tangent))
    solve = linear.bordered(normal)
    turn = metric.weigh(metric.normalised(tangent)) - normal
    change = jacobian - linear.jacobian
    drift = slope - linear.slope

    def apply(v: Vector) -> Vector:
        return solve(change @ v[:-1] + drift * v[-1], float(turn @ v))

    start = noise(len(normal), seed).copy()
    start[:-1] = metric.unit * linear.smooth(start[:-1] / arc.system.units.weights)
    start[-1] *= metric.extent
    pairs = outer_eigenpairs(apply, metric.weigh, start, 0.8, accuracy)
    if pairs is None:
        return None
    values, vectors = pairs
    # Round-off, and the bend of the curve, can split a double eigenvalue into a complex pair.
    real = (values.imag >= 0) & (values.imag <= 0.05 * np.abs(values.real)) & (values != 0)
    return values[real].real, (vectors.real + vectors.imag)[real]
