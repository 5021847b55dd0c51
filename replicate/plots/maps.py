"""A field over a plane: its values in colour, under a vector's streamlines or arrows."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation
from scipy.spatial import KDTree

from replicate.arrays import Indices, Matrix, Vector
from replicate.plots.streamlines import stream_functions, stream_levels
from replicate.plots.style import COLOUR_MAP, SIGNED_COLOUR_MAP, limits
from replicate.plots.views import Maps

SHADES = 96
SIGNED = 0.1
"""A field has two signs if its smaller extreme is at least this share of the larger."""
ARROWS = 150
"""About how many a panel has."""


def colour_scale(scalars: Matrix, are_lengths: bool) -> tuple[float, float, str]:
    """The ends of a field's scale, and its colour map."""
    low, high = limits(scalars)
    if are_lengths:
        return 0.0, high, COLOUR_MAP
    largest = max(-low, high)
    if min(-low, high) >= SIGNED * largest:
        return -largest, largest, SIGNED_COLOUR_MAP
    return low, high, COLOUR_MAP


class Painter:
    """Draws one field of any of the solutions, on the scales of all."""

    def __init__(self, maps: Maps) -> None:
        self.maps = maps
        self.extent = np.ptp(maps.points, axis=0)
        low, high, colours = colour_scale(maps.scalars, maps.is_vector)
        self.scale = ScalarMappable(Normalize(low, high), colours)
        self.shades = np.linspace(low, high, SHADES)
        self.streams = None
        if maps.is_vector and maps.pieces and not maps.plane:
            self.streams = stream_functions(maps.pieces, maps.values)
            if self.streams is not None:
                self.levels = stream_levels(maps.pieces, self.streams, maps.scalars)

    def draw(self, axes: Axes, index: int) -> None:
        maps = self.maps
        values = maps.scalars[index]
        look: dict[str, Any] = {"cmap": self.scale.cmap, "norm": self.scale.norm}
        x, y = maps.points.T
        axes.grid(False)
        if maps.pieces is None:
            width = 72 * axes.get_position().width * axes.figure.bbox.width / axes.figure.dpi
            size = width**2 * self.extent[1] / self.extent[0] / len(values) / 3
            axes.set_facecolor("0.8")
            axes.scatter(x, y, s=min(size, 60), c=values, lw=0, rasterized=True, **look)
            return
        triangles = Triangulation(x, y, maps.pieces.simplices)
        if maps.by_cell:
            axes.tripcolor(triangles, facecolors=values, rasterized=True, **look)
        else:
            triangles.set_mask(~np.isfinite(values)[triangles.triangles].all(axis=1))
            filled = axes.tricontourf(triangles, values, self.shades, extend="both", **look)
            filled.set_rasterized(True)
        self._outline(axes, triangles)
        if self.streams is not None:
            self._streamlines(axes, triangles, self.streams, index)
        elif maps.is_vector:
            self._arrows(axes, maps.values[index, :, :2])
        axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
        axes.spines[:].set(color="0.75", zorder=0)

    def _outline(self, axes: Axes, triangles: Triangulation) -> None:
        assert self.maps.pieces
        # A cut's triangles do not meet edge to edge. From beneath, only the outer edges show.
        is_cut = bool(self.maps.plane)
        lines = LineCollection(
            list(self.maps.points[self.maps.pieces.rim]),
            colors="black",
            linewidths=1.4 if is_cut else 0.8,
            capstyle="round",
            zorder=0 if is_cut else 3,
            rasterized=is_cut,
            clip_on=False,
            in_layout=False,
        )
        axes.add_collection(lines)

    def _streamlines(self, axes: Axes, mesh: Triangulation, streams: Matrix, index: int) -> None:
        """Every other long one has an arrowhead: a flow and its reverse have the same lines."""
        levels = self.levels
        levels = levels[(streams[index].min() < levels) & (levels < streams[index].max())]
        if not len(levels):
            return
        lines = axes.tricontour(
            mesh, streams[index], levels, colors="white", linewidths=0.4, linestyles="-"
        )
        marked = [line for level in lines.allsegs[::2] for line in level]
        found = [_middle(line, self.extent.min() / 2) for line in marked]
        middles = [middle for middle in found if middle is not None]
        if middles:
            velocity = self.maps.values[index, self._nearest(np.array(middles))[1]]
            unit = velocity / np.maximum(np.hypot(*velocity.T), np.finfo(float).tiny)[:, None]
            head: dict[str, Any] = {
                "width": 0.01,
                "headwidth": 4.5,
                "headlength": 6,
                "headaxislength": 5,
            }
            size: dict[str, Any] = {"units": "inches", "scale_units": "inches", "scale": 1 / 0.06}
            axes.quiver(
                *np.transpose(middles), *unit.T, color="w", pivot="mid", angles="xy", **head, **size
            )

    def _arrows(self, axes: Axes, vectors: Matrix) -> None:
        """On a lattice, the longest nearly as long as its spacing."""
        points = self.maps.points
        step = np.sqrt(self.extent.prod() / ARROWS)
        counts = np.maximum(np.rint(self.extent / step), 1)
        shares = np.meshgrid(*((np.arange(n) + 0.5) / n for n in counts))
        lattice = points.min(axis=0) + self.extent * np.reshape(shares, (2, -1)).T
        distance, nearest = self._nearest(lattice)
        chosen = nearest[distance < step / 3]
        axes.quiver(
            *points[chosen].T,
            *(vectors[chosen] / self.shades[-1] * 0.9 * step).T,
            color="white",
            pivot="mid",
            angles="xy",
            scale_units="xy",
            scale=1,
            units="inches",
            width=0.009,
            minlength=0,
        )

    def _nearest(self, places: Matrix) -> tuple[Vector, Indices]:
        distance, number = KDTree(self.maps.points).query(places)
        return distance, number


def _middle(line: Matrix, shortest: float) -> Vector | None:
    """The point half way along a line that is long enough."""
    lengths = np.hypot(*np.diff(line, axis=0).T).cumsum()
    if not len(lengths) or lengths[-1] < shortest:
        return None
    return np.asarray(line[np.searchsorted(lengths, lengths[-1] / 2)])
