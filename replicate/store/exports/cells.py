"""The cells of a geometry, as VTK knows them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from replicate.arrays import Indices, Matrix, Variables
from replicate.errors import InputError


@dataclass(frozen=True)
class Shape:
    """A type of cell, under meshio's name."""

    name: str
    corners: int
    middles: str = ""
    """For each further node, in VTK's order, the corners in whose middle it lies."""


_HEXAHEDRON = "01 12 23 30 45 56 67 74 04 15 26 37"
_LINE, _TRIANGLE = Shape("line", 2), Shape("triangle", 3)
SHAPES: dict[tuple[int, ...], Shape] = {
    (1, 2): _LINE,
    (1, 3): Shape("line3", 2, "01"),
    (2, 2): _LINE,
    (2, 3): _TRIANGLE,
    (2, 6): Shape("triangle6", 3, "01 12 20"),
    (2, 4): Shape("quad", 4),
    (2, 8): Shape("quad8", 4, "01 12 23 30"),
    (2, 9): Shape("quad9", 4, "01 12 23 30 0123"),
    (3, 2): _LINE,
    (3, 3): _TRIANGLE,
    (3, 4): Shape("tetra", 4),
    (3, 10): Shape("tetra10", 4, "01 12 20 03 13 23"),
    (3, 6): Shape("wedge", 6),
    (3, 8): Shape("hexahedron", 8),
    (3, 20): Shape("hexahedron20", 8, _HEXAHEDRON),
    (3, 27): Shape("hexahedron27", 8, f"{_HEXAHEDRON} 0374 1265 0154 3267 0123 4567 01234567"),
}
"""By the dimension of space and the number of nodes in a cell."""


@dataclass(frozen=True)
class Grid:
    """Nodes, and cells of one shape."""

    points: Matrix
    cells: Indices
    shape: Shape

    def at_nodes(self, values: NDArray[Any]) -> NDArray[Any] | None:
        """A field at every node, if it is given there or at the vertices, which come first."""
        nodes = len(self.points)
        corners = self.cells[:, : self.shape.corners]
        if len(values) == nodes:
            return values
        if not self.shape.middles or len(values) != corners.max() + 1:
            return None
        nodal = np.concatenate([values, np.zeros((nodes - len(values), *values.shape[1:]))])
        for node, around in enumerate(self.shape.middles.split(), self.shape.corners):
            nodal[self.cells[:, node]] = values[corners[:, [*map(int, around)]]].mean(axis=1)
        return nodal


def grid_of(geometry: Variables) -> Grid:
    """The grid in `x`, `y`, `z` and `cells`. Points on a line need no cells."""
    arrays = {name: np.asarray(values) for name, (_, values) in geometry.items()}
    axes = [arrays[name] for name in "xyz" if name in arrays]
    cells = arrays.get("cells")
    if axes and all(axis.shape == (axes[0].size,) for axis in axes):
        points = np.column_stack(axes).astype(float)
        shape = None if cells is None else SHAPES.get((len(axes), *cells.shape[1:]))
        if cells is not None and shape:
            return Grid(points, cells, shape)
        if len(axes) == 1:
            order = np.argsort(axes[0])
            return Grid(points, np.column_stack([order[:-1], order[1:]]), _LINE)
    raise InputError(
        "VTU needs a geometry with x alone, or with coordinates and cells that are lines, "
        "triangles, quadrilaterals, tetrahedra, wedges or hexahedra. "
        "This problem has neither. Export to netCDF instead."
    )
