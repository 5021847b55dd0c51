"""The search for Hopf points between two spectra on a curve.

Eigenvalues at the two ends are paired. A complex one that changes sides is followed alone to the
imaginary axis, and both remaining pieces are searched again. Where pairing is in doubt the piece
is halved.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from itertools import combinations

import numpy as np
from scipy.optimize import brentq

from replicate.arrays import Vector
from replicate.branches.system import Solve
from replicate.linalg.spectrum import SAME, Spectrum, partners

Arc = Callable[[float], Solve | None]

ACCURACY = 1e-10
"""Of t, as a fraction of the piece of curve."""
SHORTEST = 2.0**-16
"""A piece is halved down to this length, to part a crossing from the merger of two real values."""
GLANCE = 2.0**-2
"""And down to this length, where a pair passes the axis so closely that it may have been across."""
ASIDE = 1e-3
"""The fraction of a piece after which a pair that crosses at its end must have left the axis."""
SPARE_SPECTRA, SPECTRA_PER_MODE = 40, 4
"""The search ends after this many spectra, and this many more for each growing mode."""


@dataclass(frozen=True, eq=False)
class Hopf:
    """A crossing of the imaginary axis by `multiplicity` equal complex pairs.

    If it could not be `located`, it lies within `interval`, and the rest describes the nearest
    root that was found. `root` is None only if the arc gave none, even at its ends.
    """

    t: float
    root: Solve | None
    frequency: float
    multiplicity: int
    spectrum: Spectrum
    located: bool
    interval: tuple[float, float]


@dataclass(eq=False)
class _Sample:
    t: float
    spectrum: Spectrum
    done: set[int] = field(default_factory=set)
    """The values that lie on the axis here, and have been dealt with."""


@dataclass(frozen=True)
class _Crossing:
    """A value that grows at one sample, and does not at the other."""

    growing: _Sample
    i: int
    other: _Sample
    j: int

    @property
    def ends(self) -> tuple[complex, complex]:
        return self.growing.spectrum.values[self.i], self.other.spectrum.values[self.j]

    @property
    def move(self) -> float:
        return abs(self.ends[0] - self.ends[1])


class _Lost(Exception):
    """The root or the eigenvalue could not be found at some t."""


class Search:
    """The search on one arc. `nearest` gives the eigenvalue at (u, mu) nearest to a target."""

    def __init__(
        self,
        arc: Arc,
        spectrum: Callable[[Vector, float, Spectrum], Spectrum],
        nearest: Callable[[Vector, float, complex], complex | None],
    ) -> None:
        self.arc, self.spectrum, self.nearest = cache(arc), spectrum, nearest
        self.found: list[Hopf] = []
        self.budget = SPARE_SPECTRA

    def run(self, before: Spectrum, after: Spectrum) -> list[Hopf]:
        self.budget += SPECTRA_PER_MODE * max(before.unstable or 0, after.unstable or 0)
        pieces = [(_Sample(0.0, before), _Sample(1.0, after))]
        while pieces:
            left, right = pieces.pop()
            if middle := self._examine(left, right):
                pieces += [(middle, right), (left, middle)]
        return sorted(self.found, key=lambda hopf: (hopf.t, hopf.frequency))

    def _examine(self, left: _Sample, right: _Sample) -> _Sample | None:
        """Deal with a piece, or return a sample at which to cut it."""
        crossings, shortest = _compare(left, right)
        unlocated = []
        for crossing in sorted(crossings, key=lambda crossing: crossing.move):
            if crossing.j in crossing.other.done:
                continue
            try:
                if cut := self._locate(crossing):
                    return cut
            except _Lost:
                unlocated.append(crossing)
                shortest = SHORTEST
                break
        settled = left.spectrum.unstable is not None and right.spectrum.unstable is not None
        if settled and right.t - left.t > shortest:
            for fraction in (1 / 2, 1 / 4, 3 / 4):
                if middle := self._sample(left.t + fraction * (right.t - left.t), left):
                    return middle
        if unlocated:
            self._give_up([c for c in crossings if c.j not in c.other.done], left, right)
        return None

    def _locate(self, crossing: _Crossing) -> _Sample | None:
        """Record a crossing, and return its sample unless that is an end of the piece."""
        other, (value, start) = crossing.other, crossing.ends
        known = {crossing.growing.t: value, other.t: start}
        if other.spectrum.sides[crossing.j] == 0:
            # It crosses right here, or further on, or it stays on the axis for a while as in a
            # Hamiltonian system.
            t = other.t + ASIDE * (crossing.growing.t - other.t)
            growth, error = self._follow(known, t).real, other.spectrum.errors[crossing.j]
            if growth > -error:
                if growth > error:
                    self._record(other, start)
                other.done.add(crossing.j)
                return None
            del known[other.t]
        t, result = brentq(
            lambda t: self._follow(known, t).real,
            min(known),
            max(known),
            xtol=ACCURACY,
            maxiter=30,
            full_output=True,
            disp=False,
        )
        value = known[t]
        # A jump from one eigenvalue to another also ends Brent's method.
        on_axis = result.converged and abs(value.real) <= SAME * max(abs(value), crossing.move)
        if not on_axis or not (sample := self._sample(t, other)):
            raise _Lost
        self._record(sample, value)
        return sample

    def _follow(self, known: dict[float, complex], t: float) -> complex:
        """The eigenvalue at t that continues the known ones."""
        if t not in known:
            times = sorted(known)
            target = complex(np.interp(t, times, [known[time] for time in times]))
            root = self.arc(t)
            value = self.nearest(root.u, root.mu, target) if root and root.converged else None
            if value is None:
                raise _Lost
            known[t] = complex(value.real, abs(value.imag))
        return known[t]

    def _sample(self, t: float, near: _Sample) -> _Sample | None:
        if self.budget <= 0 or not (root := self.arc(t)) or not root.converged:
            return None
        self.budget -= 1
        return _Sample(t, self.spectrum(root.u, root.mu, near.spectrum))

    def _record(self, sample: _Sample, value: complex) -> None:
        spectrum, t = sample.spectrum, sample.t
        copies = spectrum.copies(value)
        sample.done.update(copies.tolist())
        if spectrum.oscillating[copies].all() and value.imag > SAME * abs(value):
            root, count = self.arc(t), max(len(copies), 1)
            self.found.append(Hopf(t, root, float(value.imag), count, spectrum, bool(root), (t, t)))

    def _give_up(self, crossings: list[_Crossing], left: _Sample, right: _Sample) -> None:
        for crossing in crossings:
            (value, start), growing = crossing.ends, crossing.growing
            copies = growing.spectrum.copies(value)
            if crossing.i == min(c.i for c in crossings if c.growing is growing and c.i in copies):
                share = value.real / (value.real - start.real)
                ends = (growing, crossing.other) if share < 0.5 else (crossing.other, growing)
                end = next((end for end in ends if self.arc(end.t)), ends[0])
                frequency = float((value + share * (start - value)).imag)
                root, interval = self.arc(end.t), (left.t, right.t)
                self.found.append(
                    Hopf(end.t, root, frequency, len(copies), end.spectrum, False, interval)
                )


def _compare(left: _Sample, right: _Sample) -> tuple[list[_Crossing], float]:
    """The complex values that change sides, and the length down to which doubt has a piece cut."""
    crossings, shortest = [], 1.0
    real: dict[_Sample, list[complex]] = {left: [], right: []}
    sides = {end: end.spectrum.sides for end in real}
    oscillating = {end: end.spectrum.oscillating for end in real}
    for end in real:
        sides[end][list(end.done)] = 0
    for pair in partners(left.spectrum, right.spectrum):
        listed = [(end, k) for end, k in zip((left, right), pair, strict=True) if k is not None]
        listed.sort(key=lambda item: -sides[item[0]][item[1]])
        values = [end.spectrum.values[k] for end, k in listed]
        side = [sides[end][k] for end, k in listed]
        turning = [oscillating[end][k] for end, k in listed]
        if any(turns and value.imag < 0 for turns, value in zip(turning, values, strict=True)):
            continue  # Its conjugate tells the same.
        if side in ([1, 1], [-1, -1]):
            if any(turning) and 2 * abs(sum(values).real) < abs(values[0] - values[1]):
                shortest = min(shortest, GLANCE)
        elif side[0] != 1:
            continue
        elif turning == [True, True]:
            crossings.append(_Crossing(*listed[0], *listed[1]))
        elif not any(turning):
            real[listed[0][0]] += values[:1]
        elif side != [1, 0]:
            shortest = SHORTEST
    # Two real values that cross together may have done so as a pair.
    for values in real.values():
        if any(abs(a - b) > SAME * abs(a) for a, b in combinations(values, 2)):
            shortest = SHORTEST
    return crossings, shortest
