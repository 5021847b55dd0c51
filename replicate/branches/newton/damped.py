"""Newton's method for a start that may be far off, and a rescue where even that fails."""

from __future__ import annotations

from collections.abc import Iterator
from time import perf_counter

import numpy as np
from scipy import sparse

from replicate.arrays import Vector
from replicate.branches.systems.interface import NOT_FINITE, Solve
from replicate.branches.systems.linearisation import Linearisation, noise
from replicate.branches.systems.scaled import ScaledSystem

ACCURACY = 1e-10
"""A correction this small, relative to the solution, ends an iteration."""

NOISE_FLOOR = 1e-7
"""So does one this small that has stopped shrinking: round-off allows no better."""


def damped_newton(system: ScaledSystem, mu: float, guess: Vector, limit: int = 200) -> Solve:
    """Deuflhard's error-oriented Newton method, in which the units of G play no part.

    A step is cut until the correction that the same Jacobian gives at its end is the shorter.
    """
    started = perf_counter()
    u = guess
    steps = 0
    failure = "too many iterations"
    damping = 1.0
    with np.errstate(all="ignore"):
        for steps in range(1, limit + 1):  # noqa: B007
            try:
                linear = Linearisation(system, u, mu)
                step = -linear.solve(system.residual(u, mu))
            except np.linalg.LinAlgError:
                step = np.full_like(u, np.nan)
            length = system.norm(step)
            size = system.magnitude(u)
            if not np.isfinite(length):
                failure = NOT_FINITE if np.isfinite(size) else "diverged"
                break
            damping, rest = _damp(linear, step, min(1.0, 10 * damping))
            left = system.norm(rest)
            # Where no scale is known yet, a sharp contraction alone shows that a root is near.
            near = ACCURACY * size if system.scale else max(ACCURACY * size, 1e-6 * length)
            if (damping == 1 and left <= near) or (damping < 1 and length <= NOISE_FLOOR * size):
                u, before = u + step + rest if damping == 1 else u, system.residual(u, mu)
                # On a steep wall of G, a short step can end where there is no kernel, and no root.
                if len(linear.kernel) and _has_dropped(before, system.residual(u, mu)):
                    continue
                failure = "" if linear.balances(system.residual(u, mu)) else "singular Jacobian"
                break
            if not damping:
                failure = "stalled" if np.isfinite(left) else NOT_FINITE
                break
            u = u + damping * step
        residual = float(np.linalg.norm(system.residual(u, mu)))
    if not failure and not np.isfinite(residual):  # Beside a huge u, any step looks small.
        failure = "diverged"
    return system.note(Solve(mu, u, failure, steps, residual, (), perf_counter() - started))


def _has_dropped(before: Vector, after: Vector) -> bool:
    return bool(0 < np.abs(after).max() < 0.1 * np.abs(before).max())


def _damp(linear: Linearisation, step: Vector, damping: float) -> tuple[float, Vector]:
    """The share of the step to take, or zero if none will do, and the correction after it."""
    system = linear.system
    length = linear.system.norm(step)
    while True:
        rest = -linear.solve(system.residual(linear.u + damping * step, linear.mu))
        if system.norm(rest) <= (1 - damping / 4) * length:
            return damping, rest
        if damping < 1e-8 or length <= NOISE_FLOOR * system.magnitude(linear.u):
            return 0.0, rest
        best = length * damping**2 / (2 * system.norm(rest - (1 - damping) * step))
        damping = float(np.clip(np.nan_to_num(best), damping / 10, damping / 2))


def first_root(system: ScaledSystem, mu: float) -> Solve:
    """A root from the problem's guess, by any means. A failure is that of the first attempt."""
    guess = system.guess(mu)
    first = damped_newton(system, mu, guess)
    if first.converged or not np.isfinite(guess).all():
        return first
    with np.errstate(all="ignore"):
        rescues = (damped_newton(system, mu, start, 60) for start in _starts(system, guess, mu))
        return next((solve for solve in rescues if solve.converged), first)


def _starts(system: ScaledSystem, guess: Vector, mu: float) -> Iterator[Vector]:
    """Where pseudo-time leads, forward and backward, and then the guess displaced ever farther."""
    if np.isfinite(system.residual(guess, mu)).all():
        yield from (_pseudo_time(system, guess, mu, sign) for sign in (1.0, -1.0))
    for roughness in (0.0, 0.1):
        shift = (1 + roughness * noise(len(guess))) / system.units.weights
        shift *= (system.magnitude(guess) or system.norm(shift)) / system.norm(shift)
        yield from (guess + size * shift for size in (1, -1, 0.1, -0.1, 10, -10, 1e-3, 1e3))


def _pseudo_time(system: ScaledSystem, u: Vector, mu: float, sign: float) -> Vector:
    """Linearly implicit Euler steps of mass du/dt = ∓G, as long as their local error allows."""
    mass = sign * system.problem.mass_at(mu)
    factorise = system.factorised
    rate = float(abs(system.jacobian(u, mu)).max() / (abs(mass).max() or 1.0)) or 1.0
    for _ in range(80):
        residual = system.residual(u, mu)
        jacobian = system.jacobian(u, mu)
        try:
            lu = factorise(sparse.csr_matrix(jacobian + rate * mass))
        except np.linalg.LinAlgError:
            rate *= 3
            continue
        step = -lu.solve(residual)
        error = lu.solve(system.residual(u + step, mu) - residual - jacobian @ step)
        if not system.norm(error) <= 0.5 * system.norm(step):
            rate *= 4
            continue
        u = u + step
        rate = rate / 3
    return u
