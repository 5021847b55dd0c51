"""Refining the training set where the inf-sup constant points to a bifurcation."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from math import inf

import numpy as np

from replicate.rom.estimators import Estimate


def equispaced(low: float, high: float, count: int) -> tuple[float, ...]:
    """Values of mu with twelve digits, so that equal ones are equal on every grid."""
    return tuple(float(f"{mu:.12g}") for mu in np.linspace(low, high, count))


def refinement(training: Sequence[float], centre: float, count: int) -> set[float]:
    """Equispaced new values between the neighbours of `centre` (Algorithm 5)."""
    low, high = neighbours(training, centre)
    inner = equispaced(low, high, count + 2)[1:-1]
    return {mu for mu in inner if abs(mu - centre) > 0.01 * (high - low)}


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
        if (mu := estimate.root.mu) in beta:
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
