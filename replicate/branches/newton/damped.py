"""Deuflhard's error-oriented Newton method, for a start that may be far off."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from replicate.arrays import Vector
from replicate.branches.newton.iteration import (
    ACCURACY,
    NOISE_FLOOR,
    GivenUp,
    Limits,
    Update,
    iterate,
)
from replicate.branches.newton.semismooth import semismooth_newton
from replicate.branches.systems.interface import (
    DIVERGED,
    NOT_FINITE,
    OUT_OF_STEPS,
    SINGULAR_JACOBIAN,
    STALLED,
    Solve,
)
from replicate.branches.systems.kinks import has_kink
from replicate.branches.systems.linearisation import Linearisation, noise
from replicate.branches.systems.scaled import ScaledSystem

FROM_AFAR = 200
"""The steps allowed from an arbitrary guess. Down an exponential, each gains only a factor e."""
FROM_NEARBY = 40
"""Those allowed from beside a root. At a singular one, each only halves the error."""
LEAST_DAMPING = 1e-8
"""If no larger share of a step brings the root nearer, the iteration has stalled."""
SHARP_CONTRACTION = 1e-6
"""Where no scale is known yet, a root is near if a step leaves less than this share of itself."""
STILL_FALLING = 0.1
"""A step that leaves less than this share of the residual was not lost in round-off."""
HELD_UP = 5
"""After so many damped steps, it is worth a few Jacobians to ask whether a kink is the cause."""
FLAT_VALLEY = 10
"""|G| is flat between two iterates if both their steps are so many times the way between them."""
HUGE = 1e3
"""Beside a state of so many units, the steps on a thin wall of G may pass for converged."""
BEYOND_ERROR = 100 * NOISE_FLOOR
"""A relative change of a root that is clearly larger than its error."""
VAST = 1e3
"""An equation that is all round-off does not change by this factor without changing its sign."""
DAMPING_CHANGE = 10
"""From one trial to the next, the damping changes by at most this factor: its model is local."""


def damped_newton(system: ScaledSystem, mu: float, guess: Vector, limit: int = FROM_AFAR) -> Solve:
    """The root that damped steps lead to, or whole ones where a kink of G holds those up.

    The units of G play no part in the damping.
    """
    steps = _DampedSteps(system, mu, guess)
    outcome = iterate(steps.update, guess, system.norm, Limits(limit))
    if outcome.failure in (STALLED, OUT_OF_STEPS):
        with np.errstate(all="ignore"):
            steps.try_whole_steps()
    if steps.beyond_kinks:
        return steps.beyond_kinks
    solve = outcome.as_solve(system, mu)
    if solve.converged and _is_on_a_wall(system, solve):
        solve = replace(solve, failure=DIVERGED)
    return system.note(solve)


def _is_on_a_wall(system: ScaledSystem, solve: Solve) -> bool:
    """Whether the steps were short only because G is steep, and u is huge.

    Down an exponential each step is as long as the wall is thick, however far a root is. Under a
    small relative change of u, such an equation changes vastly but keeps its sign. At a root it
    would change its sign, or at a double root grow on both sides.
    """
    if not np.isfinite(solve.residual):
        return True
    u = solve.u
    if not system.norm(u) > HUGE * system.scale:
        return False
    change = BEYOND_ERROR * u * noise(len(u))
    with np.errstate(all="ignore"):
        states = u, u + change, u - change
        rows = np.array([np.array(system.residual(state, solve.mu)) for state in states])
        rows *= np.sign(rows[0])
        least = rows.min(axis=0)
        is_steep = rows.max(axis=0) > VAST * least
        has_low_side = rows[1:].min(axis=0) <= rows[0]
    return bool(((least > 0) & is_steep & has_low_side).any())


class _DampedSteps:
    """A step is cut until the correction that the same Jacobian gives at its end is the shorter."""

    def __init__(self, system: ScaledSystem, mu: float, guess: Vector) -> None:
        self.system = system
        self.mu = mu
        self.damping = 1.0
        """The share of the last step that was taken. It is zero if none would do."""
        self.beyond_kinks: Solve | None = None
        """The root, if whole steps have found it."""
        self._guess = guess
        self._damped_steps = 0
        self._may_try_whole_steps = True
        self._last: Sequence[Vector] = ()
        """The ends of the last step, as points z = (u, mu). It is cut only to the size of u."""

    def try_whole_steps(self) -> None:
        """Once, and only if the last step has crossed a kink."""
        if not (self._may_try_whole_steps and has_kink(self.system, *self._last)):
            return
        self._may_try_whole_steps = False
        root = semismooth_newton(self.system, np.append(self._guess, self.mu))
        if root.converged:
            self.beyond_kinks = root

    def update(self, u: Vector) -> Update:
        system = self.system
        size = system.magnitude(u)
        try:
            linear = Linearisation(system, u, self.mu)
            step = -linear.solve(system.residual(u, self.mu))
        except np.linalg.LinAlgError:
            step = np.full_like(u, np.nan)
        length = system.norm(step)
        if not np.isfinite(length):
            raise GivenUp(NOT_FINITE if np.isfinite(size) else DIVERGED)

        if self._is_in_valley(u, step):
            self._may_try_whole_steps = False
            raise GivenUp(STALLED)
        within_reach = size / length if system.scale and length > size else 1.0
        self._last = np.append(u, self.mu), np.append(u + within_reach * step, self.mu)
        rest = self._damp(linear, step, length, size)
        error = system.norm(rest)
        is_sharp = not system.scale and error <= SHARP_CONTRACTION * length
        if self.damping == 1 and (error <= ACCURACY * size or is_sharp):
            return self._last_update(linear, u + step + rest, length)
        if self.damping < 1 and length <= NOISE_FLOOR * size:
            return self._last_update(linear, u, length)
        if not self.damping:
            raise GivenUp(STALLED if np.isfinite(error) else NOT_FINITE)
        self._damped_steps += self.damping < 1
        if self.damping < 1 and self._damped_steps == HELD_UP:
            self.try_whole_steps()
        return Update(u + self.damping * step, length, is_last=bool(self.beyond_kinks))

    def _is_in_valley(self, u: Vector, step: Vector) -> bool:
        """Whether this step and the last both point to a minimum of |G| that is far from zero.

        Beyond a fold they do. Damped steps would only close in on that minimum, ever more slowly,
        and whole ones would jump to and fro across it. With more unknowns than one, they may still
        get out along the valley.
        """
        if len(u) > 1 or not self._last or FLAT_VALLEY * self.damping > 1:
            return False
        way_back = self._last[0][:-1] - u
        return bool(step @ way_back > FLAT_VALLEY * (way_back @ way_back))

    def _damp(self, linear: Linearisation, step: Vector, length: float, size: float) -> Vector:
        """Choose the damping, and return the correction at the end of the damped step."""
        system = self.system
        damping = min(1.0, DAMPING_CHANGE * self.damping)
        while True:
            rest = -linear.solve(system.residual(linear.u + damping * step, self.mu))
            if system.norm(rest) <= (1 - damping / 4) * length:
                self.damping = damping
                return rest
            if damping < LEAST_DAMPING or length <= NOISE_FLOOR * size:
                self.damping = 0.0
                return rest
            best = length * damping**2 / (2 * system.norm(rest - (1 - damping) * step))
            damping = float(np.clip(np.nan_to_num(best), damping / DAMPING_CHANGE, damping / 2))

    def _last_update(self, linear: Linearisation, u: Vector, length: float) -> Update:
        """The steps have become short. But they leave out a kernel, where G must vanish too."""
        if not len(linear.kernel):
            return Update(u, length, is_last=True)
        before = np.abs(self.system.residual(linear.u, self.mu)).max()
        residual = self.system.residual(u, self.mu)
        # On a steep wall of G, a short step can end where there is no kernel, and no root.
        if 0 < np.abs(residual).max() < STILL_FALLING * before:
            return Update(u, length)
        if not linear.balances(residual):
            raise GivenUp(SINGULAR_JACOBIAN)
        return Update(u, length, is_last=True)
