"""The ranges of a problem's parameters."""

from __future__ import annotations

from dataclasses import dataclass
from math import log
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.random import Generator

from replicate.arrays import Vector
from replicate.rounding import round_mu

P = TypeVar("P")
Interval = tuple[float, float]

AnyProblem: TypeAlias = Any
"""A `Problem`, in the modules that `Problem` itself is built on."""

LOGARITHMIC_RATIO = 5
"""A range whose ends are in this ratio, or a larger, is measured by its logarithm. An even step
would then be over five times as coarse at its small end as at its large one."""
GOLDEN_SECTION = (0.382, 0.618)
"""Two shares that add up to one. A term may vanish by accident at a round value, but not there."""


class Restriction:
    """A problem that is another one with some of its parameters held."""

    original: AnyProblem


class Restatement:
    """A problem that is a user's with other equations. It changes when that one does."""

    original: AnyProblem


def whole(problem: P) -> P:
    """The problem that this one is a slice of, or else itself."""
    return cast(P, problem.original) if isinstance(problem, Restriction) else problem


def ranges(problem: AnyProblem) -> dict[str, Interval]:
    """The range of each parameter, in their declared order.

    `parameter_range` comes first: a problem that has it may use the name `parameters` otherwise.
    """
    if hasattr(problem, "parameter_range"):
        return {"mu": problem.parameter_range}
    return dict(problem.parameters)


def random_point(problem: AnyProblem, random: Generator) -> list[float]:
    """A value of each parameter, drawn evenly from its range. Stored hashes depend on these."""
    return [low + (high - low) * random.random() for low, high in ranges(problem).values()]


@dataclass(frozen=True)
class Axis:
    """The range of one parameter. A share runs from 0 at its low end to 1 at its high end."""

    low: float
    high: float

    @property
    def logarithmic(self) -> bool:
        small, large = sorted((abs(self.low), abs(self.high)))
        return self.low * self.high > 0 and large >= LOGARITHMIC_RATIO * small

    def value(self, share: float) -> float:
        if share == 1:
            return self.high
        if self.logarithmic:
            return float(self.low * (self.high / self.low) ** share)
        return float(self.low + share * (self.high - self.low))

    def share(self, value: float) -> float:
        """The inverse of `value`. A logarithmic axis goes on linearly below its small end."""
        if not self.logarithmic:
            return (value - self.low) / (self.high - self.low)
        small = min(self.low, self.high, key=abs)
        ratio = value / small
        from_small = log(ratio) if ratio >= 1 else ratio - 1
        return (from_small + log(small / self.low)) / log(self.high / self.low)

    def shares(self, values: Vector) -> Vector:
        """`share` of many values."""
        if not self.logarithmic:
            return (values - self.low) / (self.high - self.low)
        small = min(self.low, self.high, key=abs)
        ratios = values / small
        from_small = np.log(np.maximum(ratios, 1.0)) + np.minimum(ratios - 1, 0.0)
        return np.asarray((from_small + log(small / self.low)) / log(self.high / self.low))

    def at_shares(self, shares: Vector) -> Vector:
        """`value` of many shares."""
        if self.logarithmic:
            return np.asarray(self.low * (self.high / self.low) ** shares)
        return self.low + shares * (self.high - self.low)

    def extents(self, values: Vector) -> Vector:
        """The derivative of the value by its share."""
        if not self.logarithmic:
            return np.full(len(values), self.high - self.low)
        small = min(self.low, self.high, key=abs)
        return np.asarray(small * np.maximum(values / small, 1.0) * log(self.high / self.low))

    def values(self, count: int) -> tuple[float, ...]:
        """Both ends and values at even shares between, with the digits that the store keeps."""
        return tuple(round_mu(self.value(k / (count - 1))) for k in range(count))
