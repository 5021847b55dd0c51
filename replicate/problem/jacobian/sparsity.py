"""Which equations depend on which unknowns, and which unknowns may be moved together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from replicate.arrays import Indices, Sparse, Vector

Residual = Callable[[Vector], Vector]
Swap = tuple[Residual, Vector, Vector]
"""A residual, a state, and another state whose entries are swapped into the first."""


def colours(pattern: Sparse) -> Indices:
    """A colour for each column, such that no row has two entries of one colour."""
    pattern = sparse.csc_matrix(pattern)
    indices = pattern.indices.tolist()
    taken = [0] * pattern.shape[0]
    chosen = []
    for start, end in pairwise(pattern.indptr.tolist()):
        used = 0  # A set of colours is an integer with a bit for each.
        for row in indices[start:end]:
            used |= taken[row]
        lowest_free = ~used & (used + 1)
        for row in indices[start:end]:
            taken[row] |= lowest_free
        chosen.append(lowest_free.bit_length() - 1)
    return np.array(chosen)


def find_pattern(size: int, probes: Sequence[Swap]) -> Sparse:
    """The entries of the Jacobian that show in some probe, as a change in any bit of an equation.

    The unknowns start as one group, which is halved until each stands alone. Groups that share no
    equation are tried together, so the residuals number about (colours) log2(size) a probe.
    """
    bases = [np.array(residual(state)) for residual, state, _ in probes]

    def changed(moved: Vector) -> Vector:
        rows = np.zeros(size, dtype=bool)
        for (residual, state, other), base in zip(probes, bases, strict=True):
            rows |= (residual(np.where(moved, other, state)) != base) & np.isfinite(base)
        return rows

    pattern = sparse.csc_matrix(np.ones((size, 1), dtype=bool))
    for level in reversed(range((size - 1).bit_length())):
        group = np.arange(size) >> level
        pattern = pattern[:, np.arange(group[-1] + 1) // 2]
        colour = colours(pattern)
        entries = pattern.tocoo()
        seen = np.array([changed(colour[group] == c) for c in range(colour.max() + 1)])
        pattern.data = seen[colour[entries.col], entries.row]
        pattern.eliminate_zeros()
    return pattern.tocsr()
