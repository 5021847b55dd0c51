"""A first root, even where Newton's method fails from the problem's guess."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from replicate.arrays import Vector
from replicate.branches.newton.damped import damped_newton
from replicate.branches.systems.interface import Solve
from replicate.branches.systems.linearisation import noise
from replicate.branches.systems.scaled import ScaledSystem

RESCUE_STEPS = 60
"""There are many other starts to try, so each gets fewer Newton steps than the guess."""
DISPLACEMENTS = (1, -1, 0.1, -0.1, 10, -10, 1e-3, 1e3)
"""Of the guess, relative to its size, in the order in which they are tried."""
TIME_STEPS = 80
"""Each may be three times as long as the last, so these span any range of time scales."""
LOCAL_ERROR = 0.5
"""A time step is refused if its error exceeds this share of it. Only its direction matters."""
ROUGHNESS = (0.0, 0.1)
"""The noise in a displacement: none at first, and then enough to break any symmetry."""


def first_root(system: ScaledSystem, mu: float) -> Solve:
    """A root from the problem's guess, by any means. A failure is that of the first attempt."""
    guess = system.guess(mu)
    first = damped_newton(system, mu, guess)
    if first.converged or not np.isfinite(guess).all():
        return first
    with np.errstate(all="ignore"):
        rescues = (
            damped_newton(system, mu, start, RESCUE_STEPS) for start in _starts(system, guess, mu)
        )
        return next((solve for solve in rescues if solve.converged), first)


def in_rescue_order(system: ScaledSystem, values: Iterable[float]) -> list[float]:
    """First those at which a change of sign shows a root. Where there is none, a rescue is long."""
    with np.errstate(all="ignore"):
        return sorted(values, key=lambda mu: not _changes_sign(system, mu))


def _changes_sign(system: ScaledSystem, mu: float) -> bool:
    """Whether a single equation does so, between the guess and one of its displacements."""
    if system.problem.size > 1:
        return False
    guess = system.guess(mu)
    at_guess = system.residual(guess, mu)[0]
    return any(at_guess * system.residual(u, mu)[0] < 0 for u in _displaced(system, guess))


def _starts(system: ScaledSystem, guess: Vector, mu: float) -> Iterator[Vector]:
    """Where pseudo-time leads, forward and backward, and then the guess displaced ever farther."""
    if np.isfinite(system.residual(guess, mu)).all():
        yield from (_pseudo_time(system, guess, mu, sign) for sign in (1.0, -1.0))
    for roughness in ROUGHNESS:
        yield from _displaced(system, guess, roughness)


def _displaced(system: ScaledSystem, guess: Vector, roughness: float = 0.0) -> Iterator[Vector]:
    shift = (1 + roughness * noise(len(guess))) / system.units.weights
    shift *= (system.magnitude(guess) or system.norm(shift)) / system.norm(shift)
    return (guess + size * shift for size in DISPLACEMENTS)


def _pseudo_time(system: ScaledSystem, u: Vector, mu: float, sign: float) -> Vector:
    """Linearly implicit Euler steps of mass du/dt = ∓G, as long as their local error allows."""
    mass = sign * system.problem.mass_at(mu)
    rate = float(abs(system.jacobian(u, mu)).max() / (abs(mass).max() or 1.0)) or 1.0
    for _ in range(TIME_STEPS):
        residual = system.residual(u, mu)
        jacobian = system.jacobian(u, mu)
        try:
            lu = system.factorised(sparse.csr_matrix(jacobian + rate * mass))
        except np.linalg.LinAlgError:
            rate *= 3
            continue
        step = -lu.solve(residual)
        error = lu.solve(system.residual(u + step, mu) - residual - jacobian @ step)
        if not system.norm(error) <= LOCAL_ERROR * system.norm(step):
            rate *= 4
            continue
        u = u + step
        rate = rate / 3
    return u
