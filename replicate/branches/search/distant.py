"""Deflation in search of branches that meet no known one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from math import inf, isfinite

import numpy as np

from replicate.arrays import Vector
from replicate.branches.newton.damped import damped_newton
from replicate.branches.newton.iteration import Limits, Update, iterate
from replicate.branches.newton.method import deflation_scale
from replicate.branches.systems.dense import NewtonSteps
from replicate.branches.systems.interface import DIVERGED, NOT_FINITE, Solve
from replicate.branches.systems.linearisation import SOFTEST, Linearisation, noise
from replicate.branches.systems.scaled import ScaledSystem

MOST_STEPS = 30
"""An iteration that has wandered this long is worth no more than a fresh start."""

CONVERGING = 1e-3
"""A Newton step this short, relative to the unit, is taken to be near a root."""
NEW_ROOT = 10.0
"""That root is new if each known one is so many such steps away."""
CLOSEST = 1e-4
"""However short the step, a new root must be this share of a known one's unit away from it."""
POLISHING_STEPS = 12
"""From so near a regular root, Newton's method needs about three."""
STRAYED = 0.1
"""If polishing moves a root by this share of the unit, it was none."""
ARTEFACT = "an artefact of the mesh"
"""The failure of a solve whose root the problem disowns."""

SOFT_MODE_DISTANCES = np.geomspace(0.03, 100, 21)
"""The distances from a root, in its unit, at which G is tried along its softest mode."""
KNOWN = 0.3
"""A root on that line is a known one if it is nearer to it than this share of the distance."""

IN_LINE = 0.2
"""This share of the random guesses start on the line through two known states."""
RESCALED = 0.35
"""The next ones, up to this share, are multiples of one. The rest are only displaced."""
FEW_DIRECTIONS = 16
"""With no more unknowns, a random displacement has enough of the soft modes as it is."""
IDLE_BUDGET = 6000
"""The search may spend a few seconds in vain: the time of so many steps of a tiny problem."""
UNKNOWNS_PER_COST = 2000
ENTRIES_PER_COST = 1e4
"""So many unknowns, or entries of the factors, each add the time of one such step."""
USUAL_FILL = 30
"""The entries for each unknown that are assumed before anything is factorised."""
PATIENCE_RANGE = (40, 1200)
"""A large problem still gets a few attempts, and a tiny one no more than are of use."""
SMALL_PUSH = 0.1
"""A guess that is reflected or rescaled has moved already, so it is displaced by this share."""


def patience(system: ScaledSystem) -> int:
    """How many Newton steps may find nothing new: a few seconds' worth, by the factors' size."""
    size = system.problem.size
    entries = system.entries or USUAL_FILL * size
    cost = 1 + size / UNKNOWNS_PER_COST + entries / ENTRIES_PER_COST
    return int(np.clip(IDLE_BUDGET / cost, *PATIENCE_RANGE))


def soft_mode_guesses(
    system: ScaledSystem, mu: float, u: Vector, known: Sequence[Vector]
) -> Iterator[Vector]:
    """The other roots of G along the softest mode at the root u, unless they are known.

    This reduced model of one unknown needs a single factorisation, however far it looks.
    """
    try:
        linear = Linearisation(system, u, mu)
    except np.linalg.LinAlgError:
        return
    mode = linear.smooth(noise(len(u)) / system.units.weights, SOFTEST)
    for direction in (mode, -mode):
        sizes = system.unit(u) * SOFT_MODE_DISTANCES
        weighted = system.weigh(direction)
        values = [weighted @ linear.solve(system.residual(u + s * direction, mu)) for s in sizes]
        for (a, before), (b, after) in pairwise(zip(sizes, values, strict=True)):
            if before * after < 0:
                size = a + (b - a) * before / (before - after)
                guess = u + size * direction
                if all(system.norm(guess - root) > KNOWN * size for root in known):
                    yield guess


