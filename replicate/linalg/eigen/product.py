"""The eigenvalues of a long product of small matrices, without forming it."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from replicate.arrays import Matrix
from replicate.linalg.eigen.pencil import Values

SWEEPS = 3
SEPARATE = 1e-10
"""A subspace that a sweep turns by less than this is invariant."""
LARGEST_EXPONENT = 700.0
"""Larger values would overflow, and are given as e to this power."""


def product_eigenvalues(factors: Matrix) -> Values:
    """Those of A_N … A_1, each to its own size.

    In the product itself, an eigenvalue of 1e20 would leave no digit of one near 1. Orthogonal
    iteration gives A_k Q_(k-1) = Q_k R_k. Where eigenvalues differ much in size, Q_N soon spans
    the same subspaces as Q_0, and the diagonal blocks of the R_k can be multiplied one by one.
    Eigenvalues that stay in one block are of like size, and so do each other no harm.
    """
    size = factors.shape[1]
    if size <= 1:
        with np.errstate(divide="ignore"):
            exponents = np.minimum(np.log(np.abs(factors)).sum(axis=0), LARGEST_EXPONENT)
        return np.ravel(np.sign(factors).prod(axis=0) * np.exp(exponents)).astype(complex)
    last = np.eye(size)
    triangles = np.empty_like(factors)
    for _ in range(SWEEPS):
        first = last
        for k, factor in enumerate(factors):
            triangles[k], reflectors, *_ = lapack.dgeqrf(factor @ last)
            last = lapack.dorgqr(triangles[k], reflectors)[0]
    triangles = np.triu(triangles)
    turn = first.T @ last
    cuts = [k for k in range(1, size) if np.abs(turn[k:, :k]).max() < SEPARATE]
    blocks = [slice(*ends) for ends in pairwise([0, *cuts, size])]
    return np.concatenate([_of_block(turn[b, b], triangles[:, b, b]) for b in blocks])


def _of_block(turn: Matrix, triangles: Matrix) -> Values:
    product = np.eye(len(turn))
    exponent = 0.0
    for triangle in triangles:
        product = triangle @ product
        largest = np.abs(product).max() or 1.0
        product /= largest
        exponent += np.log(largest)
    values = np.linalg.eigvals(turn @ product).astype(complex)
    return np.asarray(values * np.exp(min(exponent, LARGEST_EXPONENT)))
