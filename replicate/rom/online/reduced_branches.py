"""Known branches in reduced coordinates, from which a reduced solve needs no search."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator

from replicate.arrays import Matrix, Vector
from replicate.branches.newton.method import NewtonSettings, newton
from replicate.branches.systems.interface import NEAR_SINGULAR, Solve
from replicate.rom.models.condensed import SliceSystem
from replicate.rom.models.phase_condition import PhaseCondition

AT_END = 1e-11
"""A value this near the end of a branch, relative to its span, is at that end."""
AT_CROSSING = 1e-8
"""The search locates a point that branches pass through to this share of their span."""
REACH = 0.1
"""A reduced root farther than this from its guess, relative to its size, is another one."""
SHARE_OF_GAP = 0.4
"""So is one that has gone this share of the way to the guess of another branch."""


class ReducedBranch:
    """Coefficients along one branch, at rising values of mu.

    At a fold or a pitchfork they vary like a square root of mu. So they are interpolated in an
    angle whose cosine is mu, in which they are smooth at both ends.
    """

    def __init__(
        self,
        values: Sequence[float],
        coefficients: Matrix,
        remainders: Vector | None = None,
        on_continuum: bool = False,
    ) -> None:
        """`remainders` are the norms of the parts of the solutions that the basis lacks."""
        self.low = values[0]
        self.high = values[-1]
        self.on_continuum = on_continuum
        self.values = values
        self.coefficients = coefficients
        self._remainders = np.zeros(len(values)) if remainders is None else remainders
        self._gaps = np.linalg.norm(np.diff(coefficients, axis=0), axis=1)
        angles, places = np.unique(self._angle(np.array(values)), return_index=True)
        self._curve = PchipInterpolator(angles, coefficients[places]) if coefficients.size else None

    def covers(self, mu: float) -> bool:
        slack = AT_END * (self.high - self.low)
        return self.low - slack <= mu <= self.high + slack

    def has_point_at(self, mu: float) -> bool:
        """Whether mu is at one of its points, as it is wherever the branch meets another."""
        span = self.high - self.low
        distances = np.abs(np.subtract(self.values, mu))
        at_end = min(distances[0], distances[-1]) <= AT_END * span
        return bool(at_end or (distances[1:-1] <= AT_CROSSING * span).any())

    def at(self, mu: float) -> Vector:
        return np.asarray(self._curve(self._angle(np.array(mu)))) if self._curve else np.zeros(0)

    def remainder(self, mu: float) -> float:
        return float(np.interp(mu, self.values, self._remainders))

    def gap(self, mu: float) -> float:
        """The distance between the points on either side of mu, which bounds the error of `at`."""
        return float(self._gaps[np.clip(bisect(self.values, mu), 1, len(self._gaps)) - 1])

    def _angle(self, mu: Vector) -> Vector:
        sides = (np.sqrt(np.maximum(side, 0.0)) for side in (mu - self.low, self.high - mu))
        return np.asarray(np.arctan2(*sides))


def roots_on_branches(
    equations: SliceSystem,
    branches: Mapping[int, ReducedBranch],
    mu: float,
    settings: NewtonSettings,
) -> dict[int, Solve]:
    """The reduced root on each branch. Where there is none, its projection, marked as failed."""
    system = equations.system
    guesses: dict[int, Vector] = {}
    for number, branch in branches.items():
        if branch.covers(mu):
            guess = branch.at(mu)
            is_shared = any(system.same_root(guess, other) for other in guesses.values())
            if not (is_shared and branch.has_point_at(mu)):  # The first of them counts.
                guesses[number] = guess

    roots = {}
    for number, guess in guesses.items():
        branch = branches[number]
        start = equations.unknowns(guess)
        is_singular = branch.on_continuum and system.dimension
        regular = PhaseCondition(system, start, mu) if is_singular else system
        root = equations.lifted(newton(regular, mu, start, settings))
        reach = REACH * (system.magnitude(guess) + branch.gap(mu))
        others = (system.norm(guess - other) for k, other in guesses.items() if k != number)
        reach = min(reach, SHARE_OF_GAP * min(others, default=np.inf))
        # Without the remainder, two solutions that the basis cannot tell apart would both pass.
        distance = system.norm(root.u - guess) + branch.remainder(mu)
        if not (root.converged and distance < reach):
            root = Solve(mu, guess, root.failure or "left its branch")
        roots[number] = root

    # Right where branches meet, Newton's method cannot tell them apart, and need not.
    for number in [number for number, root in roots.items() if not root.converged]:
        rivals = (other.u for k, other in roots.items() if k != number)
        if any(system.same_root(roots[number].u, u, NEAR_SINGULAR) for u in rivals):
            del roots[number]
    return roots
