"""Cells of any shape and order as small flat simplices, on which a field is nearly linear."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, permutations, product

import numpy as np
from scipy import sparse

from replicate.arrays import Indices, Matrix, Sparse
from replicate.cell_shapes import SHAPES, Shape, digit_lists
from replicate.store.exports.cells import Grid

PARTS = {1: 400, 2: 100, 3: 24}
"""By dimension: about how many parts along a side of the domain look smooth in print."""
ASIDE = 1e-9
"""A cut is moved by this share of the domain, so that round-off does not decide what it meets."""


@dataclass(frozen=True, eq=False)
class Pieces:
    """Simplices, each of which lies in one cell of a grid."""

    points: Matrix
    simplices: Indices
    cell: Indices
    """The cell of each simplex."""
    sampler: Sparse
    """From values at the grid's nodes to values at `points`."""

    @cached_property
    def edges(self) -> tuple[Indices, Indices]:
        """The triangles' edges, and how many triangles have each: one, on the boundary."""
        low, high = np.sort(self.simplices[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1).T
        keys, count = np.unique(low * len(self.points) + high, return_counts=True)
        return np.column_stack(np.divmod(keys, len(self.points))), count

    @property
    def rim(self) -> Indices:
        """The edges on the boundary."""
        edges, count = self.edges
        return np.asarray(edges[count == 1])


def shape_functions(shape: Shape, places: Matrix) -> Matrix:
    """The Lagrange basis of a reference cell at some places in it, with a column for each node."""
    nodes = shape.nodes
    powers = np.rint(nodes * (2 if shape.middles else 1))
    if len(shape.corners) == 2**shape.dimension:  # Without inner nodes: the serendipity space.
        powers = np.where(nodes == 0.5, 2, nodes)
    at_nodes, at_places = (np.prod(x[:, None] ** powers, axis=2) for x in (nodes, places))
    return np.asarray(at_places @ np.linalg.inv(at_nodes))


def subdivided(grid: Grid, chosen: Indices | None = None) -> Pieces:
    """All cells, or the chosen ones, in small pieces. Cells share the points of a shared side."""
    shape = grid.shape
    chosen = np.arange(len(grid.cells)) if chosen is None else chosen
    cells = grid.cells[chosen]
    dimension = shape.dimension
    parts = max(
        round(PARTS[dimension] / len(grid.cells) ** (1 / dimension)), 1 + bool(shape.middles)
    )
    lattice = np.array([*product(range(parts + 1), repeat=dimension)])
    linear = shape_functions(shape.with_nodes(""), lattice / parts)
    shares = np.rint(linear * parts**dimension).astype(int)
    lattice, shares = (a[shares.min(axis=1) >= 0] for a in (lattice, shares))
    simplices = _kuhn(shape.corners, lattice)
    # A point is known by its corners' shares in it. Its place will not do: a plate has two sides.
    tags = np.random.default_rng(0).integers(2**62, size=len(grid.points))
    keys = tags[cells[:, : len(shape.corners)]] @ shares.T
    _, first, numbers = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    cell, place = np.divmod(first, len(lattice))
    weights = shape_functions(shape, lattice / parts)[place]
    sampler = _mixing(cells[cell], weights, len(grid.points))
    joined = numbers.reshape(keys.shape)[:, simplices].reshape(-1, dimension + 1)
    return Pieces(sampler @ grid.points, joined, chosen.repeat(len(simplices)), sampler)


def cross_section(grid: Grid, axis: int, level: float) -> Pieces | None:
    """The triangles in which a plane meets a solid, in the other two coordinates."""
    heights = grid.points[grid.cells, axis]
    level += ASIDE * np.ptp(heights)
    met = np.flatnonzero((heights.min(axis=1) <= level) & (level <= heights.max(axis=1)))
    if not len(met):
        return None
    solid = subdivided(grid, met)
    height = solid.points[:, axis] - level
    upwards = np.take_along_axis(solid.simplices, height[solid.simplices].argsort(axis=1), axis=1)
    below = (height[upwards] < 0).sum(axis=1)
    sides = []
    cell = []
    for count in (1, 2, 3):  # The plane meets three edges, or four, which make two triangles.
        crossed = [*product(range(count), range(count, 4))]
        for triangle in [*combinations(crossed, 3)][::3]:
            sides.append(upwards[below == count][:, np.array(triangle)].reshape(-1, 2))
            cell.append(solid.cell[below == count])
    ends, numbers = np.unique(np.concatenate(sides), axis=0, return_inverse=True)
    if not len(ends):
        return None
    low, high = height[ends].T
    mix = _mixing(ends, np.column_stack([high, -low]) / (high - low)[:, None], len(height))
    return Pieces(
        points=np.delete(mix @ solid.points, axis, axis=1),
        simplices=numbers.reshape(-1, 3),
        cell=np.concatenate(cell),
        sampler=mix @ solid.sampler,
    )


def surface(grid: Grid) -> Pieces:
    """The triangles on the boundary of a solid, in all three coordinates."""
    spans = [set(span) for span in grid.shape.spans]
    faces = []
    for around in digit_lists(grid.shape.faces):
        sides = [{*side} for side in zip(around, around[1:] + around[:1], strict=True)]
        nodes = around + [spans.index(span) for span in (*sides, {*around}) if span in spans]
        faces.append((SHAPES[2, len(nodes)], nodes))
    shapes = dict.fromkeys(shape for shape, _ in faces)  # A wedge has two.
    parts = [_outer(grid, shape, [n for s, n in faces if s == shape]) for shape in shapes]
    starts = np.cumsum([0, *(len(part.points) for part in parts)])
    return Pieces(
        points=np.concatenate([part.points for part in parts]),
        simplices=np.concatenate([p.simplices + k for p, k in zip(parts, starts, strict=False)]),
        cell=np.concatenate([part.cell for part in parts]),
        sampler=sparse.vstack([part.sampler for part in parts], format="csr"),
    )


def _outer(grid: Grid, shape: Shape, nodes: list[list[int]]) -> Pieces:
    """The faces of one shape that belong to one cell only. `nodes` has a row for each in a cell."""
    faces = grid.cells[:, nodes].reshape(-1, len(nodes[0]))
    _, first, count = np.unique(np.sort(faces), axis=0, return_index=True, return_counts=True)
    outer = first[count == 1]
    pieces = subdivided(Grid(grid.points, faces[outer], shape))
    return replace(pieces, cell=outer[pieces.cell] // len(nodes))


def _kuhn(corners: Indices, lattice: Indices) -> Indices:
    """Kuhn's simplices in a lattice: from each point, one step along each axis in any order."""
    axes = np.eye(corners.shape[1], dtype=int)
    steps = axes.copy()
    for k in range(1, len(axes)):
        if (axes[k] + axes[k - 1]).tolist() not in corners.tolist():  # Follow the slanted side.
            steps[k] -= axes[k - 1]
    numbers = np.full([lattice.max() + 3] * len(axes), -1)
    numbers[tuple(lattice.T)] = np.arange(len(lattice))
    paths = np.array([np.cumsum([0 * steps[0], *order], axis=0) for order in permutations(steps)])
    simplices = numbers[tuple((lattice[:, None, None] + paths).T)].T.reshape(-1, len(axes) + 1)
    return np.asarray(simplices[simplices.min(axis=1) >= 0])


def _mixing(columns: Indices, weights: Matrix, size: int) -> Sparse:
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    return sparse.csr_matrix((weights.ravel(), columns.ravel(), starts), (len(columns), size))
