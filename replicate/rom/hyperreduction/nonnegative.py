"""Non-negative least squares for far more columns than rows.

SciPy's `nnls` cannot stop at a tolerance, and in version 1.13 it solves normal equations, which
takes minutes on these systems.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr_delete, qr_insert, solve_triangular

from replicate.arrays import Matrix, Vector

ROUNDS = 6
"""Columns to try for each row. A system that has a solution takes about two."""
INDEPENDENT = 1e-10
"""With less than this share of it outside their span, a column adds nothing to those chosen."""


def nonnegative(matrix: Matrix, target: Vector, tolerance: float) -> Vector:
    """A sparse x ≥ 0 with matrix @ x within the tolerance of the target, or as close as it gets.

    This is Lawson and Hanson's method, with an updated QR factorisation of the chosen columns.
    """
    rows = len(target)
    lengths = np.linalg.norm(matrix, axis=0)
    directions = np.ascontiguousarray((matrix / np.where(lengths, lengths, 1.0)).T)
    chosen = np.zeros(0, dtype=int)
    weights = np.zeros(0)
    q = np.eye(rows, order="F")  # In this order it is updated without a copy.
    r = np.zeros((rows, 0), order="F")
    for _ in range(ROUNDS * rows):
        rest = q[:, len(chosen) :]
        residual = rest @ (target @ rest)
        gains = directions @ residual
        best = int(gains.argmax())
        size = np.linalg.norm(residual)
        if size <= tolerance or gains[best] <= INDEPENDENT * size:
            break
        q, r = qr_insert(
            q,
            r,
            directions[best].copy(),
            len(chosen),
            "col",
            overwrite_qru=True,
            check_finite=False,
        )
        chosen = np.append(chosen, best)
        weights = np.append(weights, 0.0)
        while len(chosen):
            count = len(chosen)
            free = solve_triangular(r[:count], target @ q[:, :count], check_finite=False)
            negative = np.flatnonzero(free < 0)
            if not len(negative):
                weights = free
                break
            shares = weights[negative] / (weights - free)[negative]
            first = negative[shares.argmin()]
            weights = np.delete(np.maximum(weights + shares.min() * (free - weights), 0), first)
            chosen = np.delete(chosen, first)
            q, r = qr_delete(q, r, first, 1, "col", overwrite_qr=True, check_finite=False)
    solution = np.zeros(len(lengths))
    solution[chosen] = weights / lengths[chosen]
    return solution