def starting_guess(
    system: ScaledSystem, mu: float, known: Sequence[Vector], random: np.random.Generator
) -> Vector:
    """A known root or the problem's guess: reflected in another, or displaced along soft modes.

    Deflation only rescales Newton's step, so it is the displacement that breaks a symmetry.
    """
    states = [*known, system.guess(mu)]
    base, other = (states[k] for k in random.integers(len(states), size=2))
    style = random.uniform()
    size = 10 ** random.uniform(-1, 1)
    if style < IN_LINE and base is not other:
        base = base + random.choice([-2.0, -0.5, 1.0, 3.0]) * (base - other)
        size *= SMALL_PUSH
    elif style < RESCALED and system.norm(base):
        base = random.choice([-3.0, -1.0, 3.0, 10.0]) * base
        size *= SMALL_PUSH
    direction: Vector = random.standard_normal(len(base)) / system.units.weights
    if len(base) > FEW_DIRECTIONS:
        try:
            linear = Linearisation(system, other, mu, kernel=False)
            direction = linear.smooth(direction, int(random.integers(1, 3)))
        except np.linalg.LinAlgError:
            pass
    return np.asarray(base + size * system.unit(base) / (system.norm(direction) or 1.0) * direction)


def deflate(
    system: ScaledSystem, mu: float, guess: Vector, known: Sequence[Vector], limit: int = MOST_STEPS
) -> Solve:
    """A root other than the known ones, from a guess that may be anywhere."""
    deflated = _DeflatedSteps(system, mu, guess, known)
    outcome = iterate(deflated.update, guess, system.norm, Limits(limit))
    if not outcome.failure:
        return _polished(system, mu, outcome.z, known)
    if deflated.is_backing_out:
        outcome = replace(outcome, failure=NOT_FINITE)
    return system.note(outcome.as_solve(system, mu, tuple(Solve(mu, root) for root in known)))


class _DeflatedSteps:
    """Those of Algorithm 3, which here may wander until they come near a new root.

    Each known root is measured in its own unit, and no step is longer than the solution is large.
    """

    def __init__(
        self, system: ScaledSystem, mu: float, guess: Vector, known: Sequence[Vector]
    ) -> None:
        self._system = system
        self._mu = mu
        self._newton_steps = NewtonSteps(system)
        self._roots = np.reshape(known, (len(known), len(guess)))
        self._weighted_roots = np.reshape([system.weigh(u) for u in known], self._roots.shape)
        self._squared_units = np.array([system.unit(u) for u in known]) ** 2
        self._step: Vector = guess - system.guess(mu)
        self.is_backing_out = False
        """Whether the last iterate had no Newton step."""

    def update(self, u: Vector) -> Update:
        system = self._system
        newton = self._newton_steps.at(u, self._mu)
        length = system.norm(newton)
        self.is_backing_out = not isfinite(length)
        if self.is_backing_out:  # Go half the way back.
            self._step = self._step / 2
            return Update(u - self._step, inf)

        unit = system.unit(u)
        offsets = system.weigh(u) - self._weighted_roots
        squares = np.abs(np.einsum("ij,ij->i", offsets, u - self._roots))
        reach = NEW_ROOT * length  # A float's product may be infinite, where its power would raise.
        is_new = (squares > reach * reach + CLOSEST**2 * self._squared_units).all()
        if length < CONVERGING * unit and is_new:
            return Update(u + newton, length, is_last=True)
        step = newton * deflation_scale(squares, offsets @ newton, 2.0, 1 / self._squared_units)
        self._step = step * (unit / max(unit, system.norm(step)))
        return Update(u + self._step, length)


def _polished(system: ScaledSystem, mu: float, guess: Vector, known: Sequence[Vector]) -> Solve:
    root = damped_newton(system, mu, guess, POLISHING_STEPS)
    if root.converged and system.problem._is_artefact(root.u, known):
        system.log[-1] = root = replace(root, failure=ARTEFACT)
    # Beside a pole the steps are short too, but they lead away.
    if system.norm(root.u - guess) < STRAYED * system.unit(guess):
        return root
    return replace(root, failure=DIVERGED)
