"""Nested orthonormal bases, with a separate space for each field."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from replicate.arrays import Indices, Matrix, Vector
from replicate.branches.systems.workspace import workspace
from replicate.branches.units import solution_scale
from replicate.linalg.inner_product import gram_schmidt, norm_in
from replicate.problem.base import Problem

NOISE = 1e-11
"""A part of a snapshot this small, relative to it, is the nonlinear solver's error."""


class Basis:
    """Rows that are orthonormal in the problem's product. Each lies within one field.

    A basis *function*, which the paper counts with N, brings up to one row for each field and
    their supremizers. The first n functions are the first `dimensions[n]` rows.
    """

    def __init__(self, problem: Problem, vectors: Matrix | None = None) -> None:
        self.problem = problem
        self.vectors = np.empty((0, problem.size)) if vectors is None else vectors
        self.dimensions = [0]

    @property
    def size(self) -> int:
        """The paper's N."""
        return len(self.dimensions) - 1

    def add_snapshot(self, u: Vector) -> bool:
        """Gram-Schmidt. Returns whether the snapshot held anything new."""
        floor = NOISE * (norm_in(self.problem.product, u) + solution_scale(self.problem))
        return self.add_function(split_fields(self.problem, u - self.problem.lifting), floor)

    def add_function(self, parts: Iterable[Vector], floor: float = 0.0) -> bool:
        """Add what is new in one vector for each field, and the supremizers of that."""
        for mode in [self.append(part, floor) for part in parts]:
            load = None if mode is None else self.problem.supremizer(mode)
            if load is not None:
                supremizer = workspace(self.problem).riesz.solve(load)
                self.append(supremizer, NOISE * float(np.sqrt(supremizer @ load)))
        grown = len(self.vectors) > self.dimensions[-1]
        if grown:
            self.dimensions.append(len(self.vectors))
        return grown

    def truncate(self, size: int) -> None:
        """Keep the first `size` functions."""
        del self.dimensions[size + 1 :]
        self.vectors = self.vectors[: self.dimensions[-1]]

    def state(self, coefficients: Vector) -> Vector:
        """The full-order vector of some leading coefficients."""
        return self.problem.lifting + coefficients @ self.vectors[: len(coefficients)]

    def coefficients(self, u: Vector) -> Vector:
        """The orthogonal projection of a full-order vector."""
        return np.asarray(self.vectors @ (self.problem.product @ (u - self.problem.lifting)))

    def rows(self) -> dict[str, Indices]:
        """Which rows lie in each field."""
        blocks = self.problem.blocks.items()
        return {name: np.flatnonzero(self.vectors[:, b].any(axis=1)) for name, b in blocks}

    def append(self, v: Vector, floor: float) -> Vector | None:
        """Add one row, unless less than `floor` of it is new."""
        product = self.problem.product
        _, v = gram_schmidt(v, self.vectors, lambda w: self.vectors @ (product @ w))
        length = norm_in(product, v)
        if not length > floor:
            return None
        self.vectors = np.vstack([self.vectors, v / length])
        return np.asarray(self.vectors[-1])


def split_fields(problem: Problem, u: Vector) -> list[Vector]:
    """One vector for each field, zero outside it."""
    parts = [np.zeros_like(u) for _ in problem.blocks]
    for part, block in zip(parts, problem.blocks.values(), strict=True):
        part[block] = u[block]
    return parts


def padded(coefficients: Vector, dimension: int) -> Vector:
    """Coefficients carried into a larger nested basis, or projected into a smaller one."""
    return np.concatenate([coefficients, np.zeros(dimension)])[:dimension]


def tie_breaker(u: Vector) -> float:
    """A fixed random functional. It orders mirror images, which tie in every norm."""
    return float(np.random.default_rng(0).standard_normal(len(u)) @ u)
