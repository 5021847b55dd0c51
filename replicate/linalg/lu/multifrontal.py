"""A compiled LU factorisation with diagonal pivots, for many matrices of one pattern.

Each supernode gathers its entries and its children's Schur complements in a dense front, and
eliminates its pivots there with BLAS. Of a symmetric matrix only the upper triangle is computed,
which halves the work and the memory.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite.binding import add_symbol  # type: ignore[import-untyped]
from numba import types
from numba.extending import get_cython_function_address
from numpy.linalg import LinAlgError

from replicate.arrays import Indices, Matrix, Sparse, Vector
from replicate.linalg.lu.jit import compiled, inlined, unsigned
from replicate.linalg.lu.panels import Panels
from replicate.linalg.lu.pattern import Pattern
from replicate.linalg.lu.supernodes import Entries, Supernodes, analyse

IndexRange = tuple[int, int]
"""A start and a stop."""

BLOCK = 32
"""So many pivots are eliminated at a time: enough for BLAS to reach its speed in the cache."""
PANEL = 256
"""The rest of a larger front is updated once for so many pivots, and so waits less for memory."""
STRIP = 96
"""A triangle is updated in rectangles of so many rows."""
SKEW = 1e-14
"""Entries are equal but for the round-off of assembly, to this share of their row's largest."""


class Multifrontal:
    """The plan for a pattern and an order of elimination."""

    def __init__(self, pattern: Pattern, order: Indices) -> None:
        self._nodes, self._entries = analyse(pattern, order)
        sizes = np.diff(self._nodes.row_starts)
        self._largest = sizes.max()
        self._places, self._room = _stack(self._nodes.parent, sizes**2)

    def factorise(self, matrix: Sparse) -> Panels:
        """Of a real or a complex matrix.

        Raises `LinAlgError` at a zero pivot, which need not mean a singular matrix.
        """
        nodes = self._nodes
        data = np.require(matrix.data, requirements=["C", "W"])
        sides = 1 if _is_symmetric(self._entries, data) else 2
        triangles = np.empty((sides, nodes.panel_starts[-1]), data.dtype)
        pivots = np.empty(len(nodes.order), data.dtype)
        work = np.empty(self._room, data.dtype)
        columns = np.empty(min(PANEL, self._largest) * self._largest, data.dtype)
        _factorise(nodes, self._entries, data, self._places, work, columns, triangles, pivots)
        if not (pivots.all() and np.isfinite(pivots).all()):
            raise LinAlgError("A diagonal pivot is zero.")
        return Panels(nodes, triangles, pivots)


@compiled
def _stack(parent: Indices, areas: Indices) -> tuple[Indices, int]:
    """Where each front lies in the workspace, and the size of that.

    Two stacks grow from its ends, for the even and the odd levels of the tree. So a front never
    lies on its children, and need not be moved when they are gone.
    """
    count = len(parent)
    room = 0
    side, places, children = np.zeros((3, count + 1), np.intp)
    for node in range(count - 1, -1, -1):
        side[node] = 1 - side[parent[node]]
    tops = np.zeros(2, np.intp)
    for node in range(count):
        places[node] = -tops[1] - areas[node] if side[node] else tops[0]
        tops[side[node]] += areas[node]
        room = max(room, tops[0] + tops[1])
        tops[1 - side[node]] -= children[node]
        children[parent[node]] += areas[node]
    for node in range(count):
        places[node] += side[node] * room
    return places, room


@compiled
def _is_symmetric(entries: Entries, data: Vector) -> bool:
    """Compare each pivot's row with its column. Most matrices fail at one of the first."""
    starts, others, sources = entries
    size = len(starts) // 2
    difference = np.zeros(size, data.dtype)
    for j in range(size):
        largest = 0.0
        for k in range(starts[2 * j], starts[2 * j + 1]):
            difference[others[k]] += data[sources[k]]
            largest = max(largest, abs(data[sources[k]]))
        for k in range(starts[2 * j + 1], starts[2 * j + 2]):
            difference[others[k]] -= data[sources[k]]
        difference[j] = 0.0
        for k in range(starts[2 * j], starts[2 * j + 2]):
            if not abs(difference[others[k]]) <= SKEW * largest:
                return False
            difference[others[k]] = 0.0
    return True


