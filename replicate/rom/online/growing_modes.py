"""How many modes grow at a reduced root, from the full problem's spectra at the training roots.

A basis of steady states need not hold the modes that grow, so the model's own Jacobian cannot tell.
But the count changes only at special points, and where a real eigenvalue changes its sign, so does
the model's determinant. A root therefore gets the count of the training roots around it that have
its sign, if these agree.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cache
from itertools import groupby

import numpy as np
from numpy.linalg import norm
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from replicate.arrays import Indices, Matrix, Variables, Vector
from replicate.branches.stability.growth import Spectrum, spectrum_at
from replicate.linalg.eigen.pairing import Sample, may_cross_and_return
from replicate.linalg.eigen.rightmost import DENSE
from replicate.problem.parameters import slice_through
from replicate.problem.ranges import Interval
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.models.many_roots import ENTRIES, Roots
from replicate.rom.online.equations import BoxEquations
from replicate.rom.online.landmarks import landmarks
from replicate.rom.online.trained import TrainedLine, TrainedModel

Counted = Callable[[Vector, Sequence[float], Interval], int | None]
"""The growing modes at some coefficients and a point, if they have been counted before. They are
`UNKNOWN` if the count changes on the root's branch within the interval."""

UNKNOWN = -1
CLEARER = 2.0
"""A root's count is clear if any other count is this many times as far away, and a gap more."""
SAMPLED = 3
"""Of a large problem, so many spectra are computed on each strand, and more where needed."""
UNKNOWNS = 500_000
"""No further line is examined once the strands so far have this many unknowns between them."""


