"""The entries of a symmetric matrix's inverse that lie in the pattern of its factors.

With X = L D Lᵀ, the inverse Z satisfies Lᵀ Z = D⁻¹ L⁻¹, whose upper triangle is D⁻¹. Read from the
last pivot to the first, these are Takahashi's equations: each row of Z follows from later rows, and
needs only entries in the pattern of L. So they cost about as much as the factorisation.
"""

from __future__ import annotations

import numpy as np

from replicate.arrays import Indices, Matrix, Sparse, Vector
from replicate.linalg.lu.jit import compiled, inlined
from replicate.linalg.lu.panels import Panels
from replicate.linalg.lu.supernodes import Supernodes

BLOCK = 32
"""So many rows are computed at a time: enough for BLAS to reach its speed."""


class SelectedInverse:
    """The inverse of a symmetric matrix, stored in the layout of its factor L."""

    def __init__(self, factors: Panels) -> None:
        nodes = factors.nodes
        self._nodes = nodes
        self._below, self._diagonal = _invert(nodes, factors.triangles[0], factors.pivots)
        self._rank = np.argsort(nodes.order)
        self._owner = np.repeat(np.arange(len(nodes.parent)), np.diff(nodes.first))

    def quadratic_forms(self, rows: Sparse) -> Vector:
        """b X⁻¹ bᵀ for each row b of a CSR matrix, or NaN if an entry that it needs is not kept."""
        starts = rows.indptr.astype(np.intp)
        pivots = self._rank[rows.indices]
        return _quadratic_forms(
            self._nodes, self._owner, self._below, self._diagonal, starts, pivots, rows.data
        )


@compiled
def _invert(nodes: Supernodes, lower: Vector, pivots: Vector) -> tuple[Vector, Vector]:
    """The entries below the diagonal, and those on it.

    A supernode's front is the dense block of the inverse on all its rows. Its parent hands it the
    part that lies beyond its own pivots.
    """
    count = len(nodes.parent)
    below = np.empty_like(lower)
    diagonal = np.empty_like(pivots)
    first_child = np.full(count + 1, -1)
    next_sibling = np.full(count, -1)
    for node in range(count):
        next_sibling[node] = first_child[nodes.parent[node]]
        first_child[nodes.parent[node]] = node
    nothing = np.empty((0, 0))
    fronts = [nothing for _ in range(count)]
    place_in_front = np.empty(len(pivots), np.intp)
    for node in range(count - 1, -1, -1):
        first = nodes.first[node]
        width = nodes.first[node + 1] - first
        rows = nodes.rows[nodes.row_starts[node] : nodes.row_starts[node + 1]]
        size = len(rows)
        front = np.zeros((size, size)) if nodes.parent[node] < 0 else fronts[node]
        fronts[node] = nothing
        panel = nodes.panel_starts[node]
        for stop in range(width, 0, -BLOCK):
            _add_rows(front, max(stop - BLOCK, 0), stop, lower[panel:], pivots[first:])
        for j in range(width):
            diagonal[first + j] = front[j, j]
            column = panel + _column_start(j, size)
            for i in range(j + 1, size):
                below[column + i] = front[j, i]
        for i in range(size):
            place_in_front[rows[i]] = i
        child = first_child[node]
        while child >= 0:
            fronts[child] = _inherited_front(nodes, child, front, place_in_front)
            child = next_sibling[child]
    return below, diagonal


@inlined
def _column_start(j: int, size: int) -> int:
    """Row i of column j lies at this place plus i in a panel with `size` rows."""
    return j * (size - 1) - j * (j - 1) // 2 - j - 1


@inlined
def _add_rows(front: Matrix, start: int, stop: int, panel: Vector, pivots: Vector) -> None:
    """Fill in the rows and columns from `start` to `stop`, given all later ones."""
    size = len(front)
    multipliers = np.empty((stop - start, size - stop))
    for j in range(start, stop):
        column = _column_start(j, size)
        for i in range(stop, size):
            multipliers[j - start, i - stop] = -panel[column + i]
    if stop < size:
        np.dot(multipliers, front[stop:], front[start:stop])
    for j in range(stop - 1, start - 1, -1):
        column = _column_start(j, size)
        for k in range(j + 1, stop):
            for i in range(stop, size):
                front[j, i] -= panel[column + k] * front[k, i]
            entry = 0.0
            for i in range(j + 1, size):
                entry -= panel[column + i] * front[k, i]
            front[j, k] = entry
        entry = 1 / pivots[j]
        for i in range(j + 1, size):
            entry -= panel[column + i] * front[j, i]
            front[i, j] = front[j, i]
        front[j, j] = entry


@inlined
def _inherited_front(nodes: Supernodes, child: int, front: Matrix, places: Indices) -> Matrix:
    rows = nodes.rows[nodes.row_starts[child] : nodes.row_starts[child + 1]]
    width = nodes.first[child + 1] - nodes.first[child]
    inherited = np.zeros((len(rows), len(rows)))
    for i in range(width, len(rows)):
        source = places[rows[i]]
        for j in range(width, len(rows)):
            inherited[i, j] = front[source, places[rows[j]]]
    return inherited


@compiled
def _quadratic_forms(
    nodes: Supernodes,
    owner: Indices,
    below: Vector,
    diagonal: Vector,
    starts: Indices,
    pivots: Indices,
    values: Vector,
) -> Vector:
    """The points of a cell follow one another, so their block of the inverse is looked up once."""
    forms = np.zeros(len(starts) - 1)
    block: Matrix = np.empty((0, 0))
    block_pivots = pivots[:0]
    for row in range(len(forms)):
        start = starts[row]
        count = starts[row + 1] - start
        is_known = count == len(block_pivots)
        for i in range(count):
            is_known = is_known and pivots[start + i] == block_pivots[i]
        if not is_known:
            block_pivots = pivots[start : start + count]
            block = _block(nodes, owner, below, diagonal, block_pivots)
        for i in range(count):
            for j in range(count):
                forms[row] += values[start + i] * block[i, j] * values[start + j]
    return forms


@inlined
def _block(
    nodes: Supernodes, owner: Indices, below: Vector, diagonal: Vector, pivots: Indices
) -> Matrix:
    block = np.full((len(pivots), len(pivots)), np.nan)
    for j in range(len(pivots)):
        node = owner[pivots[j]]
        rows = nodes.rows[nodes.row_starts[node] : nodes.row_starts[node + 1]]
        column = nodes.panel_starts[node] + _column_start(pivots[j] - nodes.first[node], len(rows))
        for i in range(len(pivots)):
            if pivots[i] == pivots[j]:
                block[i, j] = diagonal[pivots[j]]
            elif pivots[i] > pivots[j]:
                place = np.searchsorted(rows, pivots[i])
                if place < len(rows) and rows[place] == pivots[i]:
                    block[i, j] = below[column + place]
                    block[j, i] = below[column + place]
    return block