@compiled
def _factorise(
    nodes: Supernodes,
    entries: Entries,
    data: Vector,
    places: Indices,
    work: Vector,
    columns: Vector,
    triangles: Matrix,
    pivots: Vector,
) -> None:
    """Fill in the arrays of `Panels`. A front is a square, stored by rows."""
    _, first, row_starts, rows, panel_starts, parent = nodes
    symmetric = len(triangles) == 1
    local = np.empty(len(pivots), np.uint32)
    relative = np.empty(len(pivots), np.uint32)
    waiting = np.empty(len(parent), np.intp)
    count = 0
    arguments = (
        np.empty(4, np.int32),
        np.array([1.0, -1.0]).astype(data.dtype),
        np.array(_LETTERS, np.uint8),
    )
    for node in range(len(parent)):
        width = first[node + 1] - first[node]
        size = row_starts[node + 1] - row_starts[node]
        front = work[places[node] : places[node] + size * size]
        _clear(front, size, symmetric)
        for i in range(size):
            local[rows[row_starts[node] + i]] = i
        _add_entries(front, size, first[node], width, entries, data, local)
        while count and parent[waiting[count - 1]] == node:
            child = waiting[count - 1]
            done = first[child + 1] - first[child]
            left = row_starts[child + 1] - row_starts[child] - done
            for i in range(left):
                relative[i] = local[rows[row_starts[child] + done + i]]
            _add_complement(front, size, work[places[child] :], done, left, relative, symmetric)
            count -= 1
        at = panel_starts[node]
        for start in range(0, width, PANEL):
            panel = start, min(start + PANEL, width)
            _eliminate(front, columns, size, panel, symmetric, arguments)
            at = _keep(front, columns, size, panel, triangles, at, pivots[first[node] :])
        waiting[count] = node
        count += 1


@inlined
def _clear(front: Vector, size: int, symmetric: bool) -> None:
    """Zero all that will be added to. Strips reach a little below a triangle."""
    for i in range(size):
        skipped = max(0, i - STRIP) if symmetric else 0
        for k in range(unsigned(i * size + skipped), unsigned((i + 1) * size)):
            front[k] = 0.0


@inlined
def _add_entries(
    front: Vector, size: int, first: int, width: int, entries: Entries, data: Vector, local: Indices
) -> None:
    starts, others, sources = entries
    for j in range(width):
        at = 2 * (first + j)
        row = starts[at]
        column = starts[at + 1]
        end = starts[at + 2]
        for k in range(unsigned(row), unsigned(column)):
            front[unsigned(j * size + local[others[k]])] = data[sources[k]]
        for k in range(unsigned(column), unsigned(end)):
            front[unsigned(local[others[k]] * size + j)] = data[sources[k]]


@inlined
def _add_complement(
    front: Vector, size: int, child: Vector, done: int, left: int, relative: Indices, upper: bool
) -> None:
    """Add what is left of a child's front, after its own pivots, at the `relative` places."""
    for i in range(left):
        source = unsigned((done + i) * (done + left) + done)
        target = unsigned(relative[i] * size)
        for j in range(unsigned(i if upper else 0), unsigned(left)):
            front[target + relative[j]] += child[source + j]


def _blas(name: str, arguments: int) -> Any:
    """SciPy's routine, by a name: code that held its address could not be cached."""
    add_symbol(f"replicate_{name}", get_cython_function_address("scipy.linalg.cython_blas", name))
    return types.ExternalFunction(f"replicate_{name}", types.void(*[types.uintp] * arguments))


_dgemm, _zgemm = (_blas(f"{kind}gemm", 13) for kind in "dz")
_dtrsm, _ztrsm = (_blas(f"{kind}trsm", 11) for kind in "dz")
_LETTERS = tuple(b"LNRUT")


@inlined
def _eliminate(
    front: Vector, columns: Vector, size: int, panel: IndexRange, symmetric: bool, arguments: Any
) -> None:
    """Eliminate a panel of pivots. Their rows are divided by them, and their columns are not.

    The columns become the rows of `columns`, where BLAS solves for them four times as fast.
    """
    first, end = panel
    for start in range(first, end, BLOCK):
        stop = min(start + BLOCK, end)
        own = columns[(start - first) * size :]
        _factorise_block(front, size, start, stop, symmetric)
        _solve_beside_block(front, own, size, start, stop, symmetric, arguments)
        if stop < end:
            _update(front, own, size, (start, stop), (stop, end), (stop, size), arguments)
        if stop < end < size and not symmetric:
            _update(front, own, size, (start, stop), (end, size), (stop, end), arguments)
    height = STRIP if symmetric else size
    for top in range(end, size, height):
        _update(front, columns, size, panel, (top, min(top + height, size)), (top, size), arguments)


