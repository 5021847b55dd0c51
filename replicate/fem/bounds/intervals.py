"""Interval arithmetic on expressions, at many quadrature points at once.

An end is NaN where nothing is known: the interval reaches a pole, leaves a function's domain, or
holds a kink or a jump that was not allowed. NaN passes on to everything that is computed from it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import reduce
from typing import Any

import numpy as np

from replicate.symbolic.expressions import SWITCHES

MONOTONE = {
    *("negative", "float64", "sqrt", "cbrt", "exp", "exp2", "expm1", "erf", "erfc", "expit"),
    *("log", "log2", "log10", "log1p", "sinh", "tanh"),
    *("arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"),
}
"""Each has an interval as its domain, and gives NaN outside it."""
COMPARISONS = ("greater", "less", "equal", "not_equal")
"""How the names of the switches start that jump where their two arguments are equal."""


class Allow(IntEnum):
    """What a function may have within an interval."""

    NOTHING = 0
    KINKS = 1
    JUMPS = 2


@dataclass(frozen=True, eq=False)
class IntervalArray:
    """The numbers from `low` to `high`, at each point."""

    low: Any
    high: Any

    @classmethod
    def around(cls, centre: Any, radius: Any) -> IntervalArray:
        return cls(centre - radius, centre + radius)

    @property
    def magnitude(self) -> Any:
        return np.maximum(np.abs(self.low), np.abs(self.high))

    @property
    def avoids_zero(self) -> Any:
        return (self.low > 0) | (self.high < 0)

    @property
    def keeps_sign(self) -> Any:
        """Whether all its numbers are positive, all negative or all zero."""
        return self.avoids_zero | (self.low == self.high)

    def only_where(self, is_valid: Any) -> IntervalArray:
        return IntervalArray(
            np.where(is_valid, self.low, np.nan), np.where(is_valid, self.high, np.nan)
        )


def apply_to_intervals(
    op: Any, arguments: list[Any], allow: Allow = Allow.NOTHING
) -> IntervalArray:
    """An interval that holds the values of a NumPy function. An argument may be plain numbers."""
    name = op.__name__
    if name == "multiply":
        return _multiply(*arguments)
    intervals = [_as_interval(argument) for argument in arguments]
    if name in MONOTONE:
        return _hull(op(intervals[0].low), op(intervals[0].high))
    if name in SMOOTH:
        return SMOOTH[name](*intervals)
    if name in ("absolute", "fabs"):
        return _absolute(intervals[0]).only_where(intervals[0].keeps_sign | (allow >= Allow.KINKS))
    if name in ("maximum", "minimum"):
        is_smooth = _subtract(*intervals).keeps_sign
        return _increasing(op, *intervals).only_where(is_smooth | (allow >= Allow.KINKS))
    if name.startswith(SWITCHES):
        return _switch(op, intervals, allow)
    return IntervalArray(np.nan, np.nan)


def _as_interval(item: Any) -> IntervalArray:
    return item if isinstance(item, IntervalArray) else IntervalArray(item, item)


def _hull(*values: Any) -> IntervalArray:
    return IntervalArray(reduce(np.minimum, values), reduce(np.maximum, values))


def _increasing(op: Any, a: IntervalArray, b: IntervalArray) -> IntervalArray:
    """For a function that grows with each of its two arguments."""
    return IntervalArray(op(a.low, b.low), op(a.high, b.high))


def _corners(op: Any, a: IntervalArray, b: IntervalArray) -> IntervalArray:
    """For a function that is monotone in each argument while the other is held."""
    return _hull(op(a.low, b.low), op(a.low, b.high), op(a.high, b.low), op(a.high, b.high))


def _subtract(a: IntervalArray, b: IntervalArray) -> IntervalArray:
    return IntervalArray(a.low - b.high, a.high - b.low)


def _multiply(a: Any, b: Any) -> IntervalArray:
    if a is b:
        return _even(np.square, a)
    if not isinstance(a, IntervalArray):
        return _hull(a * b.low, a * b.high)
    if not isinstance(b, IntervalArray):
        return _hull(a.low * b, a.high * b)
    return _corners(np.multiply, a, b)


def _divide(a: IntervalArray, b: IntervalArray) -> IntervalArray:
    return _corners(np.divide, a, b.only_where(b.avoids_zero))


def _absolute(a: IntervalArray) -> IntervalArray:
    nearest_to_zero = np.maximum(np.maximum(a.low, -a.high), 0.0)
    return IntervalArray(nearest_to_zero, a.magnitude)


def _even(op: Any, a: IntervalArray) -> IntervalArray:
    """For a function that grows with the magnitude of its argument."""
    size = _absolute(a)
    return IntervalArray(op(size.low), op(size.high))


def _power(base: IntervalArray, exponent: IntervalArray) -> IntervalArray:
    """A base that is not positive needs a fixed exponent, and a natural one if it holds zero."""
    is_fixed = exponent.low == exponent.high
    is_whole = is_fixed & (exponent.low == np.round(exponent.low))
    is_natural = is_whole & (exponent.low >= 0)
    is_smooth = (base.low > 0) | (is_whole & base.avoids_zero) | is_natural
    ends = _corners(np.power, base, exponent)
    low = np.where(base.avoids_zero, ends.low, np.minimum(ends.low, 0.0))
    is_known = ~np.isnan(base.low + exponent.low)  # NumPy takes 1 ** NaN and NaN ** 0 for one.
    return IntervalArray(low, ends.high).only_where(is_smooth & is_known)


def _meets(a: IntervalArray, place: float, period: float) -> Any:
    """Whether the interval holds `place` plus some whole number of periods."""
    return np.ceil((a.low - place) / period) <= np.floor((a.high - place) / period)


def _wave(op: Any, a: IntervalArray, crest: float) -> IntervalArray:
    ends = _hull(op(a.low), op(a.high))
    low = np.where(_meets(a, crest + np.pi, 2 * np.pi), -1.0, ends.low)
    high = np.where(_meets(a, crest, 2 * np.pi), 1.0, ends.high)
    return IntervalArray(low, high)


def _tan(a: IntervalArray) -> IntervalArray:
    return IntervalArray(np.tan(a.low), np.tan(a.high)).only_where(~_meets(a, np.pi / 2, np.pi))


def _arctan2(y: IntervalArray, x: IntervalArray) -> IntervalArray:
    """The angle jumps on the negative x axis. Off that, a box is seen between two corners."""
    return _corners(np.arctan2, y, x).only_where(y.avoids_zero | (x.low > 0))


def _where(condition: IntervalArray, a: IntervalArray, b: IntervalArray) -> IntervalArray:
    is_true = condition.avoids_zero
    chosen = IntervalArray(np.where(is_true, a.low, b.low), np.where(is_true, a.high, b.high))
    return chosen.only_where(condition.keeps_sign)


def _switch(op: Any, arguments: list[IntervalArray], allow: Allow) -> IntervalArray:
    """A switch is constant while certain signs are. It never exceeds one in magnitude."""
    if op.__name__.startswith(COMPARISONS):
        is_constant = _subtract(*arguments).keeps_sign
    else:
        is_constant = reduce(np.logical_and, [a.keeps_sign for a in arguments])
    size = 1.0
    if op is np.heaviside:  # At zero it takes the value of its second argument.
        is_constant = is_constant & (arguments[1].low == arguments[1].high)
        size = np.maximum(size, arguments[1].magnitude)
    value = op(*[a.low for a in arguments]).astype(float)
    result = IntervalArray(np.where(is_constant, value, -size), np.where(is_constant, value, size))
    return result.only_where(is_constant | (allow >= Allow.JUMPS))


SMOOTH: Mapping[str, Callable[..., IntervalArray]] = {
    "add": lambda a, b: _increasing(np.add, a, b),
    "logaddexp": lambda a, b: _increasing(np.logaddexp, a, b),
    "divide": _divide,
    "power": _power,
    "hypot": lambda a, b: _increasing(np.hypot, _absolute(a), _absolute(b)),
    "cosh": lambda a: _even(np.cosh, a),
    "sin": lambda a: _wave(np.sin, a, np.pi / 2),
    "cos": lambda a: _wave(np.cos, a, 0.0),
    "tan": _tan,
    "arctan2": _arctan2,
    "where": _where,
}
"""The other functions without a kink. Where a root or `hypot` has one, its slope has a pole."""
