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
FAR_FROM_SINGULAR = 0.8
"""A smaller eigenvalue puts no crossing on the arc, even if it is somewhat wrong."""

BESIDE_END = 1e-4
"""Within this share of an arc from its end there is hardly ever a kink, and J changes clearly."""

COUNTING_ACCURACY = 1e-2
"""The relative accuracy of the eigenvalues that count the crossings on an arc."""

LOCATING_ACCURACY = 1e-8
"""That of those which locate one."""

MOST_STEPS = 12
"""Of the secant method that locates it. On a short arc it needs about three."""

LOCATED = 1e-10
"""It ends with a step of this arclength, which is the error of the cubic."""

BEFORE_START = 0.1
"""It may stray by this share of the arc beyond its start, since a crossing can lie right there."""

CLEAR_CHANGE = 1e-4
"""A smaller change of the eigenvalue gives the secant no new slope, since noise might spoil it."""

SIMPLE_SLOPE = 0.1
"""A simple crossing is steeper in t. A linear eigenvalue that is -1 on the arc has a slope of at
least one."""

INDEPENDENT = 1e-3
"""An eigenvector adds to a kernel if more than this share of it lies outside what is known."""

NEARLY_REAL = 0.05
"""Round-off, and the bend of the curve, can split a double eigenvalue into a complex pair. Its
imaginary part then stays below this share of its real one."""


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
    is_simple: bool
    """False where the eigenvalue is flat, as at a triple root. That is located only roughly."""


@dataclass(frozen=True, eq=False)
class _Eigenpairs:
    values: Vector
    vectors: Matrix
    """As rows."""


@dataclass(frozen=True, eq=False)
class _ExtendedJacobian:
    """A, by its three parts."""

    jacobian: Sparse
    slope: Vector
    tangent: Vector

    @classmethod
    def on(cls, arc: Arc, t: float) -> _ExtendedJacobian:
        z = arc.at(t)
        jacobian = arc.system.jacobian(z[:-1], z[-1])
        return cls(jacobian, arc.system.mu_derivative(z[:-1], z[-1]), arc.slope(t))


@dataclass
class _Secant:
    """Seeks the t at which an eigenvalue is -1. At the end of the arc it is zero."""

    t: float = 1.0
    value: float = 0.0
    slope: float = 0.0

    def root(self, t: float, value: float) -> float:
        """The next estimate, given one more value."""
        if not self.slope or abs(value - self.value) > CLEAR_CHANGE:
            self.slope = (value - self.value) / (t - self.t)
        self.t = t
        self.value = value
        return t - (value + 1) / self.slope


def crossings(arc: Arc, a: Linearised, b: Linearised) -> Crossings | None:
    """None if A changes too much over the arc to tell."""
    at_start = _ExtendedJacobian(a.linear.jacobian, a.linear.slope, arc.slope(0))
    pairs = _eigenpairs(arc, b, at_start, COUNTING_ACCURACY)
    if pairs is None:
        return None
    values = pairs.values
    within = sorted(float(1 + 1 / value) for value in values if value <= -1)
    return Crossings(within, arc.length / values.max() if (values > 0).any() else inf)


def crossings_in_sight(arc: Arc, a: Linearised, b: Linearised) -> bool:
    """Whether another curve may cross an arc on which A jumps at kinks.

    Each jump would give A_a - A_b a large eigenvalue, although no curve crosses there. So each end
    is asked by itself.
    """
    return is_seen_from(arc, a, arc.slope(0)) or is_seen_from(arc, b, -arc.slope(1))


def is_seen_from(arc: Arc, end: Linearised, inward: Vector) -> bool:
    """Whether A would become singular within the arc, if it went on changing as at this end."""
    linear = end.linear
    z = end.point.z + BESIDE_END * inward
    change = (arc.system.jacobian(z[:-1], z[-1]) - linear.jacobian) / BESIDE_END
    far = _ExtendedJacobian(linear.jacobian + change, linear.slope, end.point.tangent)
    pairs = _eigenpairs(arc, end, far, COUNTING_ACCURACY)
    return pairs is None or bool((pairs.values <= -FAR_FROM_SINGULAR).any())


