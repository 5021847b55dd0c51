"""Where the solutions on a training line change: at folds, at branch points, and at loose ends."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np
from numpy.linalg import norm

from replicate.arrays import Vector
from replicate.branches.systems.interface import NEAR_SINGULAR
from replicate.problem.ranges import Interval
from replicate.rom.online.special_points import FOLD
from replicate.rom.online.trained import TrainedLine

LOOSE_END = "end"
"""The kind of a place where a branch stops by itself, as where it leaves what is admissible."""
SAME_VALUE = 1e-7
"""The search locates a special point on each of its branches to within this share of the range."""


@dataclass(frozen=True, eq=False)
class Landmark:
    kind: str
    mu: float
    state: Vector


def landmarks(line: TrainedLine, interval: Interval, scale: float) -> list[Landmark]:
    """Those of a searched line, from the points that its branches share, in the order of mu."""
    if not line.branches:
        return []
    branches = list(line.branches.values())
    values = np.concatenate([branch.values for branch in branches])
    states = np.concatenate([branch.coefficients for branch in branches])
    numbers = np.repeat(np.arange(len(branches)), [len(branch.values) for branch in branches])
    is_end = (np.diff(numbers, prepend=-1) != 0) | (np.diff(numbers, append=-1) != 0)
    low, high = interval
    found = []
    unseen = (low < values) & (values < high)
    for k in np.argsort(~is_end, kind="stable"):
        if not unseen[k]:
            continue
        near = np.flatnonzero(np.abs(values - values[k]) <= SAME_VALUE * (high - low))
        distances = norm(states[near] - states[k], axis=1)
        same = near[distances <= NEAR_SINGULAR * (norm(states[k]) + scale)]
        unseen[same] = False
        ending = {*numbers[same[is_end[same]]]}
        kind = _kind(len(ending), len({*numbers[same]} - ending))
        if kind:
            found.append(Landmark(kind, float(values[k]), states[k]))
    return sorted(found, key=lambda landmark: landmark.mu)


def _kind(ending: int, passing: int) -> str:
    """From the numbers of branches that end at a point, and that pass through it."""
    if ending + passing < 2:
        return LOOSE_END if ending else ""
    if (ending, passing) == (2, 0):
        return FOLD
    return "pitchfork" if ending >= 2 else "transcritical"


def suspected_landmarks(line: TrainedLine) -> list[Landmark]:
    """Guesses for a line without a search, wherever its number of roots changes.

    A pitchfork may lie on a root that goes on, and a fold between the two that are closest.
    """
    guesses = []
    for before, after in pairwise(line.roots):
        fewer, more = sorted((line.roots[before], line.roots[after]), key=len)
        if len(more) - len(fewer) >= 2:
            middle = (before + after) / 2
            guesses += [Landmark("pitchfork", middle, seed.u) for seed in fewer]
            a, b = min(combinations(more, 2), key=lambda pair: norm(pair[0].u - pair[1].u))
            guesses.append(Landmark(FOLD, a.mu, (a.u + b.u) / 2))
    return guesses
