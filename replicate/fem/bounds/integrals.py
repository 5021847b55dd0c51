"""From bounds at each quadrature point to the norms of integrals and of their derivatives.

Three steps recur. Cauchy and Schwarz bound a sum over the points by two L2 norms, `mean_square`
bounds each of those by the problem's norm, and a third factor is bounded at each point by
`pointwise`. Components are taken a part at a time, such as all entries of a field's gradient.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, reduce
from math import inf, prod, sqrt
from typing import Any

import numpy as np

from replicate.arrays import Vector
from replicate.fem.bounds.embedding import Embedding, Part, part_of
from replicate.fem.bounds.enclosure import Enclosure, Magnitudes, Stream
from replicate.fem.bounds.intervals import Allow
from replicate.fem.quadrature import Component
from replicate.problem.bounds import Curve
from replicate.symbolic.expressions import ZERO, Node, gradient

Terms = dict[tuple[Component, ...], Node]
"""A multilinear form: the integral of a sum of coefficients, each times some components."""


class IntegralBounds:
    """Bounds on the integral of Σ fluxes[c] * (test component c), as a functional."""

    def __init__(
        self, fluxes: Mapping[Component, Node], embedding: Embedding, parameters: Sequence[Node]
    ) -> None:
        self._embedding = embedding
        self._parameters = parameters
        self._fluxes: Terms = {(test,): flux for test, flux in fluxes.items() if flux is not ZERO}
        self._slopes = _differentiated(self._fluxes, embedding)

    def lipschitz(self, curve: Curve, radius: float) -> float:
        """A bound on the second derivative within `radius` of the curve.

        The fluxes and their slopes are enclosed too, since a kink need not show in the second
        derivative: that of |u| is zero on both sides.
        """
        embedding = self._embedding
        blocks = _by_parts(self._curvatures)
        peaks = {parts: np.zeros(3) for parts in blocks}
        for points, magnitudes in self._to_second_order.in_tube(curve, radius):
            if not _are_finite(magnitudes):
                return inf
            for parts, terms in blocks.items():
                found = [_peak(terms, magnitudes, k, embedding, points) for k in range(3)]
                peaks[parts] = np.maximum(peaks[parts], found)
        constant = 0.0
        for parts, peak in peaks.items():
            norms = [embedding.mean_square(part) for part in parts]
            constant += min(peak[k] * prod(norms[:k] + norms[k + 1 :]) for k in range(3))
        return float(constant)

    def on_ellipse(self, curve: Curve, rho: float) -> tuple[float, float]:
        """Bounds on the functional and on its derivative, for s in a Bernstein ellipse."""
        embedding = self._embedding
        stream = list(self._to_first_order.on_ellipse(curve, rho))
        if not all(_are_finite(magnitudes) for _, magnitudes in stream):
            return inf, inf
        jacobian = 0.0
        for parts, terms in _by_parts(self._slopes).items():
            peak = 0.0
            for _, magnitudes in stream:
                entries = {pair: magnitudes[slope] for pair, slope in terms.items()}
                peak = max(peak, _spectral_norms(entries).max())
            jacobian += peak * prod(embedding.mean_square(part) for part in parts)
        return _dual_norm(self._fluxes, iter(stream), embedding), float(jacobian)

    @cached_property
    def _curvatures(self) -> Terms:
        """Second derivatives are symmetric, so each pair of them shares one expression."""
        terms = _differentiated(self._slopes, self._embedding)
        return {
            (test, j, k): terms.get((test, min(j, k), max(j, k)), curvature)
            for (test, j, k), curvature in terms.items()
        }

    @cached_property
    def _to_first_order(self) -> Enclosure:
        expressions = [*self._fluxes.values(), *self._slopes.values()]
        return Enclosure(expressions, self._embedding, self._parameters)

    @cached_property
    def _to_second_order(self) -> Enclosure:
        expressions = [*self._fluxes.values(), *self._slopes.values(), *self._curvatures.values()]
        return Enclosure(expressions, self._embedding, self._parameters)


def functional_slope(
    integrand: Node, embedding: Embedding, parameters: Sequence[Node], curve: Curve, radius: float
) -> float:
    """A Lipschitz constant of the integral of an expression, within `radius` of the curve.

    The expression may have kinks, where its slopes jump. It must not jump itself.
    """
    values = Enclosure([integrand], embedding, parameters).in_tube(curve, radius, Allow.KINKS)
    if not all(_are_finite(magnitudes) for _, magnitudes in values):
        return inf
    slopes = _differentiated({(): integrand}, embedding)
    enclosure = Enclosure([integrand, *slopes.values()], embedding, parameters)
    return _dual_norm(slopes, enclosure.in_tube(curve, radius, Allow.JUMPS), embedding)


def functional_on_ellipse(
    integrand: Node, embedding: Embedding, parameters: Sequence[Node], curve: Curve, rho: float
) -> float:
    """A bound on the integral of an expression along the curve, for s in a Bernstein ellipse."""
    stream = Enclosure([integrand], embedding, parameters).on_ellipse(curve, rho)
    return float(sum(embedding.weights[points] @ sizes[integrand] for points, sizes in stream))


def _differentiated(terms: Terms, embedding: Embedding) -> Terms:
    """The derivative, which has one trial component more in each term."""
    result: Terms = {}
    for components, coefficient in terms.items():
        for component, slope in gradient(coefficient, embedding.quadrature.trial).items():
            if slope is not ZERO:
                result[*components, component] = slope
    return result


def _by_parts(terms: Terms) -> dict[tuple[Part, ...], Terms]:
    blocks: dict[tuple[Part, ...], Terms] = defaultdict(dict)
    for components, coefficient in terms.items():
        blocks[tuple(map(part_of, components))][components] = coefficient
    return blocks


def _are_finite(magnitudes: Magnitudes) -> bool:
    return all(np.isfinite(magnitude).all() for magnitude in magnitudes.values())


def _dual_norm(terms: Terms, stream: Stream, embedding: Embedding) -> float:
    """A bound on a linear form."""
    squares: dict[Part, float] = defaultdict(float)
    for points, magnitudes in stream:
        if not _are_finite(magnitudes):
            return inf
        for (component,), coefficient in terms.items():
            squares[part_of(component)] += embedding.weights[points] @ magnitudes[coefficient] ** 2
    return sum(sqrt(square) * embedding.mean_square(part) for part, square in squares.items())


def _peak(
    terms: Terms, magnitudes: Magnitudes, factor: int, embedding: Embedding, points: slice
) -> float:
    """The largest norm of the matrices that a trilinear form leaves when one factor is bounded."""
    entries: dict[tuple[Component, ...], Any] = defaultdict(float)
    for components, coefficient in terms.items():
        others = components[:factor] + components[factor + 1 :]
        entries[others] += magnitudes[coefficient] * embedding.pointwise(components[factor])[points]
    return float(_spectral_norms(entries).max())


def _spectral_norms(entries: Mapping[tuple[Component, ...], Vector]) -> Vector:
    """At each point, a bound on the norm of any matrix whose entries are at most these.

    It is the smaller of Frobenius's norm and Schur's bound, from the sums of rows and of columns.
    """
    row_sums: dict[Component, Any] = defaultdict(float)
    column_sums: dict[Component, Any] = defaultdict(float)
    for (row, column), entry in entries.items():
        row_sums[row] += entry
        column_sums[column] += entry
    schur = _largest(row_sums.values()) * _largest(column_sums.values())
    frobenius = sum(entry**2 for entry in entries.values())
    return np.asarray(np.sqrt(np.minimum(schur, frobenius)))


def _largest(arrays: Iterable[Vector]) -> Any:
    return reduce(np.maximum, arrays)
