"""One orbit at a time: correcting it, fitting its mesh to it, and finding one between two."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import ceil

import numpy as np
from scipy.optimize import brentq

from replicate.arrays import Matrix, Vector
from replicate.branches.continuation.arclength import Point, WithFactors, with_factors
from replicate.branches.continuation.stepping import REACH, Cubic
from replicate.branches.newton.broyden import correct
from replicate.branches.orbits.collocation import STAGES, TimeMesh
from replicate.branches.orbits.derivative import OrbitDerivative
from replicate.branches.orbits.equations import OrbitScales, OrbitSystem
from replicate.branches.orbits.floquet import Floquet
from replicate.branches.orbits.large import LargeOrbitDerivative
from replicate.branches.orbits.small import SmallOrbitDerivative
from replicate.branches.systems.interface import Solve
from replicate.branches.systems.scaled import Metric, ScaledSystem

SMALL = 32
"""Up to so many unknowns, the matrices of an interval are dense."""
TOLERANCE = 1e-6
"""Of an orbit at any time, relative to its amplitude."""
FASTEST_GROWTH = 4.0
"""An interval's duration times a growth rate. Beyond about 6, the method damps what grows."""
SPARE = 1.4
"""A new mesh has so many times the intervals that it needs, to last for some steps."""
WASTEFUL = 1.5
"""A mesh with so many times more than that is made anew."""
UNEVEN = 1.3
"""So is one that can grow no more, if an interval needs so many times its share."""
FEWEST_INTERVALS = 6
MESH_ROUNDS = 6
"""A mesh is fitted to one orbit at most so often."""
SMALL_MOVE = 1e-2
"""In arclength, how far an orbit may move when its mesh changes."""
UNMOVED = 1e-9
"""After so short a correction, the factors of the guess give the orbit's multipliers."""
NEARLY_UNMOVED = 1e-6
"""After this one they give four digits of them, which is enough on the way along a branch."""
LOCATED = 1e-8
"""An orbit between two others is placed to this share of their distance."""

Factorised = WithFactors[OrbitDerivative]


class OrbitLost(Exception):
    """The corrector did not find an orbit where one was expected."""


@dataclass(frozen=True, eq=False)
class Cycle:
    """A periodic orbit on its mesh. A Hopf point is one that has no amplitude and no `floquet`."""

    mesh: TimeMesh
    point: Point
    """Its kind is `hopf`, `cycle-fold`, `period-doubling`, `torus` or none."""
    floquet: Floquet | None = None
    error: float = 0.0
    """An estimate of the largest, relative to the amplitude."""

    @classmethod
    def of(cls, found: Factorised) -> Cycle:
        system = found.linear.system
        u = found.point.root.u
        floquet = found.linear.floquet(system.states(u))
        return cls(system.mesh, found.point, floquet, float(system.errors(u).max()))

    @property
    def mu(self) -> float:
        return self.point.mu

    @property
    def period(self) -> float:
        return float(np.exp(self.point.root.u[-1]))

    @property
    def states(self) -> Matrix:
        """By interval, stage and unknown."""
        return self.point.root.u[:-1].reshape(len(self.mesh), STAGES, -1)

    @property
    def unstable(self) -> int | None:
        """The multipliers outside the unit circle, without those that cross it right here."""
        return self.floquet.unstable_without(self.point.kernel) if self.floquet else None

    @property
    def is_beyond_reach(self) -> bool:
        return bool(self.floquet and self.floquet.is_beyond_reach)

    def at_mu(self, mu: float) -> Cycle:
        """With a value that differs from its own by round-off."""
        return replace(self, point=replace(self.point, root=Solve(mu, self.point.root.u)))

    def system(self, steady: ScaledSystem, scales: OrbitScales) -> OrbitSystem:
        return OrbitSystem(steady, scales, self.mesh, self.point.root.u)


def derivative(system: OrbitSystem, heading: Vector, u: Vector, mu: float) -> OrbitDerivative:
    kind = SmallOrbitDerivative if system.steady.problem.size <= SMALL else LargeOrbitDerivative
    return kind(system, heading, u, mu)


