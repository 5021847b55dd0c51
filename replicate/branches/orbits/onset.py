"""The orbits beside a Hopf point, where a branch starts or ends."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from math import hypot, log, pi, sqrt

import numpy as np

from replicate.arrays import Vector
from replicate.branches.continuation.arclength import Point
from replicate.branches.orbits.collocation import STAGES, TimeMesh
from replicate.branches.orbits.cycles import (
    FEWEST_INTERVALS,
    Cycle,
    OrbitLost,
    corrected_orbit,
    on_fitted_mesh,
)
from replicate.branches.orbits.equations import OrbitScales, OrbitSystem
from replicate.branches.stability.growth import pencil_at
from replicate.branches.stability.modes import eigenvectors
from replicate.branches.systems.interface import Solve
from replicate.branches.systems.scaled import Metric, ScaledSystem
from replicate.errors import InputError
from replicate.linalg.eigen.spectrum import Spectrum

FIRST_AMPLITUDE = 2e-2
"""The first that is tried, in the steady states' unit."""
SHRINKING = 4
"""Each further one is at least so many times smaller."""
TRIES = 8
BESIDE = 1e-3
"""An orbit is beside a Hopf point if mu and the period differ by this share. Special points
between the two are not sought."""
FIRST_INTERVALS = 12
"""They hold a sine to the tolerance."""
MOST_INTERVALS = 500
FACTOR_ENTRIES = 250_000_000
"""The intervals' factors may have so many entries in all, which take 1 to 2 GB."""
LARGEST_FACTORS = 2_000_000_000
"""If the fewest intervals would have more, the problem is refused."""
LASTING = -1.0
"""A mode lasts for a period if its growth rate times the period exceeds this."""
SAME_ONSET = 0.2
"""A shrinking orbit must point at a Hopf point to this share of its distance from there."""
HOPF_ERROR = 1e-6
"""Or to this share of the extent of mu, and of the period."""


@dataclass(frozen=True, eq=False)
class Onset:
    """A Hopf point."""

    root: Solve
    frequency: float

    def without_amplitude(self, mesh: TimeMesh, direction: Vector) -> Cycle:
        """As the end of a branch that runs in this direction of the orbit's unknowns."""
        u = np.append(np.tile(self.root.u, len(mesh) * STAGES), log(2 * pi / self.frequency))
        return Cycle(mesh, Point(Solve(self.root.mu, u), np.append(direction, 0.0), "hopf"))


def first_orbit(
    steady: ScaledSystem, onset: Onset, spectrum: Spectrum
) -> tuple[OrbitScales, Cycle, Cycle]:
    """The scales of a branch, its Hopf point, and an orbit beside that.

    The guess is the critical mode at a small amplitude a. Both mu and the period then move as a²,
    which tells how small is small.
    """
    root = onset.root
    most = _most_intervals(steady, root)
    mesh = TimeMesh.uniform(min(FIRST_INTERVALS, most))
    (mode,) = eigenvectors(pencil_at(steady.problem, root.u, root.mu), 1j * onset.frequency)
    wave = np.append((np.exp(2j * pi * mesh.times)[:, :, None] * mode).real, 0.0)
    hopf = onset.without_amplitude(mesh, wave)
    lasting = spectrum.values[spectrum.values.real * hopf.period > LASTING]
    unit = steady.unit(root.u)
    scales = OrbitScales(unit, float(np.abs(lasting).max(initial=0.0)), most)
    heading = hopf.point.tangent / hopf.system(steady, scales).amplitude(wave)

    amplitude = FIRST_AMPLITUDE * unit
    for _ in range(TRIES):
        shrinking: float = SHRINKING
        with suppress(OrbitLost):
            system = hopf.system(steady, replace(scales, swing=amplitude / FIRST_AMPLITUDE))
            factors = [corrected_orbit(system, hopf.point.z + amplitude * heading, heading, 1.0)]
            moved = _distance(steady, factors[0].point.z, hopf.point.z)
            if moved <= BESIDE:
                first = Cycle.of(on_fitted_mesh(factors))
                swing = amplitude / max(sqrt(moved), amplitude / unit)
                return replace(scales, swing=swing), hopf, first
            shrinking = sqrt(2 * moved / BESIDE)
            del factors
        amplitude /= shrinking
    raise OrbitLost


def shrinks_to(system: OrbitSystem, point: Point, onset: Onset) -> Cycle | None:
    """The Hopf point as the branch's last orbit, if this one is beside it and heads for it."""
    swing = system.oscillation(point.root.u)
    distance = way_to_no_amplitude(system, point)
    if not distance > 0:
        return None
    hopf = onset.without_amplitude(system.mesh, -swing)
    # All else moves as the square of the amplitude, so half the tangent's way is left.
    limit = point.z + distance / 2 * point.tangent
    gap = _distance(system.steady, point.z, hopf.point.z)
    miss = _distance(system.steady, limit, hopf.point.z)
    mean = system.mesh.mean(system.states(limit[:-1]))
    is_at_state = system.steady.norm(mean - onset.root.u) < system.amplitude(point.root.u)
    is_aimed = gap <= BESIDE and miss <= SAME_ONSET * gap + HOPF_ERROR
    return hopf if is_aimed and is_at_state else None


def way_to_no_amplitude(system: OrbitSystem, point: Point) -> float:
    """The multiple of the tangent at which the amplitude would vanish. Negative if it grows."""
    swing = np.append(system.oscillation(point.root.u), 0.0)
    weighted = Metric(system, point.z).weigh(swing)
    return float(-(weighted @ swing) / (weighted @ point.tangent))


def _distance(steady: ScaledSystem, z: Vector, hopf: Vector) -> float:
    """In mu and the period."""
    return hypot((z[-1] - hopf[-1]) / steady.extent(hopf[-1]), z[-2] - hopf[-2])


def _most_intervals(steady: ScaledSystem, root: Solve) -> int:
    """The factors of one interval couple all its stages."""
    entries = STAGES**2 * steady.factorised(steady.jacobian(root.u, root.mu)).entries
    if FEWEST_INTERVALS * entries > LARGEST_FACTORS:
        raise InputError(
            f"An orbit of {steady.problem.name} needs factors of {FEWEST_INTERVALS * entries:,} "
            f"entries, and the limit is {LARGEST_FACTORS:,}. Take a coarser mesh."
        )
    return min(max(FACTOR_ENTRIES // entries, FEWEST_INTERVALS), MOST_INTERVALS)
