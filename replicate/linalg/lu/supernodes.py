"""The pattern of the factors, as supernodes: runs of pivots whose columns share their rows.

The pattern is made symmetric first, so that L and the transpose of U have the same one. See Liu,
The multifrontal method for sparse matrix solution, SIAM Review 34 (1992).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from replicate.arrays import Indices, Sparse
from replicate.linalg.lu.jit import compiled
from replicate.linalg.lu.pattern import Pattern

PADDING = 0.05
"""A supernode takes in the next pivot while at most this share of its entries are zeros,"""
FREE_ZEROS = 16
"""beyond so many, which cost less than it does to start another."""


class Supernodes(NamedTuple):
    """Children come before their parent. Each array of starts ends with the total."""

    order: Indices
    """The unknown of each pivot. Everything below counts in pivots."""
    first: Indices
    """Where each supernode's pivots start."""
    row_starts: Indices
    rows: Indices
    """Each supernode's own pivots, then the later ones that they reach, ascending."""
    panel_starts: Indices
    """Where each supernode's part of L starts, without the diagonal."""
    parent: Indices
    """-1 for a root."""


class Entries(NamedTuple):
    """A matrix's entries by the first pivot j to need them: 2j is its row, 2j + 1 its column."""

    starts: Indices
    others: Indices
    """The later of an entry's row and column."""
    sources: Indices
    """Its place in the matrix's data."""


def analyse(pattern: Pattern, order: Indices) -> tuple[Supernodes, Entries]:
    """For an order with the same pivots and fill as the given one, in which subtrees are runs."""
    if not np.array_equal(np.sort(order), np.arange(pattern.size)):
        raise ValueError("The order of elimination must name each unknown once.")
    parent, counts = _tree(*_earlier(_by_pivot(pattern, order)))
    rank = _postorder(parent, np.argsort(counts, kind="stable"))
    turn = np.argsort(rank)
    order = order[turn]
    counts = counts[turn]
    parent = np.append(rank, -1)[parent[turn]]

    first = np.flatnonzero(_boundaries(parent, counts))
    widths = np.diff(first)
    last = first[1:] - 1
    owner = np.repeat(np.arange(len(widths)), widths)
    parent = np.append(owner, -1)[parent[last]]
    row_starts = np.append(0, np.cumsum(widths + counts[last]))
    panel_starts = np.append(0, np.cumsum(widths * (widths - 1) // 2 + widths * counts[last]))

    entries = _by_pivot(pattern, order)
    rows = np.empty(row_starts[-1], np.uint32)
    _list_rows(*_earlier(entries), owner, parent, row_starts[:-1].copy(), rows)
    return (
        Supernodes(order, first, row_starts, rows, panel_starts, parent),
        Entries(entries.indptr.astype(np.intp), _narrow(entries.indices), _narrow(entries.data)),
    )


def _by_pivot(pattern: Pattern, order: Indices) -> Sparse:
    rank = np.argsort(order).astype(np.int32)
    rows = rank[pattern.rows]
    columns = rank[pattern.columns]
    places = 2 * np.minimum(rows, columns) + (rows > columns), np.maximum(rows, columns)
    sources = np.arange(len(rows), dtype=np.uint32)
    return sparse.csr_matrix((sources, places), (2 * pattern.size, pattern.size))


def _earlier(entries: Sparse) -> tuple[Indices, Indices]:
    """For each pivot, those up to itself with which it shares an entry, as starts and a list."""
    columns = entries.tocsc()
    return columns.indptr.astype(np.intp), _narrow(columns.indices // 2)


def _narrow(indices: Indices) -> Indices:
    return indices.astype(np.uint32, copy=False)


@compiled
def _tree(starts: Indices, earlier: Indices) -> tuple[Indices, Indices]:
    """Each pivot's parent in the elimination tree, and its number of entries below the diagonal.

    Row i of L holds the pivots on the ways up the tree from the entries of row i of the matrix.
    """
    size = len(starts) - 1
    parent = np.empty(size, np.intp)
    counts = np.empty(size, np.intp)
    seen = np.empty(size, np.intp)
    for i in range(size):
        parent[i] = -1
        counts[i] = 0
        seen[i] = i
        for entry in range(starts[i], starts[i + 1]):
            j = np.intp(earlier[entry])
            while seen[j] != i:
                if parent[j] < 0:
                    parent[j] = i
                counts[j] += 1
                seen[j] = i
                j = parent[j]
    return parent, counts


@compiled
def _postorder(parent: Indices, precedence: Indices) -> Indices:
    """A rank for each node, just after its subtree. Siblings come as they do in `precedence`."""
    size = len(parent)
    # A root's parent, -1, is the extra element at the end of these arrays.
    below, filled, start = np.zeros((3, size + 1), np.intp)
    for j in range(size):
        below[parent[j]] += below[j] + 1
    for j in precedence:
        start[j] = filled[parent[j]]
        filled[parent[j]] += below[j] + 1
    for j in range(size - 1, -1, -1):
        start[j] += start[parent[j]]
        below[j] += start[j]
    return below[:size]


@compiled
def _boundaries(parent: Indices, counts: Indices) -> Indices:
    """One at each pivot that starts a supernode, and at the end."""
    marks = np.zeros(len(parent) + 1, np.intp)
    width = 0
    needed = 0
    for j in range(len(parent)):
        width += 1
        needed += counts[j]
        stored = width * (width - 1) // 2 + width * counts[j]
        if j == 0 or parent[j - 1] != j or stored - needed > PADDING * stored + FREE_ZEROS:
            marks[j] = 1
            width = 1
            needed = counts[j]
    marks[-1] = 1
    return marks


@compiled
def _list_rows(
    starts: Indices, earlier: Indices, owner: Indices, parent: Indices, ends: Indices, rows: Indices
) -> None:
    """Append each row to the supernodes that hold it, by the same ways up as in `_tree`."""
    for i in range(len(owner)):
        rows[ends[owner[i]]] = i
        ends[owner[i]] += 1
        for entry in range(starts[i], starts[i + 1]):
            node = owner[earlier[entry]]
            while rows[ends[node] - 1] != i:
                rows[ends[node]] = i
                ends[node] += 1
                node = parent[node]
