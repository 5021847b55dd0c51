"""A compiled LU factorisation with diagonal pivots, for many matrices of one pattern.

Each supernode gathers its entries and its children's Schur complements in a dense front, and
eliminates its pivots there with BLAS.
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

BLOCK = 32
"""So many pivots are eliminated at a time: enough for BLAS to reach its speed."""


class Multifrontal:
    """The plan for a pattern and an order of elimination."""

    def __init__(self, pattern: Pattern, order: Indices) -> None:
        self._nodes, self._entries = analyse(pattern, order)
        self._places, self._room = _stack(self._nodes.parent, np.diff(self._nodes.row_starts) ** 2)

    def factorise(self, matrix: Sparse) -> Panels:
        """Raises `LinAlgError` at a zero pivot, which need not mean a singular matrix."""
        nodes = self._nodes
        data = np.require(matrix.data, requirements=["C", "W"])
        triangles = np.empty((2, nodes.panel_starts[-1]))
        pivots = np.empty(len(nodes.order))
        work = np.empty(self._room)
        _factorise(nodes, self._entries, data, self._places, work, triangles, pivots)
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
def _factorise(
    nodes: Supernodes,
    entries: Entries,
    data: Vector,
    places: Indices,
    work: Vector,
    triangles: Matrix,
    pivots: Vector,
) -> None:
    """Fill in the arrays of `Panels`. A front is a square, stored by rows."""
    _, first, row_starts, rows, panel_starts, parent = nodes
    local = np.empty(len(pivots), np.uint32)
    relative = np.empty(len(pivots), np.uint32)
    waiting = np.empty(len(parent), np.intp)
    count = 0
    arguments = np.empty(3, np.int32), np.empty(2), np.empty(4, np.uint8)
    for node in range(len(parent)):
        width = first[node + 1] - first[node]
        size = row_starts[node + 1] - row_starts[node]
        front = work[places[node] : places[node] + size * size]
        for i in range(len(front)):
            front[i] = 0.0
        for i in range(size):
            local[rows[row_starts[node] + i]] = i
        _add_entries(front, size, first[node], width, entries, data, local)
        while count and parent[waiting[count - 1]] == node:
            child = waiting[count - 1]
            done = first[child + 1] - first[child]
            left = row_starts[child + 1] - row_starts[child] - done
            for i in range(left):
                relative[i] = local[rows[row_starts[child] + done + i]]
            _add_complement(front, size, work[places[child] :], done, left, relative)
            count -= 1
        for start in range(0, width, BLOCK):
            _eliminate(front, size, start, min(start + BLOCK, width), arguments)
        _keep(front, size, width, triangles, panel_starts[node], pivots[first[node] :])
        waiting[count] = node
        count += 1


@inlined
def _add_entries(
    front: Vector, size: int, first: int, width: int, entries: Entries, data: Vector, local: Indices
) -> None:
    starts, others, sources = entries
    for j in range(width):
        at = 2 * (first + j)
        row, column, end = starts[at], starts[at + 1], starts[at + 2]
        for k in range(unsigned(row), unsigned(column)):
            front[unsigned(j * size + local[others[k]])] = data[sources[k]]
        for k in range(unsigned(column), unsigned(end)):
            front[unsigned(local[others[k]] * size + j)] = data[sources[k]]


@inlined
def _add_complement(
    front: Vector, size: int, child: Vector, done: int, left: int, relative: Indices
) -> None:
    """Add what is left of a child's front, after its own pivots, at the `relative` places."""
    for i in range(left):
        source = unsigned((done + i) * (done + left) + done)
        target = unsigned(relative[i] * size)
        for j in range(unsigned(left)):
            front[target + relative[j]] += child[source + j]


def _blas(name: str, arguments: int) -> Any:
    """SciPy's routine, by a name: code that held its address could not be cached."""
    add_symbol(f"replicate_{name}", get_cython_function_address("scipy.linalg.cython_blas", name))
    return types.ExternalFunction(f"replicate_{name}", types.void(*[types.uintp] * arguments))


_dgemm, _dtrsm = _blas("dgemm", 13), _blas("dtrsm", 11)
_LETTERS = tuple(b"LNRU")


@inlined
def _eliminate(front: Vector, size: int, start: int, stop: int, arguments: Any) -> None:
    """Eliminate some pivots. Their rows are divided by them, and their columns are not."""
    for j in range(start, stop):
        row = unsigned(j * size + j + 1)
        count = unsigned(stop - j - 1)
        for k in range(count):
            front[row + k] /= front[j * size + j]
        for i in range(j + 1, stop):
            target = unsigned(i * size + j + 1)
            factor = front[i * size + j]
            for k in range(count):
                front[target + k] -= factor * front[row + k]
    if stop == size:
        return
    # Fortran takes everything by address, and sees the transpose of the front.
    sizes, scalars, letters = arguments
    sizes[0] = stop - start
    sizes[1] = size - stop
    sizes[2] = size
    scalars[0] = 1.0
    scalars[1] = -1.0
    letters[0], letters[1], letters[2], letters[3] = _LETTERS
    k = _at(sizes, 0)
    m = _at(sizes, 1)
    stride = _at(sizes, 2)
    one = _at(scalars, 0)
    minus = _at(scalars, 1)
    L = _at(letters, 0)
    N = _at(letters, 1)
    R = _at(letters, 2)
    U = _at(letters, 3)
    block = _at(front, start * size + start)
    right = _at(front, start * size + stop)
    below = _at(front, stop * size + start)
    rest = _at(front, stop * size + stop)
    _dtrsm(R, U, N, N, m, k, one, block, stride, right, stride)
    _dtrsm(L, L, N, U, k, m, one, block, stride, below, stride)
    _dgemm(N, N, m, m, k, minus, right, stride, below, stride, one, rest, stride)


@inlined
def _at(array: Any, index: int) -> int:
    return unsigned(array.ctypes.data) + unsigned(index * array.itemsize)


@inlined
def _keep(front: Vector, size: int, width: int, triangles: Matrix, at: int, pivots: Vector) -> None:
    """Copy the eliminated columns and rows out of a front, both with a unit diagonal."""
    for j in range(width):
        corner = j * size + j
        pivots[j] = front[corner]
        inverse = 1 / front[corner]
        for i in range(size - j - 1):
            triangles[0, unsigned(at + i)] = inverse * front[unsigned(corner + (i + 1) * size)]
        for i in range(size - j - 1):
            triangles[1, unsigned(at + i)] = front[unsigned(corner + i + 1)]
        at += size - j - 1
