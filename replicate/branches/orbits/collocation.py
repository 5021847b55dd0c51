"""Periodic functions of time as piecewise polynomials, by their values at Radau points.

Time is counted in periods. A function is an array over intervals, stages and components. The last
stage of an interval is its end, and so the start of the next. Collocation at these points is the
method Radau IIA, which takes stiff equations and a singular mass matrix.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np
from numpy.polynomial import Legendre, Polynomial, legendre

from replicate.arrays import Matrix, Vector

STAGES = 5
"""The degree of the polynomials. The error is of order 6 within an interval, and 9 at its ends."""

NODES: Vector = np.append(
    (Legendre.basis(STAGES, (0, 1)) - Legendre.basis(STAGES - 1, (0, 1))).roots()[:-1].real, 1.0
)
"""The stages, as shares of an interval."""


def lagrange(nodes: Vector, places: Vector, derivative: int = 0) -> Matrix:
    """The matrix from a polynomial's values at some nodes in [0, 1] to those at other places."""
    series = np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))
    series = legendre.legder(series, derivative, scl=2)
    return np.asarray(legendre.legvander(2 * places - 1, len(series) - 1) @ series)


KNOTS: Vector = np.append(0.0, NODES)
"""The start of an interval, and its stages."""
DIFFERENTIATION = lagrange(KNOTS, NODES, 1)[:, 1:]
"""From the stages' differences from the start to their slopes, on an interval of length one."""
SLOPE_AT_START = lagrange(KNOTS, KNOTS[:1], 1)[0, 1:]
QUADRATURE: Vector = np.linalg.inv(DIFFERENTIATION)[-1]

_DEFECT = Polynomial.fromroots(NODES)
ERROR_PER_JUMP = float(np.abs(_DEFECT.integ()(NODES) / _DEFECT(0.0)).max())
"""The slope's error has the shape of that polynomial, and shows as a jump at the start."""


def starts(values: Matrix) -> Matrix:
    """The value at the start of each interval."""
    return np.roll(values[:, -1], 1, axis=0)


def with_starts(values: Matrix) -> Matrix:
    """The values at the knots of each interval."""
    return np.concatenate([starts(values)[:, None], values], axis=1)


@dataclass(frozen=True, eq=False)
class TimeMesh:
    """Intervals that fill one period."""

    edges: Vector
    """They rise from 0 to 1."""

    @classmethod
    def uniform(cls, count: int) -> TimeMesh:
        return cls(np.linspace(0.0, 1.0, count + 1))

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def widths(self) -> Vector:
        return np.diff(self.edges)

    @cached_property
    def times(self) -> Matrix:
        """Of each stage."""
        return self.edges[:-1, None] + self.widths[:, None] * NODES

    @cached_property
    def weights(self) -> Matrix:
        """Of each stage, in the mean over a period."""
        return self.widths[:, None] * QUADRATURE

    def mean(self, values: Matrix) -> Vector:
        return np.asarray(self.weights.ravel() @ values.reshape(self.weights.size, -1))

    def slopes(self, values: Matrix) -> Matrix:
        """The derivative at each stage."""
        rises = values - starts(values)[:, None]
        return np.asarray(DIFFERENTIATION @ rises / self.widths[:, None, None])

    def errors(self, values: Matrix) -> Matrix:
        """An estimate of the largest error in each interval, from the jump of the slope."""
        rises = values - starts(values)[:, None]
        jumps = SLOPE_AT_START @ rises - self.widths[:, None] * starts(self.slopes(values))
        return np.asarray(ERROR_PER_JUMP * jumps)

    def at(self, values: Matrix, times: Vector) -> Matrix:
        """The function at any times in [0, 1]."""
        index = np.clip(np.searchsorted(self.edges, times) - 1, 0, len(self) - 1)
        basis = lagrange(KNOTS, (times - self.edges[index]) / self.widths[index])
        knots = with_starts(values)
        return np.asarray(sum(basis[:, [k]] * knots[index, k] for k in range(STAGES + 1)))

    def carried(self, values: Matrix, other: TimeMesh) -> Matrix:
        """The function on another mesh."""
        return self.at(values, other.times.ravel()).reshape(len(other), STAGES, -1)

    def divided(self, parts: Vector, count: int) -> TimeMesh:
        """A mesh of `count` intervals, of which each of these gets a share as its `parts` say."""
        total = np.append(0.0, np.cumsum(parts))
        return TimeMesh(np.interp(np.linspace(0.0, total[-1], count + 1), total, self.edges))

    def as_fine_as(self, other: TimeMesh, most: int) -> TimeMesh:
        """A mesh that is everywhere as fine as both, if `most` intervals allow."""
        if np.array_equal(self.edges, other.edges):
            return self
        common = TimeMesh(np.union1d(self.edges, other.edges))
        lefts = common.edges[:-1]
        own, others = (
            m.widths[np.searchsorted(m.edges, lefts, "right") - 1] for m in (self, other)
        )
        parts = common.widths / np.minimum(own, others)
        return common.divided(parts, min(ceil(parts.sum()), most))
