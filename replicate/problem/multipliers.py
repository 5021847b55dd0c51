"""Recognising Lagrange multipliers, to which the default mass would give a motion of their own."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy import sparse

from replicate.arrays import Indices, Sparse, Vector
from replicate.problem.ranges import AnyProblem, random_point

NEARBY = 0.01
"""The Jacobian is taken this far from the guess, so that no entry vanishes by accident."""
ALIKE = 1e-6
"""Two entries are equal if they differ by less than this share, as computed derivatives may."""


def multiplier_warnings(problem: AnyProblem) -> list[str]:
    """For a problem whose mass is the identity only because it gives none."""
    random = np.random.default_rng(0)
    point = random_point(problem, random)
    found: Indices = np.zeros(0, dtype=int)
    with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
        guess = np.asarray(problem.guess(*point), dtype=float)
        u = guess + NEARBY * np.where(guess, guess, 1.0) * random.uniform(0.5, 1.0, len(guess))
        found = multipliers(sparse.csr_matrix(problem.jacobian(u, *point), dtype=float, copy=True))
    if not len(found):
        return []
    more = f" and {len(found) - 1} more" if len(found) > 1 else ""
    return [
        f"The Jacobian of {problem.name} is that of a saddle point, with u[{found[0]}]{more} as a "
        "Lagrange multiplier. The default `mass` gives a multiplier a time derivative, so "
        "stability is likely to be wrong. Set `mass`, with zero for each multiplier."
    ]


def multipliers(jacobian: Sparse) -> Indices:
    """The unknowns that have the place of p in a matrix [[A, Bᵀ], [B, 0]].

    Such an unknown is missing from its own equation, and acts on the unknowns that this equation
    constrains. The position of an oscillator is missing from its equation too, so the row and the
    column must also resemble each other.
    """
    jacobian.eliminate_zeros()
    transposed = jacobian.T.tocsr()
    is_absent = jacobian.diagonal() == 0
    found = []
    for k in np.flatnonzero(is_absent):
        row = slice(*jacobian.indptr[k : k + 2])
        column = slice(*transposed.indptr[k : k + 2])
        shared, in_row, in_column = np.intersect1d(
            jacobian.indices[row], transposed.indices[column], return_indices=True
        )
        ratios = jacobian.data[row][in_row] / transposed.data[column][in_column]
        if not is_absent[shared].all() and _are_transposes(ratios):
            found.append(k)
    return np.array(found, dtype=int)


def _are_transposes(ratios: Vector) -> bool:
    """From the ratios of a row's entries to a column's. The fewer, the more must be asked of them.

    Each equation may have been scaled, as by the size of its cell. That leaves many ratios only
    their common sign. Two could have that by chance, and one always has.
    """
    if len(ratios) > 2:
        return bool((ratios > 0).all() or (ratios < 0).all())
    expected = ratios[0] if len(ratios) == 2 else 1.0
    return bool(np.allclose(ratios, expected, rtol=ALIKE, atol=0.0))