def corrected_orbit(
    system: OrbitSystem,
    guess: Vector,
    heading: Vector,
    reach: float,
    holds_mu: bool = False,
    unmoved: float = UNMOVED,
) -> Factorised:
    """The orbit abreast of a guess z, or the one at its mu."""
    metric = Metric(system, guess)
    factorise = partial(derivative, system, heading)
    try:
        linear = factorise(guess[:-1], guess[-1])
    except np.linalg.LinAlgError as error:
        raise OrbitLost from error
    root = correct(linear, guess, None if holds_mu else metric.weigh(heading), reach)
    if root.converged and metric.norm(np.append(root.u, root.mu) - guess) < unmoved:
        return WithFactors(Point(root, metric.normalised(linear.tangent)), linear)
    del linear  # Two sets of factors at once would double the memory.
    found = with_factors(factorise, root, heading)
    if found is None:
        raise OrbitLost
    return found


def better_mesh(found: Factorised) -> TimeMesh | None:
    """One whose intervals share the error equally, unless the present mesh will do."""
    system = found.linear.system
    mesh = system.mesh
    most = system.scales.most_intervals
    errors = system.errors(found.point.root.u)
    needs = (errors / TOLERANCE) ** (1 / (STAGES + 1))
    needs = np.maximum(needs, found.linear.growth / FASTEST_GROWTH)
    # An estimate can vanish by chance, and a front moves on into the next interval.
    density = needs / mesh.widths
    density = np.maximum(density, (np.roll(density, 1) * density) ** 0.5)
    density = np.maximum(density, (np.roll(density, -1) * density) ** 0.5)
    parts = np.maximum(density, 1.0) * mesh.widths
    count = min(max(ceil(SPARE * parts.sum()), FEWEST_INTERVALS), most)
    if needs.max() <= 1 and len(mesh) <= WASTEFUL * count:
        return None
    if len(mesh) == count == most and parts.max() <= UNEVEN * parts.mean():
        return None
    return mesh.divided(parts, count)


def on_fitted_mesh(factors: list[Factorised], holds_mu: bool = False) -> Factorised:
    """An orbit on a mesh that suits it. It is taken out of the list, to free its factors."""
    found = factors.pop()
    unmoved = UNMOVED if holds_mu else NEARLY_UNMOVED
    for _ in range(MESH_ROUNDS):
        mesh = better_mesh(found)
        if mesh is None:
            break
        old = found.linear.system
        point = old.carried_point(found.point, mesh)
        del found
        system = OrbitSystem(old.steady, old.scales, mesh, point.root.u)
        found = corrected_orbit(system, point.z, point.tangent, SMALL_MOVE, holds_mu, unmoved)
    return found


class OrbitArc:
    """The orbits between two neighbours on a branch, for t in [0, 1]."""

    def __init__(self, steady: ScaledSystem, scales: OrbitScales, a: Cycle, b: Cycle) -> None:
        mesh = a.mesh.as_fine_as(b.mesh, scales.most_intervals)
        first, last = (c.system(steady, scales).carried_point(c.point, mesh) for c in (a, b))
        self.system = OrbitSystem(steady, scales, mesh, last.root.u)
        self.cubic = Cubic(Metric(self.system, last.z), first, last)
        self._known = {0.0: a, 1.0: b}

    def at(self, t: float) -> Cycle:
        if t not in self._known:
            self._known[t] = Cycle.of(self._corrected(self.cubic.at(t), t))
        return self._known[t]

    def root_of(self, function: Callable[[Cycle], float], low: float, high: float) -> float:
        """The t at which a function of the orbit changes its sign."""
        return float(brentq(lambda t: function(self.at(t)), low, high, xtol=LOCATED))

    def at_value(self, mu: float) -> Cycle:
        """The orbit at a value between those of the ends, on a mesh that suits it."""
        t = self.cubic.reaching(mu)
        guess = np.append(self.cubic.at(t)[:-1], mu)
        with suppress(OrbitLost):
            factors = [self._corrected(guess, t, holds_mu=True)]
            # Beside a fold, the corrector may have gone to the orbit on its other side.
            if factors[0].point.tangent[-1] * self.cubic.chord[-1] > 0:
                return Cycle.of(on_fitted_mesh(factors, holds_mu=True))
            del factors
        # There, and in a canard, mu does not tell one orbit from the next, but arclength does.
        return self.at(self.root_of(lambda cycle: cycle.mu - mu, 0.0, 1.0)).at_mu(mu)

    def _corrected(self, guess: Vector, t: float, holds_mu: bool = False) -> Factorised:
        reach = REACH * self.cubic.length
        return corrected_orbit(self.system, guess, self.cubic.slope(t), reach, holds_mu)
