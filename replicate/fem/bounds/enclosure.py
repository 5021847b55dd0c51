"""Bounds on the magnitudes of expressions, at each quadrature point, along a curve of states."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.fem.bounds.discs import Disc, apply_to_discs
from replicate.fem.bounds.embedding import Embedding
from replicate.fem.bounds.intervals import Allow, IntervalArray, apply_to_intervals
from replicate.problem.bounds import Curve
from replicate.symbolic.expressions import Node, ordered

POINTS_AT_ONCE = 4096
"""Every intermediate result is kept for so many points, which limits the memory."""

Magnitudes = Mapping[Node, Vector]
Stream = Iterator[tuple[slice, Magnitudes]]
"""Some points at a time, and a bound there on each expression. It is infinite if none is known."""


class Enclosure:
    """Some expressions in the trial fields of one quadrature rule and in the parameters."""

    def __init__(
        self, expressions: Sequence[Node], embedding: Embedding, parameters: Sequence[Node]
    ) -> None:
        self._expressions = expressions
        self._embedding = embedding
        self._parameters = parameters
        self._nodes = ordered(expressions)
        used = set(self._nodes)
        self._inputs = {
            c: symbol for c, symbol in embedding.quadrature.trial.items() if symbol in used
        }

    def in_tube(self, curve: Curve, radius: float, allow: Allow = Allow.NOTHING) -> Stream:
        """For real s, and all states within `radius` of the curve.

        A point at which no unknown moves the fields adds nothing to a derivative, and gets zero.
        """
        ranges = self._ranges(curve, 1.0)
        is_moved = np.zeros(len(self._embedding.weights), dtype=bool)
        for component, symbol in self._inputs.items():
            centre, spread = ranges[symbol]
            largest = self._embedding.pointwise(component)
            ranges[symbol] = centre, spread + radius * largest
            is_moved |= largest != 0
        if not self._inputs:
            is_moved[:] = True
        apply = partial(apply_to_intervals, allow=allow)
        for points, magnitudes in self._stream(ranges, IntervalArray.around, apply):
            yield points, {f: np.where(is_moved[points], m, 0.0) for f, m in magnitudes.items()}

    def on_ellipse(self, curve: Curve, rho: float) -> Stream:
        """On the curve itself, for s in a Bernstein ellipse."""
        return self._stream(self._ranges(curve, rho), Disc, apply_to_discs)

    def _ranges(self, curve: Curve, rho: float) -> dict[Node, tuple[Any, Any]]:
        """The centre of each symbol, and how far from that it gets on the ellipse."""
        ranges = {}
        for symbol, coefficients in zip(self._parameters, curve.parameters.T, strict=True):
            ranges[symbol] = coefficients[0], _spread(coefficients, rho)
        for component, symbol in self._inputs.items():
            matrix, offset = self._embedding.sampler(component)
            coefficients = (matrix @ curve.states.T).T
            ranges[symbol] = coefficients[0] + offset, _spread(coefficients, rho)
        return ranges

    def _stream(
        self,
        ranges: Mapping[Node, tuple[Any, Any]],
        enclosing: Callable[[Any, Any], Any],
        apply: Callable[[Any, list[Any]], Any],
    ) -> Stream:
        weights = self._embedding.weights
        for start in range(0, len(weights), POINTS_AT_ONCE):
            points = slice(start, start + POINTS_AT_ONCE)
            values = {}
            for symbol, (centre, spread) in ranges.items():
                if np.ndim(centre):
                    values[symbol] = enclosing(centre[points], spread[points])
                elif spread:
                    values[symbol] = enclosing(centre, spread)
                else:  # A parameter that is held stays a number, to which any function applies.
                    values[symbol] = centre
            with np.errstate(all="ignore"):
                self._evaluate(values, points, apply)
            shape = weights[points].shape
            yield (
                points,
                {f: np.broadcast_to(_magnitude(values[f]), shape) for f in self._expressions},
            )

    def _evaluate(
        self, values: dict[Node, Any], points: slice, apply: Callable[[Any, list[Any]], Any]
    ) -> None:
        """Add every node to the `values` of the symbols."""
        for f in self._nodes:
            arguments = [values[argument] for argument in f.args]
            if any(isinstance(argument, IntervalArray | Disc) for argument in arguments):
                values[f] = apply(f.op, arguments)
            elif arguments:
                values[f] = f.op(*arguments)
            elif f.value is not None:
                values[f] = f.value[points] if np.ndim(f.value) else f.value


def _spread(coefficients: Matrix, rho: float) -> Any:
    """A bound on the terms after the first, from |T_j| ≤ (rho^j + rho^-j) / 2 on the ellipse."""
    powers = rho ** np.arange(1.0, len(coefficients))
    return (powers + 1 / powers) / 2 @ np.abs(coefficients[1:])


def _magnitude(value: Any) -> Any:
    magnitude = value.magnitude if isinstance(value, IntervalArray | Disc) else np.abs(value)
    return np.where(np.isnan(magnitude), np.inf, magnitude)
