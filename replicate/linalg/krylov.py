"""Krylov solvers: one that knows when new factors would be cheaper, and one with a memory."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from replicate.arrays import Vector
from replicate.linalg.inner_product import gram_schmidt

Operator = Callable[[Vector], Vector]

PROGRESS = 0.9
"""A step that leaves more than this share of the residual has stagnated."""


def gcr(
    apply: Operator, precondition: Operator, rhs: Vector, accuracy: float, limit: int
) -> Vector | None:
    """Generalised conjugate residuals, or None as soon as `limit` steps look too few.

    The iterates are those of right-preconditioned GMRES. SciPy's GMRES cannot give up early, and
    spends two more solves with the preconditioner, where a whole run here takes about five.
    """
    solution = np.zeros_like(rhs)
    residual = rhs.copy()
    start = np.linalg.norm(rhs)
    directions, images = np.empty((2, limit, len(rhs)))
    if start == 0:
        return solution
    for k in range(limit):
        direction = precondition(residual)
        image = apply(direction)
        overlap = images[:k] @ image
        image -= overlap @ images[:k]
        length = np.linalg.norm(image)
        images[k] = image / length
        directions[k] = (direction - overlap @ directions[:k]) / length
        weight = images[k] @ residual
        solution += weight * directions[k]
        residual -= weight * images[k]
        reached = np.linalg.norm(residual) / start
        if reached <= accuracy:
            return solution
        if k >= 2 and not reached <= accuracy ** ((k - 1) / limit):
            break
    return None


class RecyclingSolver:
    """The same method for many right-hand sides, each of which starts with all earlier directions.

    It keeps `limit` of them at most. The operator must be the same in every call. It is not kept,
    so that whatever owns both is freed with its last reference.
    """

    def __init__(self, size: int, limit: int) -> None:
        self._directions, self._images = np.empty((2, min(size, limit), size))
        self._count = 0

    def solve(self, apply: Operator, rhs: Vector, accuracy: float) -> tuple[Vector, bool]:
        """The solution with the least residual, and whether that is within the accuracy."""
        wanted = accuracy * np.linalg.norm(rhs)
        before = np.inf
        while True:
            images = self._images[: self._count]
            weights, residual = gram_schmidt(rhs, images, images.dot)
            reached = float(np.linalg.norm(residual))
            if not reached > wanted or self._count == len(self._images):
                return weights @ self._directions[: self._count], bool(reached <= wanted)
            # A residual that has hardly changed would repeat the last direction.
            self._add(apply, residual / reached if reached < PROGRESS * before else images[-1])
            before = reached

    def _add(self, apply: Operator, direction: Vector) -> None:
        k = self._count
        overlaps, image = gram_schmidt(apply(direction), self._images[:k], self._images[:k].dot)
        length = np.linalg.norm(image)
        self._images[k] = image / length
        self._directions[k] = (direction - overlaps @ self._directions[:k]) / length
        self._count += 1
