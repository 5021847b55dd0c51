"""Interpolating nodal values of one mesh at any points, for every cell in `cell_shapes`."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree

from replicate.arrays import Indices, Matrix, Sparse, Vector
from replicate.cell_shapes import SHAPES, Shape

CANDIDATES = 64
"""A point is sought in so many cells, those with the nearest centres, the nearest first."""
INSIDE = 1e-9
"""A point this near a cell lies in it, in the coordinates of the reference cell."""
NEWTON_STEPS = 3
"""They invert the map of a curved or a skew cell, which is nearly affine."""


def interpolation(nodes: Matrix, cells: Indices, points: Matrix) -> Sparse:
    """The matrix from the values at the nodes to those at the points. Each has a row of its own.

    It is exact for the polynomials of the cells. A point outside the mesh, as on a curved boundary,
    takes its value from the cell that it is least outside of.
    """
    element = _Element(SHAPES[nodes.shape[1], cells.shape[1]])
    centres = KDTree(nodes[cells].mean(axis=1))
    owners = np.zeros(len(points), dtype=int)
    places = np.zeros((len(points), element.dimension))
    least = np.full(len(points), np.inf)
    for rank in range(1, min(CANDIDATES, len(cells)) + 1):
        sought = np.flatnonzero(least > INSIDE)
        if not len(sought):
            break
        candidates = centres.query(points[sought], [rank])[1][:, 0]
        found = element.inverse_map(nodes[cells[candidates]], points[sought])
        excess = element.excess(found)
        is_better = excess < least[sought]
        improved = sought[is_better]
        owners[improved] = candidates[is_better]
        places[improved] = found[is_better]
        least[improved] = excess[is_better]
    rows = np.repeat(np.arange(len(points)), cells.shape[1])
    entries = element.values(places).ravel(), (rows, cells[owners].ravel())
    return sparse.csr_matrix(entries, (len(points), len(nodes)))


def simplices(nodes: Matrix) -> Indices:
    """Linear cells for nodes that have none, such as those of finite differences."""
    if nodes.shape[1] > 1:
        return np.asarray(Delaunay(nodes).simplices)
    order = np.argsort(nodes[:, 0])
    return np.column_stack([order[:-1], order[1:]])


class _Element:
    """The shape functions of a reference cell, as combinations of monomials."""

    def __init__(self, shape: Shape) -> None:
        self.dimension = shape.dimension
        self._centre = shape.corners.mean(axis=0)
        # A simplex bounds the sum of all coordinates by one, a wedge that of two, a box none.
        corners = shape.corners
        sums = np.cumsum(corners, axis=1).max(axis=0)
        self._summed = int((sums == 1).sum())
        self._powers = np.zeros((0, self.dimension), dtype=int)
        # The lowest monomials that the nodes can tell apart span the cell's polynomials.
        degree = 2 if shape.middles else 1
        for powers in sorted(product(range(degree + 1), repeat=self.dimension), key=_simplicity):
            widened = np.vstack([self._powers, powers])
            if np.linalg.matrix_rank(_monomials(shape.nodes, widened)) == len(widened):
                self._powers = widened
        self._coefficients = np.linalg.inv(_monomials(shape.nodes, self._powers))

    def values(self, places: Matrix) -> Matrix:
        """Of each shape function, a place to a row."""
        return np.asarray(_monomials(places, self._powers) @ self._coefficients)

    def excess(self, places: Matrix) -> Vector:
        """How far each place lies outside the reference cell."""
        beyond_sum = places[:, : self._summed].sum(axis=1) - 1
        return np.asarray(np.max([-places.min(axis=1), places.max(axis=1) - 1, beyond_sum], axis=0))

    def inverse_map(self, cells: Matrix, points: Matrix) -> Matrix:
        """Where each point lies in the reference cell, given the nodes of one cell for each.

        The Jacobian is that at the centre. Least squares serve a surface or a curve in space.
        """
        half_steps = np.eye(self.dimension) / 2  # A central difference is exact for a quadratic.
        slopes = self.values(self._centre + half_steps) - self.values(self._centre - half_steps)
        tangents = slopes @ cells
        inverses = np.linalg.inv(tangents @ tangents.transpose(0, 2, 1)) @ tangents
        places = np.tile(self._centre, (len(points), 1))
        for _ in range(NEWTON_STEPS):
            miss = points - np.einsum("pn,pnx->px", self.values(places), cells)
            step = np.einsum("prx,px->pr", inverses, miss)
            places = places + step
            if np.abs(step).max() < INSIDE:
                break
        return np.asarray(places)


def _simplicity(powers: tuple[int, ...]) -> tuple[int, int]:
    return sum(powers), max(powers)


def _monomials(places: Matrix, powers: Indices) -> Matrix:
    values = np.ones((len(places), len(powers)))
    for x, own in zip(places.T, powers.T, strict=True):
        values *= np.column_stack([np.ones_like(x), x, x * x])[:, own]
    return values