@inlined
def _factorise_block(front: Vector, size: int, start: int, stop: int, symmetric: bool) -> None:
    """Gaussian elimination within a small square on the diagonal."""
    for j in range(start, stop):
        row = unsigned(j * size + j + 1)
        count = unsigned(stop - j - 1)
        if symmetric:
            for i in range(j + 1, stop):
                front[i * size + j] = front[j * size + i]
        for k in range(count):
            front[row + k] /= front[j * size + j]
        for i in range(j + 1, stop):
            target = unsigned(i * size + j + 1)
            factor = front[i * size + j]
            for k in range(count):
                front[target + k] -= factor * front[row + k]


@inlined
def _solve_beside_block(
    front: Vector, own: Vector, size: int, start: int, stop: int, symmetric: bool, arguments: Any
) -> None:
    """The part of U to the right of a factorised block, and in `own` the block's columns of L."""
    # Fortran takes everything by address, and sees the transpose of the front.
    sizes, scalars, letters = arguments
    sizes[0] = stop - start
    sizes[1] = size - stop
    sizes[2] = size
    k = _at(sizes, 0)
    m = _at(sizes, 1)
    stride = _at(sizes, 2)
    one = _at(scalars, 0)
    L = _at(letters, 0)
    N = _at(letters, 1)
    R = _at(letters, 2)
    U = _at(letters, 3)
    T = _at(letters, 4)
    block = _at(front, start * size + start)
    _trsm(front, (R, U, N, N, m, k, one, block, stride, _at(front, start * size + stop), stride))
    if symmetric:
        for j in range(start, stop):
            pivot = front[j * size + j]
            for i in range(stop, size):
                own[unsigned((j - start) * size + i)] = pivot * front[unsigned(j * size + i)]
        return
    for top in range(start, size, BLOCK):  # In tiles, which stay in the cache.
        for j in range(start, stop):
            for i in range(top, min(top + BLOCK, size)):
                own[unsigned((j - start) * size + i)] = front[unsigned(i * size + j)]
    _trsm(front, (R, L, T, U, m, k, one, block, stride, _at(own, stop), stride))


@inlined
def _update(
    front: Vector,
    own: Vector,
    size: int,
    pivots: IndexRange,
    rows: IndexRange,
    columns: IndexRange,
    arguments: Any,
) -> None:
    """front[rows, columns] -= own[:, rows].T @ front[pivots, columns]."""
    sizes, scalars, letters = arguments
    sizes[0] = pivots[1] - pivots[0]
    sizes[1] = columns[1] - columns[0]
    sizes[2] = rows[1] - rows[0]
    sizes[3] = size
    k = _at(sizes, 0)
    m = _at(sizes, 1)
    n = _at(sizes, 2)
    stride = _at(sizes, 3)
    one = _at(scalars, 0)
    minus = _at(scalars, 1)
    N = _at(letters, 1)
    T = _at(letters, 4)
    right = _at(front, pivots[0] * size + columns[0])
    below = _at(own, rows[0])
    rest = _at(front, rows[0] * size + columns[0])
    _gemm(front, (N, T, m, n, k, minus, right, stride, below, stride, one, rest, stride))


@inlined
def _gemm(front: Vector, addresses: Any) -> None:
    """BLAS's routine for the numbers of this front: real or complex."""
    if front.itemsize == 8:
        _dgemm(*addresses)
    else:
        _zgemm(*addresses)


@inlined
def _trsm(front: Vector, addresses: Any) -> None:
    if front.itemsize == 8:
        _dtrsm(*addresses)
    else:
        _ztrsm(*addresses)


@inlined
def _at(array: Any, index: int) -> int:
    return unsigned(array.ctypes.data) + unsigned(index * array.itemsize)


@inlined
def _keep(
    front: Vector,
    columns: Vector,
    size: int,
    panel: IndexRange,
    triangles: Matrix,
    at: int,
    pivots: Vector,
) -> int:
    """Copy a panel's columns and rows, both with a unit diagonal, to `at`. Returns their end."""
    lower = triangles[0]
    upper = triangles[-1]
    for j in range(*panel):
        corner = j * size + j
        pivots[j] = front[corner]
        for i in range(size - j - 1):
            upper[unsigned(at + i)] = front[unsigned(corner + i + 1)]
        if len(triangles) == 2:
            inverse = np.reciprocal(front[corner])
            source = corner - panel[0] * size + 1
            for i in range(size - j - 1):
                lower[unsigned(at + i)] = inverse * columns[unsigned(source + i)]
        at += size - j - 1
    return at