@dataclass(frozen=True, eq=False)
class GrowingModes:
    """The training roots that were examined."""

    places: Matrix
    """Where each lies; see `_places`."""
    signs: Vector
    counts: Indices
    gaps: Vector
    """How far each is from the farther of its two neighbours on its branch."""

    def variables(self) -> Variables:
        """The arrays to store."""
        arrays = vars(self).items()
        return {f"examined_{name}": (("examined", "place")[: x.ndim], x) for name, x in arrays}

    @classmethod
    def from_variables(cls, variables: Variables) -> GrowingModes | None:
        """The inverse of `variables`, or None for a model that was stored without them."""
        if "examined_counts" not in variables:
            return None
        return cls(*(variables[f"examined_{field.name}"][1] for field in fields(cls)))

    def at(self, trained: TrainedModel, roots: Roots) -> Vector:
        """NaN where the count is not clear."""
        counts = np.full(len(roots), np.nan)
        for sign in (-1.0, 1.0):
            own = np.flatnonzero(self.signs == sign)
            asked = np.flatnonzero(roots.signs == sign)
            if len({*self.counts[own]}) == 1:
                counts[asked] = self.counts[own[0]]
            elif len(own):
                for part in np.array_split(asked, 1 + len(asked) * len(own) // ENTRIES):
                    counts[part] = self._of_nearest(_places(trained, roots[part]), own)
        return np.where(counts == UNKNOWN, np.nan, counts)

    def _of_nearest(self, places: Matrix, own: Indices) -> Indices:
        distances = cdist(places, self.places[own])
        nearest = own[distances.argmin(axis=1)]
        reach = CLEARER * distances.min(axis=1) + self.gaps[nearest]
        differs = self.counts[own] != self.counts[nearest, None]
        is_disputed = (differs & (distances <= reach[:, None])).any(axis=1)
        return np.where(is_disputed, UNKNOWN, self.counts[nearest])


def strands(trained: TrainedModel, unknowns: int) -> list[Roots]:
    """The training roots of each branch between two special points, on the lines to be examined."""
    found: list[Roots] = []
    for at, line in trained.lines.items():
        if len(found) * unknowns > UNKNOWNS:
            break
        for values, states in _strands_of(trained, line):
            found.append(Roots.at(np.arange(len(values)), trained.points(values, at), states))
    return found


def growing_modes(
    trained: TrainedModel,
    basis: Basis,
    examined: Sequence[Roots],
    known: Counted = lambda a, point, around: None,
) -> GrowingModes:
    """Examine some `strands` at full order, where their counts are not `known`."""
    nothing = Roots.at(np.zeros(0, int), trained.points([], trained.box.centre), trained.states[:0])
    roots = Roots.joined([nothing, *examined])
    counts: list[int] = []
    gaps: list[float] = []
    for strand in examined:
        steps = norm(np.diff(_places(trained, strand), axis=0), axis=1)
        counts += _counts_along(basis, strand, steps, known)
        gaps += np.maximum(np.append(0.0, steps), np.append(steps, 0.0)).tolist()
    signs = BoxEquations(trained).corrected(roots).signs
    return GrowingModes(_places(trained, roots), signs, np.array(counts, int), np.array(gaps))


def _places(trained: TrainedModel, roots: Roots) -> Matrix:
    """The shares of the parameters, and the state relative to its own size."""
    sizes = norm(roots.states, axis=1, keepdims=True) + trained.scale
    return np.hstack([trained.box.in_shares(roots.points), roots.states / sizes])


def _strands_of(trained: TrainedModel, line: TrainedLine) -> Iterator[tuple[list[float], Matrix]]:
    edges = [mark.mu for mark in landmarks(line, trained.box.interval, trained.scale)]

    def stretch(mu: float) -> tuple[int, int]:
        return int(np.searchsorted(edges, mu)), len(line.roots[mu])

    for (_, count), group in groupby(line.roots, stretch):
        values = list(group)
        states = [np.array([seed.u for seed in line.roots[mu]]) for mu in values]
        for k in range(1, len(values) if count else 0):
            _, order = linear_sum_assignment(cdist(states[k - 1], states[k], "sqeuclidean"))
            states[k] = states[k][order]
        for j in range(count):
            yield values, np.array([here[j] for here in states])


def _known_counts(strand: Roots, known: Counted) -> list[int | None]:
    """Each root is asked about with the interval between its two neighbours."""
    values = np.pad(strand.points[:, 0], 1, "edge").tolist()
    intervals = zip(values[:-2], values[2:], strict=True)
    return list(map(known, strand.states, strand.points.tolist(), intervals))


def _counts_along(basis: Basis, strand: Roots, steps: Vector, known: Counted) -> list[int]:
    """The count at each root, given the `steps` between them."""
    given = _known_counts(strand, known)
    arclengths = np.append(0.0, np.cumsum(steps))

    @cache
    def sample(k: int) -> Sample:
        if given[k] is not None:
            return Sample(arclengths[k], Spectrum.without_values(given[k]))
        point = strand.points[k].tolist()
        u = basis.state(strand.states[k])
        return Sample(arclengths[k], spectrum_at(slice_through(basis.problem, point), u, point[0]))

    last = len(strand) - 1
    is_worth_each = basis.problem.size <= DENSE and not sample(last // 2).spectrum.symmetric
    even = np.linspace(0, last, len(strand) if is_worth_each else SAMPLED).astype(int).tolist()
    counted = [k for k, count in enumerate(given) if count is not None]
    return _filled_in(sample, {*even, last, *counted})


def _filled_in(sample: Callable[[int], Sample], first: set[int]) -> list[int]:
    """The counts of a strand, from the `first` roots to be examined, which include both its ends.

    Only a Hopf point can change the count. Between two examined roots, further ones are examined
    if their counts differ, or if a pair of eigenvalues may cross and return there.
    """

    def count(k: int) -> int:
        unstable = sample(k).spectrum.unstable
        return UNKNOWN if unstable is None else unstable

    examined = sorted(first)
    counts: list[int] = []
    doubtful = set()
    place = 0
    while place + 1 < len(examined):
        start, end = examined[place : place + 2]
        may_hide = may_cross_and_return([sample(k) for k in examined], place)
        if end - start > 1 and (may_hide or count(start) != count(end)):
            examined.insert(place + 1, (start + end) // 2)
            continue
        counts += [count(start)] * (end - start)
        if may_hide:
            doubtful |= {start, end}
        place += 1
    counts.append(count(examined[-1]))
    return [UNKNOWN if k in doubtful else n for k, n in enumerate(counts)]
