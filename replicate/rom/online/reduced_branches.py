"""Known branches in reduced coordinates, from which a reduced solve needs no search."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator

from replicate.arrays import Matrix, Vector
from replicate.branches.newton.method import NewtonSettings, newton
from replicate.branches.systems.interface import NEAR_SINGULAR, Solve, System
from replicate.rom.models.condensed import SliceSystem

AT_END = 1e-11
"""A value this near the end of a branch, relative to its span, is at that end."""


REACH = 0.1
"""A reduced root farther than this from its guess, relative to its size, is another one."""
SHARE_OF_GAP = 0.4
"""So is one that has gone this share of the way to the guess of another branch."""


class ReducedBranch:
    """Coefficients along one branch, at rising values of mu.

    At a fold or a pitchfork they vary like a square root of mu. So they are interpolated in an
    angle whose cosine is mu, in which they are smooth at both ends.
    """

    def __init__(self, values: Sequence[float], coefficients: Matrix) -> None:
        self.low, self.high = values[0], values[-1]
        angles, places = np.unique(self._angle(np.array(values)), return_index=True)
        self._curve = PchipInterpolator(angles, coefficients[places]) if coefficients.size else None

    def covers(self, mu: float) -> bool:
        slack = AT_END * (self.high - self.low)
        return self.low - slack <= mu <= self.high + slack

    def ends_at(self, mu: float) -> bool:
        return min(abs(mu - self.low), abs(mu - self.high)) <= AT_END * (self.high - self.low)

    def at(self, mu: float) -> Vector:
        return np.asarray(self._curve(self._angle(np.array(mu)))) if self._curve else np.zeros(0)

    def _angle(self, mu: Vector) -> Vector:
        sides = (np.sqrt(np.maximum(side, 0.0)) for side in (mu - self.low, self.high - mu))
        return np.asarray(np.arctan2(*sides))


def guesses_at(
    system: System, branches: Mapping[int, ReducedBranch], mu: float
) -> dict[int, Vector]:
    """A point of each branch that has this mu. Of those that meet there, only the first counts."""
    guesses: dict[int, Vector] = {}
    for number, branch in branches.items():
        if branch.covers(mu):
            a = branch.at(mu)
            if not (branch.ends_at(mu) and any(system.same_root(a, b) for b in guesses.values())):
                guesses[number] = a
    return guesses


def roots_near(
    equations: SliceSystem,
    mu: float,
    guesses: Mapping[int, Vector],
    settings: NewtonSettings,
    remainders: Mapping[int, float] | None = None,
) -> dict[int, Solve]:
    """The reduced root of each guess. Where it has none of its own, the guess, marked as failed.

    `remainders` are the parts of the solutions that the basis lacks. Without them, two solutions
    that a basis cannot tell apart would both pass for found.
    """
    system = equations.system
    roots = {}
    for number, guess in guesses.items():
        root = equations.lifted(newton(system, mu, equations.unknowns(guess), settings))
        others = (system.norm(guess - other) for k, other in guesses.items() if k != number)
        reach = min(REACH * system.magnitude(guess), SHARE_OF_GAP * min(others, default=np.inf))
        distance = system.norm(root.u - guess) + (remainders[number] if remainders else 0.0)
        if not (root.converged and distance < reach):
            root = Solve(mu, guess, root.failure or "left its branch")
        roots[number] = root

    # Right where branches meet, Newton's method cannot tell them apart, and need not.
    for number in [number for number, root in roots.items() if not root.converged]:
        rivals = (other.u for k, other in roots.items() if k != number)
        if any(system.same_root(roots[number].u, u, NEAR_SINGULAR) for u in rivals):
            del roots[number]
    return roots
