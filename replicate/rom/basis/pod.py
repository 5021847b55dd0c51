"""Proper orthogonal decomposition."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from replicate.arrays import Vector
from replicate.branches.units import solution_scale
from replicate.linalg.inner_product import norm_in
from replicate.problem.base import Problem
from replicate.rom.basis.orthonormal import NOISE, Basis, split_fields

SIGNIFICANT = 10 * NOISE
"""A mode is kept if its singular value is above this share of the largest snapshot."""
SPANNED = 1e-3 * NOISE
"""The QR factorisation drops only parts that are too small to move any of those values."""


def pod(
    problem: Problem, snapshots: Sequence[Vector], size: int
) -> tuple[Basis, dict[str, Vector]]:
    """The leading `size` modes of each field, and the eigenvalues of its Gram matrix.

    The modes come from a QR factorisation and a small SVD, because the Gram matrix would lose
    half the digits. Modes at the level of the solver's error are left out, since they differ from
    one machine to the next. The basis therefore stops growing at the snapshots' numerical rank.
    """
    fields = zip(*(split_fields(problem, u - problem.lifting) for u in snapshots), strict=True)
    largest = max(norm_in(problem.product, u) for u in snapshots) + solution_scale(problem)
    modes = []
    eigenvalues = {}
    for name, parts in zip(problem.blocks, fields, strict=True):
        span = Basis(problem)
        for part in parts:
            span.append(part, SPANNED * largest)
        left, values, _ = np.linalg.svd(span.vectors @ (problem.product @ np.transpose(parts)))
        rank = np.count_nonzero(values > SIGNIFICANT * largest)
        modes.append(left.T[: min(rank, size)] @ span.vectors)
        eigenvalues[name] = values**2
    basis = Basis(problem)
    for n in range(size):
        basis.add_function(field[n] for field in modes if n < len(field))
    return basis, eigenvalues
