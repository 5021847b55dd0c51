"""The search for Hopf points between two spectra on a curve.

Eigenvalues at the two ends are paired. A complex one that changes sides is followed alone to the
imaginary axis, and both remaining pieces are searched again. Where pairing is in doubt the piece
is halved.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq

from replicate.arrays import Vector
from replicate.branches.systems.interface import Solve
from replicate.linalg.eigen.pairing import SHORTEST, Change, Eigenvalue, Sample, compare_spectra
from replicate.linalg.eigen.spectrum import SAME, Spectrum

RootAlongArc = Callable[[float], Solve | None]

ACCURACY = 1e-10
"""Of t, as a fraction of the piece of curve."""
NOISE = 0.1
"""Within this fraction of its error, which is a bound, the sign of a real part says nothing."""
ITERATIONS = 12
"""Of Brent's method. It needs about five on a smooth piece, and after these the piece is cut."""
ASIDE = 1e-3
"""The fraction of a piece after which a pair that crosses at its end must have left the axis."""
SPARE_SPECTRA = 40
"""The search ends after this many spectra."""
SPECTRA_PER_MODE = 4
"""Each growing mode allows it so many more."""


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


class _Lost(Exception):
    """The root or the eigenvalue could not be found at some t."""


class HopfSearch:
    """The search on one arc. `nearest` gives the eigenvalue at (u, mu) nearest to a target."""

    def __init__(
        self,
        arc: RootAlongArc,
        spectrum: Callable[[Vector, float, Spectrum], Spectrum],
        nearest: Callable[[Vector, float, complex], complex | None],
    ) -> None:
        self.arc = cache(arc)
        self.spectrum = spectrum
        self.nearest = nearest
        self.found: list[Hopf] = []
        self.budget = SPARE_SPECTRA

    def run(self, before: Spectrum, after: Spectrum) -> list[Hopf]:
        self.budget += SPECTRA_PER_MODE * max(before.unstable or 0, after.unstable or 0)
        pieces = [(Sample(0.0, before), Sample(1.0, after))]
        while pieces:
            left, right = pieces.pop()
            middle = self._examine(left, right)
            if middle:
                pieces += [(middle, right), (left, middle)]
        return sorted(self.found, key=lambda hopf: (hopf.t, hopf.frequency))

    def _examine(self, left: Sample, right: Sample) -> Sample | None:
        """Deal with a piece, or return a sample at which to cut it."""
        changes, shortest = compare_spectra(left, right)
        lost: list[Change] = []
        doubtful: list[Change] = []
        for mode, other in changes:
            if other and other.done:  # A copy of one that has just been located.
                continue
            if not (other and mode.oscillates and other.oscillates):
                doubtful.append((mode, other))
                continue
            try:
                cut = self._locate(mode, other)
                if cut:
                    return cut
            except _Lost:
                cut = None if lost else self._halve(left, right, SHORTEST)
                if cut:
                    return cut
                lost.append((mode, other))
            if other.side == 0 and not other.done:
                shortest = SHORTEST
        cut = self._halve(left, right, SHORTEST if doubtful else shortest)
        if cut:
            return cut
        if right.t - left.t > SHORTEST and _settled(left, right):
            lost += [change for change in doubtful if _probably_a_pair(*change)]
        self._give_up(lost, left, right)
        return None

    def _halve(self, left: Sample, right: Sample, shortest: float) -> Sample | None:
        """A sample near the middle of a piece that is longer than `shortest`, if there is any."""
        if right.t - left.t > shortest and _settled(left, right):
            for fraction in (1 / 2, 1 / 4, 3 / 4):
                middle = self._sample(left.t + fraction * (right.t - left.t), left)
                if middle:
                    return middle
        return None

    def _locate(self, mode: Eigenvalue, other: Eigenvalue) -> Sample | None:
        """Record a crossing, and return its sample unless that is an end of the piece."""
        start = other.sample
        move = abs(mode.value - other.value)
        known = {mode.sample.t: mode.value, start.t: other.value}
        if self.budget <= 0:
            raise _Lost
        side = 1 if mode.sample.t > start.t else -1
        if other.side == 0:
            # It crosses right here, or further on, or it is another mode that is always neutral.
            growth = self._follow(known, start.t + ASIDE * (mode.sample.t - start.t)).real
            if growth > other.error:
                self._record(start, known[start.t], move, side)
            if growth > -other.error:
                return None
            del known[start.t]

        def distance(t: float) -> float:
            real = self._follow(known, t).real
            return real if abs(real) > NOISE * min(mode.error, other.error) else 0.0

        t = brentq(distance, min(known), max(known), xtol=ACCURACY, maxiter=ITERATIONS, disp=False)
        # A jump from one eigenvalue to another also ends Brent's method.
        on_axis = abs(known[t].real) <= SAME * move + other.error
        sample = self._sample(t, start) if on_axis else None
        if not sample:
            raise _Lost
        self._record(sample, known[t], move, side)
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

    def _sample(self, t: float, near: Sample) -> Sample | None:
        root = self.arc(t) if self.budget > 0 else None
        if not (root and root.converged):
            return None
        self.budget -= 1
        return Sample(t, self.spectrum(root.u, root.mu, near.spectrum))

    def _record(self, sample: Sample, value: complex, move: float, side: int) -> None:
        spectrum = sample.spectrum
        t = sample.t
        copies = spectrum.copies(value)
        sample.done |= dict.fromkeys(copies.tolist(), side)
        if spectrum.oscillating[copies].all() and value.imag > SAME * move:
            root = self.arc(t)
            count = max(len(copies), 1)
            self.found.append(Hopf(t, root, value.imag, count, spectrum, bool(root), (t, t)))

    def _give_up(self, changes: list[Change], left: Sample, right: Sample) -> None:
        while changes:
            mode, other = changes[0]
            same = [Eigenvalue(mode.sample, index) for index in mode.copies]
            changes = [change for change in changes if change[0] not in same]
            nearer = other if other and -other.value.real < mode.value.real else mode
            ends = (left, right) if nearer.sample is left else (right, left)
            end = next((end for end in ends if self.arc(end.t)), ends[0])
            root = self.arc(end.t)
            interval = (left.t, right.t)
            frequency = abs(nearer.value.imag)
            count = len(nearer.copies)
            self.found.append(Hopf(end.t, root, frequency, count, end.spectrum, False, interval))


def _settled(*samples: Sample) -> bool:
    return all(sample.spectrum.unstable is not None for sample in samples)


def _probably_a_pair(mode: Eigenvalue, other: Eigenvalue | None) -> bool:
    """Whether a mode is complex at the end where it is nearer to the axis."""
    return (other if other and -other.value.real < mode.value.real else mode).oscillates
