"""Which eigenvalues change sides between the spectra at the two ends of a piece of curve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from math import sqrt

import numpy as np
from scipy.optimize import linear_sum_assignment

from replicate.arrays import Indices, Vector
from replicate.linalg.eigen.spectrum import SAME, Spectrum

SHORTEST = 2.0**-16
"""A piece is halved down to this length, to part a crossing from the merger of two real values."""
GLANCE = 2.0**-2
"""And down to this length, where a pair passes the axis so closely that it may have been across."""
SHARPER = 4
"""Between two samples, a growth rate may bend so many times more than three of them show."""


@dataclass(eq=False)
class Sample:
    """The spectrum at some t."""

    t: float
    spectrum: Spectrum
    done: dict[int, int] = field(default_factory=dict)
    """The values whose crossing has been located here, and the side that each goes to."""


@dataclass(frozen=True)
class Eigenvalue:
    """One of a sample's values."""

    sample: Sample
    index: int

    @property
    def value(self) -> complex:
        return complex(self.sample.spectrum.values[self.index])

    @property
    def error(self) -> float:
        return float(self.sample.spectrum.errors[self.index])

    @property
    def side(self) -> int:
        return 0 if self.done else int(self.sample.spectrum.sides[self.index])

    @property
    def done(self) -> bool:
        return self.index in self.sample.done

    def side_towards(self, other: Eigenvalue) -> int:
        """The side on which it sets out for another sample."""
        direction = 1 if other.sample.t > self.sample.t else -1
        return direction * self.sample.done[self.index] if self.done else self.side

    @property
    def oscillates(self) -> bool:
        return bool(self.sample.spectrum.oscillating[self.index])

    @property
    def copies(self) -> Indices:
        return self.sample.spectrum.copies(self.value)

    @property
    def mirrored(self) -> bool:
        """Whether another mode decays just as this one grows, as in a Hamiltonian system."""
        return bool(self.sample.spectrum.copies(-self.value.conjugate()).size)


def _mode(sample: Sample, index: int) -> Eigenvalue:
    """Of a pair, the upper one. It is listed first."""
    return Eigenvalue(sample, index - int(sample.spectrum.values[index].imag < 0))


Change = tuple[Eigenvalue, Eigenvalue | None]
"""A mode that grows at one end of a piece, and what it is at the other, if that is listed."""


def compare_spectra(left: Sample, right: Sample) -> tuple[list[Change], float]:
    """The modes that change sides, and are complex at one end at least, the slowest first.

    Also the length down to which the other modes call for the piece to be cut.
    """
    changes: list[Change] = []
    real: dict[Sample, list[complex]] = {left: [], right: []}
    shortest = 1.0
    for pair in _partners(left.spectrum, right.spectrum):
        modes = [_mode(end, k) for end, k in zip((left, right), pair, strict=True) if k is not None]
        modes.sort(key=lambda mode: -mode.side)
        mode = modes[0]
        other = modes[1] if len(modes) > 1 else None
        oscillates = any(mode.oscillates for mode in modes)
        if other and mode.side_towards(other) == other.side_towards(mode) != 0:
            distance = abs(mode.value.real + other.value.real)
            if oscillates and distance < abs(mode.value.imag - other.value.imag):
                shortest = min(shortest, GLANCE)
        elif other and (mode.done or other.done):
            if mode.side_towards(other) * other.side_towards(mode):
                shortest = SHORTEST
        elif mode.side != 1 or ((not other or other.side == 0) and mode.mirrored):
            continue
        elif not oscillates:
            real[mode.sample].append(mode.value)
        elif mode.oscillates or (other and other.side):
            changes.append((mode, other))
    # Two real values that cross together may have done so as a pair.
    for values in real.values():
        if any(abs(a - b) > SAME * abs(a) for a, b in combinations(values, 2)):
            shortest = SHORTEST
    changes = list(dict.fromkeys(changes))
    changes.sort(key=lambda change: abs(change[0].value - change[1].value) if change[1] else np.inf)
    return changes, shortest


def may_cross_and_return(samples: Sequence[Sample], k: int) -> bool:
    """Whether a pair that is on one side of the axis at samples k and k + 1 may leave it between.

    The sample before them, and the one after, show how each growth rate bends.
    """
    left, right = samples[k : k + 2]
    if k > 0 and _bends_across(left, right, samples[k - 1]):
        return True
    return k + 2 < len(samples) and _bends_across(right, left, samples[k + 2])


def _bends_across(near: Sample, far: Sample, beside: Sample) -> bool:
    """Whether a growth rate's parabola through three samples reaches the axis between two of them.

    With its distances a and b from the axis at those, it is (1 - s) a + s b - c s (1 - s). That has
    a root in [0, 1] if c ≥ (√a + √b)².
    """
    if near.t in (far.t, beside.t) or not near.spectrum.oscillating.any():
        return False
    at_far = dict(_partners(near.spectrum, far.spectrum))
    at_beside = dict(_partners(near.spectrum, beside.spectrum))
    outside = (beside.t - near.t) / (far.t - near.t)
    for k in np.flatnonzero(near.spectrum.oscillating & (near.spectrum.sides != 0)).tolist():
        i = at_far[k]
        j = at_beside[k]
        if i is None or j is None:
            continue
        modes = [Eigenvalue(near, k), Eigenvalue(far, i), Eigenvalue(beside, j)]
        side = modes[0].side
        if modes[1].side != side:
            continue
        a, b, third = (side * mode.value.real for mode in modes)
        chord = (1 - outside) * a + outside * b
        bend = (chord - third) / (outside * (1 - outside))
        if SHARPER * bend >= (sqrt(a) + sqrt(b)) ** 2:
            return True
    return False


def _partners(first: Spectrum, second: Spectrum) -> list[tuple[int | None, int | None]]:
    """Which value becomes which, by least squared moves. None is a value that is not listed.

    Squares, because they pair a cluster rightly however far it moves as a whole.
    """
    a = first.values
    b = second.values
    m = len(a)
    n = len(b)
    cost = np.zeros((m + n, m + n))
    cost[:m, :n] = np.abs(a[:, None] - b) ** 2
    cost[:m, n:] = _cost_of_leaving(first, second)[:, None]
    cost[m:, :n] = _cost_of_leaving(second, first)
    pairs = zip(*linear_sum_assignment(cost), strict=True)
    return [(i if i < m else None, j if j < n else None) for i, j in pairs if i < m or j < n]


def _cost_of_leaving(start: Spectrum, end: Spectrum) -> Vector:
    """For each value, to move beyond the last one that is listed at the other end.

    A growing mode is to take any listed partner first, and so is any mode if all are listed.
    """
    beyond = np.maximum(start.values.real - end.values.real.min(initial=0), 0)
    farthest = np.abs(start.values[:, None] - end.values).max(axis=1, initial=0)
    reluctant = (start.sides > 0) | end.complete
    return np.asarray(2 * np.where(reluctant, np.maximum(farthest, beyond), beyond) ** 2)
