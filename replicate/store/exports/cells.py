"""The cells of a geometry, as VTK knows them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from replicate.arrays import Indices, Matrix, Variables
from replicate.cell_shapes import LINE, SHAPES, Shape, digit_lists
from replicate.errors import InputError


@dataclass(frozen=True)
class Grid:
    """Nodes, and cells of one shape."""

    points: Matrix
    cells: Indices
    shape: Shape

    def at_nodes(self, values: NDArray[Any]) -> NDArray[Any] | None:
        """A field at every node, if it is given there or at the vertices, which come first."""
        nodes = len(self.points)
        corners = self.cells[:, : len(self.shape.corners)]
        if len(values) == nodes:
            return values
        if not self.shape.middles or len(values) != corners.max() + 1:
            return None
        nodal = np.concatenate([values, np.zeros((nodes - len(values), *values.shape[1:]))])
        for node, span in enumerate(digit_lists(self.shape.middles), corners.shape[1]):
            nodal[self.cells[:, node]] = values[corners[:, span]].mean(axis=1)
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
            return Grid(points, np.column_stack([order[:-1], order[1:]]), LINE)
    raise InputError(
        "VTU needs a geometry with x alone, or with coordinates and cells that are lines, "
        "triangles, quadrilaterals, tetrahedra, wedges or hexahedra. "
        "This problem has neither. Export to netCDF instead."
    )
