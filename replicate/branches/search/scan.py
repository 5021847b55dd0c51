"""The search for distant branches where only one unknown is free.

All solutions at one mu then lie on a line, along which one equation is left. Divided by the
distance from each known root, it changes sign only at a new root or at a pole, and dips towards a
pair of roots. Twenty samples show more of that than hundreds of Newton's steps from random guesses.
"""

from __future__ import annotations

from bisect import insort
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from math import inf, isfinite

import numpy as np

from replicate.arrays import Vector
from replicate.branches.systems.scaled import ScaledSystem
from replicate.problem.base import Problem
from replicate.problem.conserving import Conserving
from replicate.problem.parameters import named_point
from replicate.problem.ranges import whole

Sample = tuple[float, float]
"""A place on the line, and the deflated equation there."""

DECADES = (-1.0, -0.6, -0.2, 0.2, 0.6, 1.1, 1.7, 2.7, 4.5, 9.0)
"""On each side, a sample lies between each two of these powers of ten of the centre's unit."""
REFINEMENTS = 16
"""So many more may go into dips."""
DEEP = 2.0
"""A dip is followed while one of its sides is so many times as high as its lowest sample."""
BISECTIONS = 12
"""They bring a change of sign within the reach of Newton's method."""
RISES = 3
"""If so many of them in a row lead uphill, it is a pole."""


def has_one_free_unknown(problem: Problem) -> bool:
    """Each conserved total fixes one."""
    own = whole(problem)
    return problem.size - (len(own.laws) if isinstance(own, Conserving) else 0) == 1


def scanned_guesses(
    system: ScaledSystem, mu: float, known: Sequence[Vector], random: np.random.Generator
) -> Iterator[Vector]:
    """States near the roots that are not known, from samples around one that is, or the guess."""
    guess = system.guess(mu)
    direction, equation = _line(system, mu)
    offsets = np.array([system.weigh(direction) @ (u - guess) for u in known])
    offset = random.choice([*offsets, 0.0])
    centre = guess + offset * direction
    unit = system.unit(centre)

    def state(place: float) -> Vector:
        """Places are spaced evenly near the centre, and by their logarithm far from it."""
        return np.asarray(centre + unit * np.sinh(place) * direction)

    def deflated(place: float) -> float:
        value = system.residual(state(place), mu)[equation]
        return float(value / np.prod(np.sinh(place) + (offset - offsets) / unit))

    behind, ahead = 10 ** (DECADES[:-1] + random.uniform(size=(2, 1)) * np.diff(DECADES))
    grid = np.arcsinh(np.append(-behind[::-1], ahead))
    samples = [(place, deflated(place)) for place in grid.tolist()]
    for _ in range(REFINEMENTS):
        triples = zip(samples, samples[1:], samples[2:], strict=False)
        bottoms = (_bottom_of_dip(*triple) for triple in triples)
        bottom = next((place for place in bottoms if place is not None), None)
        if bottom is None:
            break
        insort(samples, (bottom, deflated(bottom)))
    for left, right in pairwise(samples):
        root = _root_between(deflated, left, right)
        if root is not None:
            yield state(root)


def _line(system: ScaledSystem, mu: float) -> tuple[Vector, int]:
    """The unit vector along which the totals are kept, and the equation that they leave."""
    own = whole(system.problem)
    direction = np.ones(1)
    equation = 0
    if isinstance(own, Conserving):
        point = named_point(system.problem, mu).values() or [mu]
        (direction,), (equation,) = own.freedom(*point)
    return direction / system.norm(direction), equation


def _bottom_of_dip(left: Sample, middle: Sample, right: Sample) -> float | None:
    """Where to sample next, if the equation may reach zero beside the lowest of three samples.

    The edge of its domain counts as an infinite side, so a root next to that is found too.
    """
    (a, before), (b, value), (c, after) = left, middle, right
    if not (isfinite(value) and value):
        return None
    first, last = (side / value if isfinite(side) else inf for side in (before, after))
    if not 1 < min(first, last) < inf or max(first, last) < DEEP:
        return None
    is_left = first > last if max(first, last) == inf else b - a > c - b
    return (b + (a if is_left else c)) / 2


def _root_between(equation: Callable[[float], float], left: Sample, right: Sample) -> float | None:
    """Near the root that a change of sign shows. None without one, or if it is a pole's."""
    if not np.sign(left[1]) * np.sign(right[1]) < 0:
        return None
    ends = [left, right]
    rises = 0
    for _ in range(BISECTIONS):
        middle = (ends[0][0] + ends[1][0]) / 2
        value = equation(middle)
        side = int((value > 0) == (right[1] > 0))
        rises = 0 if abs(value) <= abs(ends[side][1]) else rises + 1
        if rises == RISES:
            return None
        ends[side] = middle, value
    return min(ends, key=lambda end: abs(end[1]))[0]
