"""Polynomials on [-1, 1] with values of any shape. Their Chebyshev coefficients run down axis 0."""

from __future__ import annotations

from functools import cache
from math import cos, log, pi
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from replicate.arrays import EPSILON, Matrix, Vector


def nodes(degree: int) -> Vector:
    """The extrema of T_degree, from -1 to 1. The degree is at least 1."""
    return np.sin(pi / 2 * np.arange(-degree, degree + 1, 2) / degree)


@cache
def transform(degree: int) -> Matrix:
    """The matrix from values at the nodes to coefficients. Its columns are Lagrange's basis."""
    halved = np.r_[0.5, np.ones(degree - 1), 0.5]
    return np.asarray(2 / degree * halved[:, None] * chebvander(nodes(degree), degree).T * halved)


def interpolant(values: Matrix) -> Matrix:
    """The coefficients of the polynomial with these values at the nodes."""
    return np.tensordot(transform(len(values) - 1), values, 1)


def evaluate(coefficients: Matrix, s: float | Vector) -> Matrix:
    """The value at s, or a row of values for each s."""
    # NumPy's `chebvander` makes an array of a single s, which takes ten times as long.
    terms: list[Any] = [s**0, s]
    while len(terms) < len(coefficients):
        terms.append(2 * s * terms[-1] - terms[-2])
    return np.tensordot(np.array(terms[: len(coefficients)], float).T, coefficients, 1)


def lagrange(degree: int, s: Vector) -> Matrix:
    """Lagrange's basis of the nodes, with a row for each s."""
    return evaluate(transform(degree), s)


def overshoot(degree: int, cells: int) -> float:
    """A polynomial's norm is at most this times its largest at `nodes(cells)`, for degree ≤ cells.

    The first bound is on Lebesgue's constant. Both are Ehlich and Zeller's.
    """
    lebesgue = 1 + 2 / pi * log(cells)
    return min(lebesgue, 1 / cos(pi / 2 * degree / cells)) if degree < cells else lebesgue


def restricted(coefficients: Matrix, start: float, end: float) -> Matrix:
    """The same polynomial on [start, end], stretched to [-1, 1]."""
    degree = len(coefficients) - 1
    points = (start + end) / 2 + (end - start) / 2 * nodes(degree)
    change = np.triu(transform(degree) @ chebvander(points, degree))
    return np.tensordot(change, coefficients, 1)


def squared_norm(coefficients: Matrix, weighted: Matrix) -> Vector:
    """The polynomial v(s) · X v(s), from the coefficients of v and of X v.

    It follows from 2 T_i T_j = T_(i+j) + T_|i-j|. The constant term is raised to cover round-off.
    """
    gram = coefficients @ weighted.T
    i, j = np.indices(gram.shape).reshape(2, -1)
    square = np.bincount(np.r_[i + j, abs(i - j)], np.tile(gram.ravel(), 2)) / 2
    square[0] += len(square) * EPSILON * np.abs(gram).sum()
    return square


def supremum(coefficients: Vector) -> float:
    """A bound on the magnitude of a scalar polynomial, since |T_j| ≤ 1."""
    return float(np.abs(coefficients).sum())


def infimum(coefficients: Vector) -> float:
    """A lower bound on the magnitude of a scalar polynomial. It may be negative."""
    return float(abs(coefficients[0])) - supremum(coefficients[1:])
