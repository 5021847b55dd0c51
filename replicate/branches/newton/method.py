"""The paper's Newton method and its deflated form, for the full and the reduced problem alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import inf, isfinite, sqrt
from time import perf_counter

import numpy as np

from replicate.arrays import Vector
from replicate.branches.systems.interface import (
    DIVERGED,
    NOT_FINITE,
    OUT_OF_STEPS,
    SINGULAR_JACOBIAN,
    STALLED,
    STEP_ACCURACY,
    Solve,
    System,
    beside,
)

ROUND_OFF = 1e-11
"""A relative step this small ends the iteration, for residuals that cannot reach the tolerance."""
SHRINKING = 0.95
"""A step makes progress if it is shorter than this share of every earlier one."""
AIM = 0.3
"""The last linear solve aims at this share of the tolerance."""
WITHIN_ONE_STEP = 1e-6
"""A step that must shrink the residual by more than this factor is not taken to be the last."""
EARLY_ACCURACY = 1e-3
"""The relative residual to which such an earlier step is solved for."""
LEAST_ACCURACY = 1e-2
"""That of the last step, however near the tolerance is."""


@dataclass(frozen=True)
class NewtonSettings:
    """The tolerance and the deflation constants are the paper's."""

    tolerance: float | None = 1e-10
    """On the Euclidean norm of the residual vector. None judges by steps alone, in any units."""
    power: float = 2.0
    shift: float = 1.0
    accuracy: float = 1e-8
    """On the relative size of the next step, since a small residual says little near mu*."""
    max_iterations: int = 40
    patience: int = 8
    """Give up after this many steps in a row that are no shorter than an earlier one."""


UNIT_FREE = NewtonSettings(tolerance=None)
"""For any problem but the paper's."""


def newton(
    system: System,
    mu: float,
    guess: Vector,
    settings: NewtonSettings,
    known: Sequence[Solve] = (),
) -> Solve:
    """Newton's method (Algorithm 1), deflated at the `known` roots (Algorithm 3)."""
    started = perf_counter()
    u = guess
    watch = _Watch(system, settings)
    with np.errstate(all="ignore"):
        residual = system.residual(u, mu)
        while watch.goes_on(u, residual):
            try:
                step = beside(mu, partial(system.solve, u, rhs=-residual, accuracy=watch.forcing))
            except np.linalg.LinAlgError:
                watch.failure = SINGULAR_JACOBIAN
                break
            u = u + deflation_factor(system, u, step, known, settings) * step
            residual = system.residual(u, mu)
            watch.took(step)
    failure = watch.failure
    if not failure and any(system.same_root(u, root.u) for root in known):
        failure = "returned to a deflated root"
    seconds = perf_counter() - started
    return system.note(Solve(mu, u, failure, watch.steps, watch.residual, tuple(known), seconds))


def deflation_factor(
    system: System, u: Vector, step: Vector, known: Sequence[Solve], settings: NewtonSettings
) -> float:
    """The scale θ that turns a Newton step into the deflated one (Algorithm 3)."""
    if not known:
        return 1.0
    offsets = np.array([u - root.u for root in known])
    weighted = np.array([system.weigh(offset) for offset in offsets])
    squares = np.einsum("ij,ij->i", offsets, weighted)
    return deflation_scale(squares, weighted @ step, settings.power, settings.shift)


def deflation_scale(squares: Vector, slopes: Vector, power: float, shifts: Vector | float) -> float:
    """θ = 1 / (1 - M' step / M), with M the product of ‖u - root‖⁻ʳ + shift over the known roots.

    For each root, `squares` has ‖u - root‖² and `slopes` the product of u - root with the step.
    """
    terms = power * slopes / (squares * (1 + shifts * squares ** (power / 2)))
    return float(1 / (1 + terms.sum()))


class _Watch:
    """Decides when Newton's iteration has converged, or is not going to."""

    def __init__(self, system: System, settings: NewtonSettings) -> None:
        self.system = system
        self.settings = settings
        self.failure = ""
        self.steps = 0
        self.idle = 0
        self.residual = self.step = self.shortest = inf

    @property
    def forcing(self) -> float:
        """How accurately the next linear system is worth solving."""
        if self.settings.tolerance is None:
            return STEP_ACCURACY
        enough = AIM * self.settings.tolerance / self.residual
        return min(LEAST_ACCURACY, enough) if enough > WITHIN_ONE_STEP else EARLY_ACCURACY

    def took(self, step: Vector) -> None:
        self.steps += 1
        self.step = self.system.norm(step)
        self.idle = 0 if self.step < SHRINKING * self.shortest else self.idle + 1
        self.shortest = min(self.shortest, self.step)

    def goes_on(self, u: Vector, residual: Vector) -> bool:
        settings = self.settings
        before = self.residual
        self.residual = sqrt(residual @ residual)
        magnitude = self.system.magnitude(u)
        next_step = self.step * self.residual / before if self.steps else inf
        exhausted = self.residual == 0 or self.step <= ROUND_OFF * magnitude
        if settings.tolerance is None:
            met = self.step <= settings.accuracy * magnitude
        else:
            met = self.residual < settings.tolerance and next_step <= settings.accuracy * magnitude
        if not isfinite(self.residual + magnitude):
            is_undefined = np.isnan(residual).any() and isfinite(magnitude)
            self.failure = NOT_FINITE if is_undefined else DIVERGED
        elif met or exhausted:
            return False
        elif self.idle >= settings.patience:
            self.failure = STALLED
        elif self.steps >= settings.max_iterations:
            self.failure = OUT_OF_STEPS
        return not self.failure
