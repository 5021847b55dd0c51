"""The paper's two domains, and the meshes that this package makes of them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from replicate.arrays import Indices, Vector
from replicate.errors import InputError
from replicate.mesh.groups import labelled
from replicate.mesh.names import role_of
from replicate.mesh.triangles import Mesh

EXPANSION = 10.0
"""The x at which the duct opens into the channel."""
LENGTH = 50.0
HEIGHT = 7.5
ON_SIDE = 1e-5
"""A node this near a side of the domain lies on it. A mesh file may hold single precision."""


@dataclass(frozen=True)
class Expansion:
    """A duct between heights `low` and `high` that opens into a wider channel."""

    name: str
    low: float
    high: float

    @property
    def corners(self) -> list[tuple[float, float]]:
        """Anticlockwise, from the top of the inlet."""
        lower = [(0.0, self.low), (EXPANSION, self.low), (EXPANSION, 0.0), (LENGTH, 0.0)]
        upper = [(LENGTH, HEIGHT), (EXPANSION, HEIGHT), (EXPANSION, self.high)]
        return [(0.0, self.high), *lower, *upper]

    def mesh(self, rows: int, duct_columns: int, columns: int) -> Mesh:
        """A structured mesh whose columns narrow towards the expansion.

        Diagonals are mirrored in the duct's axis. That makes the mesh as symmetric as the domain,
        and leaves no triangle with two sides on a wall.
        """
        x = np.concatenate(
            [
                EXPANSION - EXPANSION * _graded(duct_columns)[:0:-1],
                EXPANSION + (LENGTH - EXPANSION) * _graded(columns),
            ]
        )
        y = np.linspace(0.0, HEIGHT, rows + 1)
        i, j = np.mgrid[: len(x) - 1, :rows].reshape(2, -1)
        height = (y[j] + y[j + 1]) / 2
        inside = (i >= duct_columns) | ((self.low < height) & (height < self.high))
        quads = ((i * len(y) + j)[:, None] + [0, len(y), len(y) + 1, 1])[inside]
        below = height[inside] < (self.low + self.high) / 2
        halves = quads[below][:, [0, 1, 2, 0, 2, 3]], quads[~below][:, [0, 1, 3, 1, 2, 3]]
        used, triangles = np.unique(np.concatenate(halves), return_inverse=True)
        points = np.column_stack([x[used // len(y)], y[used % len(y)]])
        return self.fit(Mesh(points, triangles.reshape(-1, 3)).canonical())

    def fit(self, mesh: Mesh) -> Mesh:
        """Name a mesh's boundaries from the geometry, and refuse a mesh of another domain."""
        edges = mesh.boundary_edges
        corners = self.corners
        side: Indices = np.full(len(edges), -1)
        ends = mesh.points[edges]
        for k, segment in enumerate(zip(corners, corners[1:] + corners[:1], strict=True)):
            low = np.min(segment, axis=0) - ON_SIDE
            high = np.max(segment, axis=0) + ON_SIDE
            box = (ends > low) & (ends < high)
            side[box.all(axis=(1, 2))] = k
        if (side < 0).any():
            x, y = ends[side < 0][0].mean(axis=0)
            raise InputError(
                f"This is not a mesh of the {self.name}: its boundary passes through "
                f"({x:.4g}, {y:.4g}). Use the problem `flow` for other domains."
            )
        inlet = side == 0
        outlet = side == 4
        roles = {"inlet": edges[inlet], "outlet": edges[outlet], "wall": edges[~inlet & ~outlet]}
        remarks = mesh.remarks
        unused = _at_odds(mesh, roles)
        if unused:
            remarks += (
                f"The {self.name} takes its boundaries from its geometry, so these groups are not "
                f"used: {', '.join(unused)}. The problem `flow` would use them.",
            )
        return replace(mesh, boundaries=roles, interior={}, remarks=remarks)


def _at_odds(mesh: Mesh, roles: dict[str, Indices]) -> list[str]:
    """The groups that do not lie within one role, or whose name states another."""
    return [
        label
        for label, edges in labelled(mesh).items()
        if not any(
            np.isin(edges, mesh.edge_index(pairs)).all() and role_of(label) in (None, role)
            for role, pairs in roles.items()
        )
    ]


def _graded(cells: int, ratio: float = 8.0) -> Vector:
    """Points on [0, 1] whose spacing grows linearly, by `ratio` from end to end."""
    s = np.linspace(0.0, 1.0, cells + 1)
    return np.asarray(s * (2 + (ratio - 1) * s) / (ratio + 1))


CHANNEL = Expansion("sudden-expansion channel", 2.5, 5.0)
STEP = Expansion("backward-facing step", 3.75, 7.5)
