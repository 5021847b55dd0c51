"""A field in colour on a deformed mesh."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize

from replicate.arrays import Matrix, Vector
from replicate.plots.deformed import Deformed
from replicate.plots.maps import colour_scale

LAMP = np.array([-1, 2, 2]) / 3
"""The direction of the light: from the left, from above and from the viewer's side."""
SHADOW = 0.35
"""The share of its brightness that a face loses when the light only grazes it."""


class ShapePainter:
    """Draws the shape of any of the solutions, on the scales of all."""

    def __init__(self, view: Deformed) -> None:
        self.view = view
        low, high, colours = colour_scale(view.maps.scalars, view.maps.is_vector)
        self.scale = ScalarMappable(Normalize(low, high), colours)

    def draw(self, axes: Axes, index: int) -> None:
        """In space, nearer triangles and edges are painted over farther ones."""
        view = self.view
        pieces = self.view.maps.pieces
        assert pieces
        triangles = view.places[index][pieces.simplices]
        values = view.maps.scalars[index]
        if not view.maps.by_cell:
            values = values[pieces.simplices].mean(axis=1)
        colours = self.scale.to_rgba(values)
        rim = view.places[index][pieces.rim[:, [0, 1, 1]]]  # As triangles of no area.
        polygons = np.concatenate([triangles, rim])
        order = np.arange(len(polygons))
        if view.in_space:
            colours[:, :3] *= _brightness(triangles)[:, None]
            depths = np.concatenate([triangles[..., 2].min(axis=1), rim[..., 2].max(axis=1)])
            order = np.argsort(depths, kind="stable")
            axes.set_axis_off()
        colours = np.concatenate([colours, np.tile([0, 0, 0, 1], (len(rim), 1))])[order]
        widths = np.where(order < len(triangles), 0.2, 0.8)  # The thin lines close the seams.
        axes.add_collection(
            PolyCollection(
                polygons[order, :, :2],  # type: ignore[arg-type]
                facecolors=colours,
                edgecolors=colours,
                linewidths=widths,
                rasterized=True,
            )
        )
        low, high = view.frame
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        axes.grid(False)
        axes.spines[:].set(color="0.75")


def _brightness(triangles: Matrix) -> Vector:
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    areas = np.maximum(np.linalg.norm(normals, axis=1), np.finfo(float).tiny)
    return np.asarray(1 - SHADOW * (1 - np.abs(normals @ LAMP) / areas))
