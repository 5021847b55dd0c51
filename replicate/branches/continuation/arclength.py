"""Points of a curve of solutions, and the arcs between them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Generic, TypeVar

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
from replicate.branches.systems.traceable import Linear

FAR = 1e-2
"""A point that its own factors would correct by this arclength is no root."""
UNPOLISHED = 10 * ACCURACY
"""One that they would correct by more than this is corrected again."""
POLISHING_REACH = 1e-4
"""If that moves it by more than this arclength, it lies beside a singular point, and stays."""

L = TypeVar("L", bound=Linear)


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
class WithFactors(Generic[L]):
    """A point with its factors. Only the last few of a curve keep theirs."""

    point: Point
    linear: L

    def reversed(self) -> WithFactors[L]:
        return WithFactors(self.point.reversed(), self.linear)


Linearised = WithFactors[Linearisation]
"""A steady state with its factors."""


def linearised(
    system: ScaledSystem, root: Solve, heading: Vector, polish: bool = True
) -> Linearised | None:
    """`with_factors` for a steady state."""
    return with_factors(partial(Linearisation, system), root, heading, polish)


def with_factors(
    factorise: Callable[[Vector, float], L], root: Solve, heading: Vector, polish: bool = True
) -> WithFactors[L] | None:
    """A converged root with the tangent that points along `heading`, if it has one."""
    if not root.converged:
        return None
    try:
        linear = factorise(root.u, root.mu)
    except np.linalg.LinAlgError:
        return None
    system = linear.system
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
                return with_factors(factorise, better, heading, polish=False)
    sign = 1.0 if heading @ metric.weigh(tangent) >= 0 else -1.0
    return WithFactors(Point(root, sign * tangent, kernel=linear.kernel_size), linear)
