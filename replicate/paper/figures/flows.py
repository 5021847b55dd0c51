"""Stored velocity fields as pictures: the speed in colour, under streamlines."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from replicate.arrays import Matrix, Variables
from replicate.plots.style import COLOUR_MAP

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

    from replicate.catalogue.flow import Flow
    from replicate.paper.experiments import Results

__all__ = ["COLOUR_MAP", "STREAMLINES", "FieldKey", "Raster"]

FieldKey = tuple[int, float, str]
"""The run, mu and branch of a stored solution."""

_EDDIES = np.array([0.003, 0.02, 0.06, 0.12, 0.2])
STREAMLINES = np.concatenate([-_EDDIES[::-1], np.linspace(0.1, 0.9, 5), 1 + _EDDIES])
"""Shares of the flux that pass below each streamline. Those outside [0, 1] close into eddies."""


class Raster:
    """Evaluates a channel's quadratic velocities at the centres of square pixels."""

    def __init__(self, flow: Flow, rows: int = 120) -> None:
        from matplotlib.tri import Triangulation

        from replicate.catalogue.observables import quadratic_shapes

        self.flow = flow
        mesh = flow.mesh
        self.length, self.height = mesh.points.max(axis=0)
        pixel = self.height / rows
        self.x, self.y = (np.arange(pixel / 2, end, pixel) for end in (self.length, self.height))
        x, y = np.meshgrid(self.x, self.y)
        triangles = Triangulation(mesh.points[:, 0], mesh.points[:, 1], mesh.triangles)
        cell = np.asarray(triangles.get_trifinder()(x, y))
        self.outside = cell < 0
        self._nodes = mesh.cells[cell]
        corners = np.insert(mesh.points[mesh.triangles], 2, 1.0, axis=2)
        points = np.stack([x, y, np.ones_like(x)], axis=-1)
        share = np.einsum("yxi,yxij->yxj", points, np.linalg.inv(corners)[cell])
        self._weights = quadratic_shapes(share) * ~self.outside[..., None]

    def sample(self, fields: Variables | None) -> tuple[Matrix, Matrix]:
        """The speed, and the stream function in units of the flux. Row 0 is the lowest."""
        velocity = (fields or {})["velocity"][1]
        vx, vy = (np.einsum("yxk,yxk->yx", self._weights, v[self._nodes]) for v in velocity.T)
        return np.hypot(vx, vy), (vx.cumsum(axis=0) - vx / 2) / vx.sum(axis=0)

    def show(self, axes: Axes, results: Results, key: FieldKey) -> AxesImage:
        """Draw one stored solution."""
        run, mu, branch = key
        (solve,) = results.store.solves(run=run, mu=mu, branch=branch, arrays=True)
        speed, stream = (np.where(self.outside, np.nan, a) for a in self.sample(solve.fields))
        image = axes.imshow(
            speed,
            COLOUR_MAP,
            vmin=0,
            vmax=self.flow.peak,
            origin="lower",
            extent=(0, self.length, 0, self.height),
            interpolation="nearest",
        )
        lines = axes.contour(
            self.x, self.y, stream, STREAMLINES, colors="white", linewidths=0.35, linestyles="-"
        )
        lines.set_rasterized(True)
        axes.set_axis_off()
        return image
