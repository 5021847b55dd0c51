"""Whether G has a kink between two states, as it does wherever a node comes into contact."""

from __future__ import annotations

import numpy as np

from replicate.arrays import Sparse, Vector
from replicate.branches.systems.scaled import ScaledSystem
from replicate.linalg.csr import magnitudes

BISECTIONS = 14
"""A change of J that lies within so small a share of a step is a jump, as far as steps can tell."""
LASTING = 1e-2
"""Of a row's change, a jump keeps more than this share, even if the row has dozens of them. A
smooth change falls below it after seven bisections."""
SETTLING = 3
"""A steep exponential can last too. But so many last bisections leave an eighth of its change."""
QUARTERED = (3.0, 5.0)
"""A bisection divides a smooth J's distance from its chord by about four, and a jump's by one."""
STRAIGHT = 1e-3
"""A J that twice lies within this share of a lasting jump from its chord is linear."""
NOISE = 1e-7
"""A row that changes by less than this share of its terms may only show a computed J's error."""


def has_kink(system: ScaledSystem, start: Vector, end: Vector) -> bool:
    """Whether the Jacobian jumps on the segment between two points z = (u, mu).

    The segment is bisected towards the largest change of a row. That halves a smooth change each
    time, and leaves a jump as it is. No factorisation is needed, and none of this counts as `work`.
    """
    if system.problem.degree is not None:
        return False
    work = system.work
    try:
        return _jumps(system, start, end)
    finally:
        system.work = work


def _jumps(system: ScaledSystem, start: Vector, end: Vector) -> bool:
    def jacobian(z: Vector) -> Sparse:
        return system.jacobian(z[:-1], z[-1])

    sizes = np.ones(len(start) - 1) / system.units.weights
    at_start = jacobian(start)
    at_end = jacobian(end)
    terms = magnitudes(at_start) @ sizes + magnitudes(at_end) @ sizes

    def change(first: Sparse, second: Sparse) -> float:
        return float(np.max(magnitudes(second - first) @ sizes / np.where(terms, terms, 1.0)))

    least = LASTING * change(at_start, at_end)
    if not least > LASTING * NOISE:
        return False
    changes = []
    sag = np.inf
    for _ in range(BISECTIONS):
        middle = (start + end) / 2
        at_middle = jacobian(middle)
        before = change(at_start, at_middle)
        after = change(at_middle, at_end)
        if not (np.isfinite(before + after) and max(before, after) > least):
            return False
        earlier = sag
        sag = change(at_middle, (at_start + at_end) / 2)
        is_quartered = QUARTERED[0] * sag < earlier < QUARTERED[1] * sag
        is_straight = max(sag, earlier) < STRAIGHT * least
        if 2 * sag < least and (is_quartered or is_straight):
            return False  # A jump would put the middle off the chord by half of itself.
        changes.append(max(before, after))
        if before > after:
            end, at_end = middle, at_middle
        else:
            start, at_start = middle, at_middle
    return changes[-1] > changes[-1 - SETTLING] / 2
