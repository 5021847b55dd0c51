"""Arithmetic on discs in the complex plane, which bounds analytic functions.

Each disc has a real centre. It stands for a function of s that is analytic on some region, is real
for real s, and takes its values in the disc. The radius is NaN where that cannot be shown.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from replicate.fem.bounds.intervals import IntervalArray, apply_to_intervals
from replicate.symbolic.expressions import SLOPES, SWITCHES

BY_SLOPE = {
    *("log", "log2", "log10", "log1p", "expm1", "erf", "erfc"),
    *("arcsin", "arccos", "arctan", "arctan2", "arcsinh", "arccosh", "arctanh"),
}
"""The functions whose derivatives in `SLOPES` are written without the function itself."""


@dataclass(frozen=True, eq=False)
class Disc:
    """The complex numbers within `radius` of `centre`, at each point."""

    centre: Any
    radius: Any

    @property
    def magnitude(self) -> Any:
        return np.abs(self.centre) + self.radius

    @property
    def real_part(self) -> IntervalArray:
        return IntervalArray.around(self.centre, self.radius)

    def only_where(self, is_valid: Any) -> Disc:
        return Disc(self.centre, np.where(is_valid, self.radius, np.nan))

    def __add__(self, other: Any) -> Disc:
        other = _as_disc(other)
        return Disc(self.centre + other.centre, self.radius + other.radius)

    def __neg__(self) -> Disc:
        return Disc(-self.centre, self.radius)

    def __sub__(self, other: Any) -> Disc:
        return self + -_as_disc(other)

    def __rsub__(self, other: Any) -> Disc:
        return -self + _as_disc(other)

    def __mul__(self, other: Any) -> Disc:
        other = _as_disc(other)
        radius = self.magnitude * other.radius + self.radius * np.abs(other.centre)
        return Disc(self.centre * other.centre, radius)

    def __truediv__(self, other: Any) -> Disc:
        return self * _reciprocal(_as_disc(other))

    def __rtruediv__(self, other: Any) -> Disc:
        return _reciprocal(self) * _as_disc(other)

    __radd__ = __add__
    __rmul__ = __mul__

    def exp(self) -> Disc:
        value = np.exp(self.centre)
        return Disc(value, value * np.expm1(self.radius))

    def sqrt(self) -> Disc:
        value = np.sqrt(self.centre)
        radius = self.radius / (value + np.sqrt(self.centre - self.radius))
        return Disc(value, radius).only_where(self.centre > self.radius)


def apply_to_discs(op: Any, arguments: list[Any]) -> Disc:
    """A disc that holds the analytic continuation of a NumPy function."""
    name = op.__name__
    discs = [_as_disc(argument) for argument in arguments]
    if name in ANALYTIC:
        return ANALYTIC[name](*discs)
    if name in BY_SLOPE:
        return _by_slope(op, *discs)
    if name.startswith(SWITCHES):
        return _switch(op, *discs)
    return Disc(np.nan, np.nan)


def _as_disc(item: Any) -> Disc:
    return item if isinstance(item, Disc) else Disc(item, np.float64(0.0))


def _reciprocal(a: Disc) -> Disc:
    """The image of a disc that avoids zero is exactly a disc."""
    denominator = (a.centre - a.radius) * (a.centre + a.radius)
    return Disc(a.centre / denominator, a.radius / denominator).only_where(denominator > 0)


def _by_slope(op: Any, *arguments: Disc) -> Disc:
    """A function is analytic on discs where its derivatives are, and these bound its change."""
    slopes = SLOPES[op.__name__](None, *arguments)
    changes = [slope.magnitude * a.radius for slope, a in zip(slopes, arguments, strict=True)]
    on_real_line = apply_to_intervals(op, [a.real_part for a in arguments])
    disc = Disc(op(*[a.centre for a in arguments]), sum(changes))
    return disc.only_where(np.isfinite(on_real_line.magnitude))


def _by_addition_theorem(value: Any, slope: Any, radius: Any) -> Disc:
    """For sin, cos, sinh and cosh, whose derivatives repeat the first two up to their signs."""
    return Disc(value, np.abs(value) * (np.cosh(radius) - 1) + np.abs(slope) * np.sinh(radius))


def _sin(a: Disc) -> Disc:
    return _by_addition_theorem(np.sin(a.centre), np.cos(a.centre), a.radius)


def _cos(a: Disc) -> Disc:
    return _by_addition_theorem(np.cos(a.centre), np.sin(a.centre), a.radius)


def _sinh(a: Disc) -> Disc:
    return _by_addition_theorem(np.sinh(a.centre), np.cosh(a.centre), a.radius)


def _cosh(a: Disc) -> Disc:
    return _by_addition_theorem(np.cosh(a.centre), np.sinh(a.centre), a.radius)


def _tanh(a: Disc) -> Disc:
    """The exponential is taken on the side where it is small, so that it cannot overflow."""
    sign = np.where(a.centre < 0, -1.0, 1.0)
    return (2 / (1 + (a * sign * -2).exp()) - 1) * sign


def _log(a: Disc) -> Disc:
    return _by_slope(np.log, a)


def _cbrt(a: Disc) -> Disc:
    sign = _switch(np.sign, a)
    return sign * (_log(sign * a) / 3).exp()


def _power(base: Disc, exponent: Disc) -> Disc:
    """A natural exponent allows any base, another whole one any but zero, and others a positive."""
    n = exponent.centre
    is_whole = (exponent.radius == 0) & (n == np.round(n))
    size = np.abs(base.centre)
    farthest = np.where(n >= 0, size + base.radius, size - base.radius)
    whole = Disc(base.centre**n, farthest**n - size**n).only_where((farthest > 0) | (n >= 0))
    whole = whole.only_where(~np.isnan(farthest))
    return _chosen(is_whole, whole, (exponent * _log(base)).exp())


def _switch(op: Any, *arguments: Disc) -> Disc:
    """A switch that is constant for real s is continued as that constant."""
    constant = apply_to_intervals(op, [a.real_part for a in arguments])
    return Disc(constant.low, constant.high - constant.low)


def _chosen(is_first: Any, a: Disc, b: Disc) -> Disc:
    return Disc(np.where(is_first, a.centre, b.centre), np.where(is_first, a.radius, b.radius))


def _where(condition: Disc, a: Disc, b: Disc) -> Disc:
    real = condition.real_part
    return _chosen(real.avoids_zero, a, b).only_where(real.keeps_sign)


ANALYTIC: Mapping[str, Callable[..., Disc]] = {
    "float64": lambda a: a,
    "add": Disc.__add__,
    "negative": Disc.__neg__,
    "multiply": Disc.__mul__,
    "divide": Disc.__truediv__,
    "power": _power,
    "sqrt": Disc.sqrt,
    "cbrt": _cbrt,
    "hypot": lambda a, b: (a * a + b * b).sqrt(),
    "exp": Disc.exp,
    "exp2": lambda a: (a * np.log(2)).exp(),
    "logaddexp": lambda a, b: a + _log(1 + (b - a).exp()),
    "expit": lambda a: (1 + _tanh(a / 2)) / 2,
    "sin": _sin,
    "cos": _cos,
    "tan": lambda a: _sin(a) / _cos(a),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "absolute": lambda a: _switch(np.sign, a) * a,
    "fabs": lambda a: _switch(np.sign, a) * a,
    "maximum": lambda a, b: _where(_switch(np.greater, a, b), a, b),
    "minimum": lambda a, b: _where(_switch(np.less, a, b), a, b),
    "where": _where,
}
"""A function with a kink is continued from the smooth piece that holds its real values."""
