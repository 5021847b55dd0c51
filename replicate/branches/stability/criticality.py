"""Whether a Hopf point or a pitchfork is supercritical."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from replicate.arrays import Matrix
from replicate.branches.stability.growth import pencil_at
from replicate.branches.stability.modes import right_and_left
from replicate.branches.systems.interface import Solve
from replicate.branches.systems.scaled import ScaledSystem
from replicate.linalg.eigen.pencil import FAILURES
from replicate.linalg.eigen.rightmost import LEAST_SHIFT
from replicate.linalg.eigen.spectrum import Spectrum

AMPLITUDES = 2.0 ** np.arange(-14, 1)
"""In the unit of u. The smallest show round-off, and the largest the terms beyond the cubic."""
AGREE = 0.05
"""A coefficient is known once three amplitudes in a row give it to this share."""
CLEARLY = 100
"""Over a unit, its term must be so many times the growth that the located point has left."""
ON_AXIS = 1e-6
"""A growth rate is critical if its real part is below this share of the frequency."""


def is_simple(spectrum: Spectrum, frequency: float | None) -> bool:
    """Whether one real mode, or one pair, is all that is critical at a special point."""
    is_slow = np.abs(spectrum.values.real) <= ON_AXIS * (frequency or 0.0)
    critical = np.count_nonzero(is_slow | (spectrum.sides == 0))
    return bool(critical <= (2 if frequency else 1))


def criticality(
    system: ScaledSystem, root: Solve, spectrum: Spectrum, frequency: float | None
) -> str | None:
    """At a simple Hopf point or pitchfork, the critical mode's amplitude a obeys a' = c a³ + ….

    The point is supercritical if c is negative: the new solutions then lie on the side where the
    mode grows. For a Hopf point, c is the first Lyapunov coefficient. It is measured at several
    amplitudes, and if they do not agree, it is zero or unknown.
    """
    if not is_simple(spectrum, frequency):
        return None
    with np.errstate(all="ignore"), suppress(*FAILURES):
        mode = _CriticalMode(system, root, frequency or 0.0)
        rates: list[float] = []
        for count, amplitude in enumerate(AMPLITUDES, 1):
            rates.append(mode.growth(amplitude))
            cubics = (np.diff(rates) / np.diff(AMPLITUDES[:count] ** 2))[-3:]
            if len(cubics) == 3 and np.ptp(cubics) < AGREE * np.abs(cubics).min():
                left_over = rates[-4] - cubics[0] * AMPLITUDES[count - 4] ** 2
                if abs(cubics[0]) < CLEARLY * abs(left_over):
                    return None
                return "supercritical" if cubics[0] < 0 else "subcritical"
    return None


class _CriticalMode:
    """The balance of harmonics along u + a Re(q exp(iθ)). A real mode has only θ = 0 and π."""

    def __init__(self, system: ScaledSystem, root: Solve, frequency: float) -> None:
        self.system = system
        self.root = root
        pencil = pencil_at(system.problem, root.u, root.mu)
        right, left = right_and_left(pencil, 1j * frequency)
        length = np.hypot(system.norm(right.real), system.norm(right.imag))
        self.right = right * system.unit(root.u) / length
        self.mass = pencil.mass
        self.left = left / (left @ (self.mass @ self.right))
        samples = 6 if frequency else 2
        self.phases = np.exp(2j * np.pi * np.arange(samples) / samples)
        self.steady = pencil.factorise(0.0 if frequency else LEAST_SHIFT * pencil.round_off)
        self.doubled = pencil.factorise(2j * frequency) if frequency else None

    def growth(self, amplitude: float) -> float:
        """The mode's growth rate at an amplitude, once the terms of second order are balanced."""
        states = self.root.u + amplitude * np.outer(self.phases, self.right).real
        forces = self._forces(states)
        mean = forces.mean(axis=0)
        if self.doubled:
            second = self.doubled.solve(self.phases**-2 @ forces / len(forces))
            states -= self.steady.solve(mean) + 2 * np.outer(self.phases**2, second).real
        else:  # J is singular, so the critical mode is left out on both sides.
            shift = self.steady.solve(mean - (self.mass @ self.right * (self.left @ mean)).real)
            states -= shift - (self.right * (self.left @ (self.mass @ shift))).real
        first = self.phases.conj() @ self._forces(states) / np.sum(self.phases.real**2)
        return float(-(self.left @ first).real / amplitude)

    def _forces(self, states: Matrix) -> Matrix:
        return np.array([np.array(self.system.residual(u, self.root.mu)) for u in states.copy()])