def locate(arc: Arc, b: Linearised, t: float, turn: bool = False) -> BranchPoint | None:
    """The branch point near t, on an arc so short that its cubic is as good as the curve.

    With `turn`, t is where mu turns back, and only that place is tried. Other eigenvalues may
    touch zero there, and would mislead an iteration.
    """
    metric = arc.metric
    secant = _Secant()
    for _ in range(MOST_STEPS):
        tried = t
        here = _ExtendedJacobian.on(arc, tried)
        found = _eigenpairs(arc, b, here, LOCATING_ACCURACY)
        if found is None or not (found.values < 0).any():
            return None
        pairs = found
        critical = pairs.values[np.abs(pairs.values + 1).argmin()]  # It is -1 where A is singular.
        if turn:
            if abs(critical + 1) > AT_TURN:
                return None
            break
        t = secant.root(tried, float(critical))
        if not -BEFORE_START < t < 1:
            return None
        if abs(t - tried) * arc.length < LOCATED:
            break

    z = arc.at(tried)
    residual = arc.system.residual(z[:-1], z[-1])
    miss = b.linear.bordered(metric.weigh(arc.slope(1)))(residual, 0.0)
    if not metric.norm(miss) <= GAP * arc.length:
        return None

    kernel = _eigenspace(arc, b, here, pairs, critical)
    others = pairs.values[np.abs(pairs.values / critical - 1) >= SAME_POINT]
    distances = np.abs(1 / others + 1) * (1 - t) * arc.length
    z = arc.at(t)
    root = Solve(float(z[-1]), z[:-1].copy(), residual=float(np.linalg.norm(residual)))
    tangent = metric.normalised(arc.slope(t))
    is_simple = turn or abs(secant.slope) > SIMPLE_SLOPE
    return BranchPoint(root, tangent, kernel, distances.min(initial=inf), is_simple)


def _eigenspace(
    arc: Arc, b: Linearised, here: _ExtendedJacobian, pairs: _Eigenpairs, value: float
) -> Matrix:
    """An orthonormal basis. Each random start gives one more vector of it, until it is spanned."""
    metric = arc.metric
    basis: Matrix = np.zeros((0, len(b.point.z)))
    for seed in range(1, LARGEST_KERNEL + 1):
        known = len(basis)
        for vector in pairs.vectors[np.abs(pairs.values / value - 1) < SAME_POINT]:
            rest = metric.normalised(vector)
            rest = rest - (basis @ metric.weigh(rest)) @ basis
            if metric.norm(rest) > INDEPENDENT:
                basis = np.vstack([basis, metric.normalised(rest)])
        if len(basis) == known:
            break
        again = _eigenpairs(arc, b, here, LOCATING_ACCURACY, seed)
        if again is None:
            break
        pairs = again
    return basis


def _eigenpairs(
    arc: Arc, b: Linearised, here: _ExtendedJacobian, accuracy: float, seed: int = 0
) -> _Eigenpairs | None:
    """The real outer ones of A_b⁻¹ (A - A_b), for the A that is given."""
    metric = arc.metric
    linear = b.linear
    normal = metric.weigh(metric.normalised(b.point.tangent))
    solve = linear.bordered(normal)
    turn = metric.weigh(metric.normalised(here.tangent)) - normal
    change = here.jacobian - linear.jacobian
    drift = here.slope - linear.slope

    def apply(v: Vector) -> Vector:
        return solve(change @ v[:-1] + drift * v[-1], float(turn @ v))

    start = noise(len(normal), seed).copy()
    start[:-1] = metric.unit * linear.smooth(start[:-1] / arc.system.units.weights)
    start[-1] *= metric.extent
    pairs = outer_eigenpairs(apply, metric.weigh, start, FAR_FROM_SINGULAR, accuracy)
    if pairs is None:
        return None
    values, vectors = pairs
    real = (values.imag >= 0) & (values.imag <= NEARLY_REAL * np.abs(values.real)) & (values != 0)
    return _Eigenpairs(values[real].real, (vectors.real + vectors.imag)[real])
