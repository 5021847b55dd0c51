"""A Krylov solver that knows when a fresh factorisation would be cheaper."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from replicate.arrays import Vector

Operator = Callable[[Vector], Vector]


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
