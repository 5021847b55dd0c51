"""Compiled triangular solves with factors that are stored as dense panels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.linalg.lu.factors import by_columns, real
from replicate.linalg.lu.jit import (
    LANES,
    as_lanes,
    compiled,
    inlined,
    lane_rows,
    prefetch,
    unsigned,
)
from replicate.linalg.lu.supernodes import Supernodes

LINE = 8
"""The entries in a line of the processor's cache."""
AHEAD = 1024
"""Factors are fetched so many entries before their use. Waiting for them would double the time."""
ROUNDING = 1e-5
"""The relative change of a solution that rounded factors may cause. It is usually 1e-7."""
ROUNDED_ENTRIES = 100_000_000
"""Larger factors get no rounded copy: its memory, 400 MB and more, matters more than the time."""


@dataclass(frozen=True, eq=False)
class Panels:
    """L D U, where L and U have a unit diagonal. For the transpose they only change places."""

    nodes: Supernodes
    triangles: Matrix
    """The columns of L and the rows of U, one after the other, each from beyond the diagonal.

    For a symmetric matrix they are the same, and are stored once.
    """
    pivots: Vector

    @property
    def entries(self) -> int:
        return int(2 * self.triangles[0].size + self.pivots.size)

    def solve(self, rhs: Vector, transpose: bool = False) -> Vector:
        if len(rhs) != len(self.pivots):
            raise ValueError(f"The right-hand side has {len(rhs)} rows, not {len(self.pivots)}.")
        is_complex = np.iscomplexobj(self.pivots)
        if rhs.ndim == 2 and (is_complex or rhs.shape[1] < 2):
            return by_columns(self, rhs, transpose, complex if is_complex else float)
        lower = self.triangles[-1 if transpose else 0]
        upper = self.triangles[0 if transpose else -1]
        factors = self.nodes, lower, self.pivots, upper
        rhs = rhs.astype(complex, copy=False) if is_complex else real(rhs)
        rhs = np.require(rhs, requirements=["C", "W"])  # Numba compiles anew for any other kind.
        if rhs.ndim == 2:
            return _solve_many(*factors, rhs, lane_rows(2 * len(rhs)))
        return _solve_one(*factors, rhs)

    @cached_property
    def rounded(self) -> Panels | None:
        """With L and U in single precision, or None if a trial solve then loses too much.

        A solve mostly waits for memory, so half the bytes take little more than half the time.
        To cache `self` in place of None would keep the factors until garbage is next collected.
        """
        if self.entries > ROUNDED_ENTRIES or np.iscomplexobj(self.pivots):
            return None
        with np.errstate(all="ignore"):
            rounded = replace(self, triangles=self.triangles.astype(np.float32))
            rhs = np.empty_like(self.pivots)
            rhs[self.nodes.order] = self.pivots * np.cos(np.arange(len(rhs)))
            exact = self.solve(rhs)
            close = np.abs(rounded.solve(rhs) - exact).max() < ROUNDING * np.abs(exact).max()
        return rounded if close else None


@compiled
def _solve_one(
    nodes: Supernodes, lower: Vector, pivots: Vector, upper: Vector, rhs: Vector
) -> Vector:
    x = np.empty_like(rhs)
    work = np.empty_like(rhs)
    for i in range(len(rhs)):
        x[i] = rhs[unsigned(nodes.order[i])]
    _forward(nodes, lower, pivots, x, work)
    _backward(nodes, upper, x, work)
    for i in range(len(rhs)):
        work[unsigned(nodes.order[i])] = x[i]
    return work


@compiled
def _solve_many(
    nodes: Supernodes, lower: Vector, pivots: Vector, upper: Vector, rhs: Matrix, room: Matrix
) -> Matrix:
    """A solve waits for the factors to come from memory, so `LANES` columns share a pass."""
    size, count = rhs.shape
    x = as_lanes(room)
    work = as_lanes(room[size:])
    rank = np.empty(size, np.uintp)  # So `rhs` is read row by row, which suits the cache.
    for i in range(size):
        rank[nodes.order[i]] = i
    solutions = np.empty_like(rhs)
    for start in range(0, count, LANES):
        lanes = min(LANES, count - start)
        for i in range(size):
            for k in range(lanes):
                room[rank[i], k] = rhs[i, unsigned(start + k)]
        _forward(nodes, lower, pivots, x, work)
        _backward(nodes, upper, x, work)
        for i in range(size):
            for k in range(lanes):
                solutions[i, unsigned(start + k)] = room[rank[i], k]
    return solutions


