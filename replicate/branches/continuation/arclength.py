"""Points of a curve of solutions, and the arcs between them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from replicate.arrays import Vector
from replicate.branches.continuation.stepping import Cubic
from replicate.branches.newton.broyden import chord_step, correct
from replicate.branches.newton.iteration import ACCURACY
from replicate.branches.newton.semismooth import semismooth_newton
from replicate.branches.systems.interface import DIVERGED, NOT_FINITE, Solve
from replicate.branches.systems.kinks import has_kink
from replicate.branches.systems.linearisation import Linearisation
from replicate.branches.systems.scaled import Metric, ScaledSystem

FAR = 1e-2
"""A point that its own factors would correct by this arclength is no root."""
UNPOLISHED = 10 * ACCURACY
"""One that they would correct by more than this is corrected again."""
POLISHING_REACH = 1e-4
"""If that moves it by more than this arclength, it lies beside a singular point, and stays."""
BISECTIONS = 50
"""They exhaust the digits of t."""


@dataclass(frozen=True, eq=False)
class Point:
    """A root, and the tangent there in z = (u, mu)."""

    root: Solve
    tangent: Vector
    kind: str = ""
    """Of a special point: `fold`, `pitchfork`, `transcritical` or `hopf`."""
    kernel: int = 0
    """The dimension of J's kernel. At a point of no kind, it is that of a continuum."""

    @cached_property
    def z(self) -> Vector:
        return np.append(self.root.u, self.root.mu)

    @property
    def mu(self) -> float:
        return self.root.mu

    @property
    def on_continuum(self) -> bool:
        return bool(self.kernel and not self.kind)

    def reversed(self) -> Point:
        return replace(self, tangent=-self.tangent)


class Arc(Cubic):
    """The cubic between two points of a branch."""

    metric: Metric

    def __init__(self, system: ScaledSystem, a: Point, b: Point) -> None:
        super().__init__(Metric(system, b.z), a, b)
        self.system = system
        self.a = a
        self.b = b

    def turns(self) -> list[float]:
        """Where mu turns back."""
        roots = np.roots(self.terms[:0:-1, -1] * (3, 2, 1))
        return sorted(float(t) for t in roots[np.isreal(roots)].real if 0 < t < 1)

    def reaching(self, mu: float) -> float:
        """The t at which an arc that does not turn has this mu."""
        start, linear, quadratic, cubic = self.terms[:, -1].tolist()
        rise = self.b.mu - self.a.mu
        low = 0.0
        high = 1.0
        for _ in range(BISECTIONS):
            t = (low + high) / 2
            miss = start - mu + t * (linear + t * (quadratic + t * cubic))
            if miss * rise < 0:
                low = t
            else:
                high = t
        return t

    def root(self, t: float, linear: Linearisation | None = None) -> Solve:
        """The root abreast of the cubic at t. `linear` is any linearisation nearby."""
        z = self.at(t)
        try:
            linear = linear or Linearisation(self.system, z[:-1], z[-1], self.a.on_continuum)
        except np.linalg.LinAlgError:
            return Solve(float(z[-1]), z[:-1], NOT_FINITE)
        normal = self.metric.weigh(self.slope(t))
        root = correct(linear, z, normal, self.length / 4)
        if root.converged or not self.has_kink:
            return root
        root = semismooth_newton(self.system, z, normal)
        is_near = self.metric.norm(np.append(root.u, root.mu) - z) <= self.length
        return root if is_near else replace(root, failure=DIVERGED)

    @cached_property
    def has_kink(self) -> bool:
        """If so, the curve has corners, and may stray from the cubic by as much as its length."""
        return has_kink(self.system, self.a.z, self.b.z)


@dataclass(frozen=True, eq=False)
class Linearised:
    """A point with its factors. Only the last few of a curve keep theirs."""

    point: Point
    linear: Linearisation

    def reversed(self) -> Linearised:
        return Linearised(self.point.reversed(), self.linear)


def linearised(
    system: ScaledSystem, root: Solve, heading: Vector, polish: bool = True
) -> Linearised | None:
    """A converged root with the tangent that points along `heading`, if it has one."""
    if not root.converged:
        return None
    try:
        linear = Linearisation(system, root.u, root.mu)
    except np.linalg.LinAlgError:
        return None
    z = np.append(root.u, root.mu)
    metric = Metric(system, z)
    tangent = metric.normalised(linear.tangent)
    if not (np.isfinite(tangent).all() and linear.balances(system.residual(root.u, root.mu))):
        return None
    if polish:  # Old factors overlook an error in a mode that has since become soft.
        normal = None if root.mu in system.interval else metric.weigh(tangent)
        error = metric.norm(chord_step(linear, normal, system.residual(root.u, root.mu)))
        if error > FAR:
            return None
        if error > UNPOLISHED:
            better = correct(linear, z, normal, POLISHING_REACH)
            if better.converged and better.iterations and system.covers(better.mu):
                return linearised(system, better, heading, polish=False)
    sign = 1.0 if heading @ metric.weigh(tangent) >= 0 else -1.0
    return Linearised(Point(root, sign * tangent, kernel=len(linear.kernel)), linear)
