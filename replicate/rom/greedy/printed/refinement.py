"""Refining the training set where the inf-sup constant points to a bifurcation."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import inf

import numpy as np

from replicate.rom.certify.estimators import Estimate
from replicate.rom.greedy.printed.iteration import Iteration
from replicate.rounding import round_mu

AT_CENTRE = 0.01
"""A new value within this share of the refined interval from its centre would only repeat it."""
WIDE_PARTS = 11
"""An interval is wide if fewer than so many of it would fill the range."""


@dataclass(frozen=True)
class Adaptivity:
    """When and where the training set is refined."""

    points: int
    """The paper's n_ref."""
    tolerance: float
    as_printed: bool = False
    """Refine only when the minimiser of beta has moved, which can stop before it has begun."""


def new_training_values(last: Iteration, now: Iteration, adaptivity: Adaptivity) -> set[float]:
    """Refine around every minimum of beta until its neighbours are within the tolerance."""
    training = now.training
    points = adaptivity.points
    tolerance = adaptivity.tolerance
    if now.number == 1 and now.snapshots:
        return set()
    if adaptivity.as_printed:
        lowest = bifurcation_guess(now)
        moved = now.number > 2 and abs(lowest - bifurcation_guess(last)) > tolerance
        return refinement(training, lowest, points) if moved else set()
    added: set[float] = set()
    for centre in valleys(lowest_betas(training, now.estimates)):
        if max(abs(mu - centre) for mu in neighbours(training, centre)) > tolerance:
            added |= refinement(training, centre, points)
    if len(now.estimates) > len(training) or (now.saturated and not added):
        # A wide interval could hide a bifurcation, and cannot hold coexisting branches apart.
        added |= midpoints(training, wider_than=(training[-1] - training[0]) / WIDE_PARTS)
    return added


def bifurcation_guess(iteration: Iteration) -> float:
    """mu_bif: the training value with the smallest beta, before this iteration's refinement."""
    before = [mu for mu in iteration.training if mu not in iteration.added]
    beta = lowest_betas(before, iteration.estimates)
    return min(beta, key=beta.__getitem__)


def equispaced(low: float, high: float, count: int) -> tuple[float, ...]:
    """Values of mu with twelve digits, so that equal ones are equal on every grid."""
    return tuple(round_mu(mu) for mu in np.linspace(low, high, count))


def refinement(training: Sequence[float], centre: float, count: int) -> set[float]:
    """Equispaced new values between the neighbours of `centre` (Algorithm 5)."""
    low, high = neighbours(training, centre)
    inner = equispaced(low, high, count + 2)[1:-1]
    return {mu for mu in inner if abs(mu - centre) > AT_CENTRE * (high - low)}


def neighbours(training: Sequence[float], mu: float) -> tuple[float, float]:
    """The values on either side; at an end of the set, mu itself."""
    i = training.index(mu)
    return training[max(i - 1, 0)], training[min(i + 1, len(training) - 1)]


def midpoints(training: Sequence[float], wider_than: float = 0.0) -> set[float]:
    """The middle of each interval that is wider than this."""
    return {equispaced(a, b, 3)[1] for a, b in pairwise(training) if b - a > wider_than}


def lowest_betas(training: Sequence[float], estimates: Iterable[Estimate]) -> dict[float, float]:
    """The smallest beta at each training value; infinite where there is no root."""
    beta = dict.fromkeys(training, inf)
    for estimate in estimates:
        mu = estimate.root.mu
        if mu in beta:
            beta[mu] = min(beta[mu], estimate.beta)
    return beta


def valleys(beta: Mapping[float, float]) -> list[float]:
    """The local minima of beta that are deep enough to hide a zero, given their slopes."""
    training = list(beta)

    def deep(mu: float) -> bool:
        around = [beta[other] for other in neighbours(training, mu)]
        rise = max(value for value in around if value < inf) if beta[mu] < inf else 0.0
        return beta[mu] <= min(around) and (
            4 * beta[mu] <= 3 * rise or beta[mu] < max(around) == inf
        )

    return [mu for mu in training if deep(mu)]