@inlined
def _forward(nodes: Supernodes, lower: Vector, pivots: Vector, x: Vector, w: Vector) -> None:
    """x ← D⁻¹ L⁻¹ x, for numbers or lanes. Each supernode works on a dense copy w of its rows."""
    _, first, row_starts, rows, panel_starts, _ = nodes
    for node in range(len(first) - 1):
        start = row_starts[node]
        at = panel_starts[node]
        width = first[node + 1] - first[node]
        size = row_starts[node + 1] - start
        for i in range(size):
            w[i] = x[rows[unsigned(start + i)]]
        for j in range(0, width - 3, 4):
            at = _subtract_four(lower, at, w, j, size)
        for j in range(width - width % 4, width):
            known = w[j]
            length = size - j - 1
            for i in range(at, at + length, LINE):
                prefetch(lower, i + AHEAD)
            for i in range(length):
                w[unsigned(j + 1 + i)] -= known * lower[unsigned(at + i)]
            at += length
        for i in range(size):
            x[rows[unsigned(start + i)]] = w[i]
    for i in range(len(pivots)):
        x[i] /= pivots[i]


@inlined
def _backward(nodes: Supernodes, upper: Vector, x: Vector, w: Vector) -> None:
    """x ← U⁻¹ x."""
    _, first, row_starts, rows, panel_starts, _ = nodes
    for node in range(len(first) - 2, -1, -1):
        start = row_starts[node]
        at = panel_starts[node + 1]
        width = first[node + 1] - first[node]
        size = row_starts[node + 1] - start
        for i in range(size):
            w[i] = x[rows[unsigned(start + i)]]
        for j in range(width - 4, -1, -4):
            at = _solve_four(upper, at, w, j, size)
        for j in range(width % 4 - 1, -1, -1):
            rest = w[j]
            length = size - j - 1
            at -= length
            for i in range(at + length, at, -LINE):
                prefetch(upper, i - AHEAD)
            for i in range(length):
                rest -= w[unsigned(j + 1 + i)] * upper[unsigned(at + i)]
            w[j] = rest
        for i in range(width):
            x[unsigned(first[node] + i)] = w[i]


@inlined
def _subtract_four(lower: Vector, at: int, w: Vector, j: int, size: int) -> int:
    """Apply the columns j to j + 3 in one pass over w. They start `at`; returns their end."""
    length = size - j - 4
    a, b, c, d = _tails(at, length)
    for i in range(at, d + length, LINE):
        prefetch(lower, i + AHEAD)
    p = w[j]
    w[j + 1] = q = w[j + 1] - p * lower[a - 3]
    w[j + 2] = r = w[j + 2] - p * lower[a - 2] - q * lower[b - 2]
    w[j + 3] = s = w[j + 3] - p * lower[a - 1] - q * lower[b - 1] - r * lower[c - 1]
    for i in range(length):
        row = unsigned(j + 4 + i)
        rest = w[row] - p * lower[unsigned(a + i)] - q * lower[unsigned(b + i)]
        w[row] = rest - r * lower[unsigned(c + i)] - s * lower[unsigned(d + i)]
    return d + length


@inlined
def _solve_four(upper: Vector, end: int, w: Vector, j: int, size: int) -> int:
    """Solve the rows j to j + 3 in one pass over w. Given their `end`, returns their start."""
    length = size - j - 4
    at = end - 4 * length - 6
    a, b, c, d = _tails(at, length)
    for i in range(end, at, -LINE):
        prefetch(upper, i - AHEAD)
    p, q, r, s = w[j], w[j + 1], w[j + 2], w[j + 3]
    for i in range(length):
        known = w[unsigned(j + 4 + i)]
        p -= known * upper[unsigned(a + i)]
        q -= known * upper[unsigned(b + i)]
        r -= known * upper[unsigned(c + i)]
        s -= known * upper[unsigned(d + i)]
    w[j + 3] = s
    w[j + 2] = r = r - s * upper[c - 1]
    w[j + 1] = q = q - r * upper[b - 2] - s * upper[b - 1]
    w[j] = p - q * upper[a - 3] - r * upper[a - 2] - s * upper[a - 1]
    return at


@inlined
def _tails(at: int, length: int) -> tuple[int, int, int, int]:
    """Where four columns go on, after the 3, 2, 1 and 0 entries that they have among themselves."""
    return at + 3, at + length + 5, at + 2 * length + 6, at + 3 * length + 6
