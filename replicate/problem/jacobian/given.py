"""Comparing a Jacobian with differences of the residual: row by row, and by its effect."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf

import numpy as np
from scipy import sparse

from replicate.arrays import Vector
from replicate.problem.ranges import AnyProblem

NOT_THE_DERIVATIVE = "`jacobian` is not the derivative of `residual`"
DIFFERENCE_STEPS = 10.0 ** -np.arange(3, 14)
"""Relative to the state, from a long step down to one that round-off spoils."""
WITHIN_STEP = (1.0, -1.0, 0.37)
"""Both ends of a step, and an odd share of it, at which a periodic Jacobian will hardly repeat."""
AGREEMENT = 1e-7
"""A difference agrees with the Jacobian if it does to this share of the row's terms."""
STEADY = 1e-8
"""It has settled if a step ten times shorter changes it by less than this share."""
BETWEEN_STEPS = np.sqrt([7.0, 19.0, 43.0, 73.0])
"""Two differences of a noisy or rounded residual can agree by chance. Those over these multiples
of the shorter step, no two of which are in a rational ratio, then do not."""
ROUND_OFF = 1e-15
"""The relative error of a residual's terms."""
SHORT_STEP = 1e-7
"""Over a step this short, round-off would excuse any miss, so it excuses none."""
UNCHANGED = 1e-3
"""The Jacobian is constant over a step if it changes by less than this share of its miss."""
EFFECT_STEPS = (1e-7, 1e-5, 1e-9, 1e-3, 1e-11)
"""Relative to the state. The first suits a one-sided difference in double precision, and the
others a residual that is noisier, or bends sooner."""
NEGLIGIBLE = 1e-5
"""A relative error of a Newton step that is not worth measuring more closely."""


def contradicts(
    problem: AnyProblem, u: Vector, mu: float, direction: Vector, nearly: float = 0.0
) -> bool:
    """Whether in some row the differences settle as the step shrinks, but not on the Jacobian.

    They also do that if the residual rounds a term, so that a short step does not change it. A
    longer step then comes much nearer to the Jacobian. So a row is excused if some step misses by
    less than the share `nearly` of what the settled difference misses by.
    """

    def central(h: float) -> tuple[Vector, Vector]:
        ahead = np.array(problem.residual(u + h * direction, mu))  # It may be the user's buffer.
        return ahead, (ahead - problem.residual(u - h * direction, mu)) / (2 * h)

    jacobian = sparse.csr_matrix(problem.jacobian(u, mu))
    slope = jacobian @ direction
    size = abs(jacobian) @ direction
    agrees = np.zeros(len(u), dtype=bool)
    settles = np.zeros(len(u), dtype=bool)
    least_miss = np.full(len(u), inf)
    before = np.full(len(u), np.nan)
    for h in DIFFERENCE_STEPS:
        ahead, difference = central(h)
        noise = ROUND_OFF * (np.abs(ahead) + size) / h
        miss = np.abs(difference - slope)
        least_miss = np.fmin(least_miss, miss)
        excused = noise if h > SHORT_STEP else 0.0
        agrees |= miss <= AGREEMENT * size + excused
        steadiness = STEADY * np.maximum(size, np.abs(difference))
        is_steady = np.abs(difference - before) < steadiness
        suspect = is_steady & (difference != 0) & (miss > AGREEMENT * size + noise)
        suspect &= least_miss >= nearly * miss
        if (suspect & ~settles).any():
            for factor in BETWEEN_STEPS:
                suspect &= np.abs(central(factor * h)[1] - difference) < steadiness
        # Over a step that spans many waves of G, the Jacobian itself changes, and is not at fault.
        if (suspect & ~settles).any():
            for share in WITHIN_STEP:
                nearby = sparse.csr_matrix(problem.jacobian(u + share * h * direction, mu))
                suspect &= np.abs(nearby @ direction - slope) < UNCHANGED * miss
        settles |= suspect
        if agrees.all():
            return False
        before = difference
    return bool((settles & ~agrees).any())


@dataclass(frozen=True)
class StepError:
    """The share by which the error of a Jacobian changes a Newton step, as it was measured."""

    seen: float
    doubt: float
    """How much of that may be due to round-off, curvature or a kink."""

    @property
    def at_most(self) -> float:
        return self.seen + self.doubt


def step_error(
    moved: Callable[[Vector], Vector],
    solve: Callable[[Vector], Vector],
    norm: Callable[[Vector], float],
    size: float,
    directions: Sequence[Vector],
) -> StepError:
    """Measure E = J⁻¹ G'(u) - I along some directions, and by one more step of the power method.

    `moved` gives G(u + v) for a step v, `solve` applies J⁻¹, and `size` is the norm of a typical u.
    For a unit vector d and a short step t, E d is about J⁻¹ (G(u + t d) - G(u)) / t - d. That is
    taken for t of both signs. Their mean is what was seen, and half their difference the doubt.

    On a fine mesh a wrong term of low order is lost beside the other terms of its row. Here it is
    not, since J⁻¹ weighs each term by its effect.
    """
    residual = np.array(moved(0 * directions[0]))

    def one_sided(direction: Vector, step: float) -> Vector:
        try:
            return solve((moved(step * direction) - residual) / step) - direction
        except (ArithmeticError, ValueError):
            return np.full(len(direction), np.nan)

    def along(vector: Vector) -> tuple[StepError, Vector]:
        direction = vector / norm(vector)
        best = StepError(0.0, inf), 0 * direction
        for share in EFFECT_STEPS:
            ahead = one_sided(direction, share * size)
            behind = one_sided(direction, -share * size)
            image = (ahead + behind) / 2
            error = StepError(norm(image), norm(ahead - image))
            if error.at_most < best[0].at_most:
                best = error, image
            if error.at_most < NEGLIGIBLE:
                break
        return best

    errors = [StepError(0.0, 0.0)]
    with np.errstate(all="ignore"):
        for vector in directions:
            if not 0 < norm(vector) < inf:
                continue
            error, image = along(vector)
            errors.append(error)
            if error.seen > max(NEGLIGIBLE, error.doubt):
                errors.append(along(image)[0])
    return max(errors, key=lambda error: error.at_most)
