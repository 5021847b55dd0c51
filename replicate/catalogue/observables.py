"""Outputs of a flow. Each is (a + mu b) · (v, p), and `rows` gives a and b."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from replicate.arrays import Indices, Matrix, Vector
from replicate.errors import InputError
from replicate.fem import TaylorHood
from replicate.mesh.triangles import Mesh

ROUND_OFF = 1e-9
"""The barycentric coordinate that is zero but for round-off."""
_LINEAR_MASS = (1 + np.eye(3)) / 12
_OPPOSITE = np.roll(np.eye(3), 1, axis=1)
"""For each corner of a triangle, the side that lies across from it."""
_QUADRATIC_MASS = (
    np.block([[7 * np.eye(3) - 1, -4 * _OPPOSITE], [-4 * _OPPOSITE.T, 16 * (1 + np.eye(3))]]) / 180
)
"""The mass matrices of a triangle of unit area: its corners, and then its sides 01, 12 and 20."""
ON_EDGE = 1e-4
"""A probe outside a cell by less than this share of its height lies on its edge."""


def quadratic_shapes(w: Matrix) -> Matrix:
    """A triangle's six shape functions, from barycentric coordinates along the last axis."""
    return np.concatenate([w * (2 * w - 1), 4 * w * np.roll(w, -1, axis=-1)], axis=-1)


@dataclass(frozen=True)
class Probe:
    """A velocity component or the pressure at a point."""

    quantity: Literal["vx", "vy", "p"]
    x: float
    y: float

    def describe(self) -> Any:
        return [self.quantity, self.x, self.y]

    def locate(self, mesh: Mesh) -> tuple[int, Vector]:
        """The triangle that holds the point, and the point's barycentric coordinates in it."""
        dx, dy = (mesh.points[mesh.triangles] - (self.x, self.y)).T
        after = [1, 2, 0]
        before = [2, 0, 1]
        weights = (dx[after] * dy[before] - dx[before] * dy[after]) / (2 * mesh.areas)
        cell = int(weights.min(axis=0).argmax())
        if not weights[:, cell].min() > -ON_EDGE:
            raise InputError(f"The probe at ({self.x:g}, {self.y:g}) lies outside the mesh.")
        return cell, weights[:, cell]

    def is_on_plate(self, mesh: Mesh) -> bool:
        """Whether the point lies on a cut, where each side has a node of its own."""
        cell, weights = self.locate(mesh)
        around = mesh.points[mesh.triangles[cell, weights > ROUND_OFF]]
        places = (mesh.nodes == around.mean(axis=0)).all(axis=1)
        return bool(places.sum() > 1)

    def slope(self, mesh: Mesh) -> float:
        """The largest value at the point of a field whose L2 norm on that one cell is one."""
        cell, w = self.locate(mesh)
        shapes = w if self.quantity == "p" else quadratic_shapes(w)
        mass = mesh.areas[cell] * (_LINEAR_MASS if self.quantity == "p" else _QUADRATIC_MASS)
        return float(np.sqrt(shapes @ np.linalg.solve(mass, shapes)))

    def rows(self, mesh: Mesh, forms: TaylorHood) -> tuple[Vector, Vector]:
        cell, w = self.locate(mesh)
        row = np.zeros(mesh.unknowns)
        if self.quantity == "p":
            row[2 * len(mesh.nodes) + mesh.triangles[cell]] = w
        else:
            row[2 * mesh.cells[cell] + (self.quantity == "vy")] = quadratic_shapes(w)
        return row, np.zeros_like(row)


@dataclass(frozen=True, eq=False)
class Force:
    """One component of the fluid's force on some walls, at unit density.

    It is the reaction of the viscous and pressure terms at the walls' nodes, which converges
    faster than an integral of the stress. Convection's share vanishes like h³ on a no-slip wall;
    leaving it out keeps the output linear, so that a reduced model gives it without the mesh.
    """

    component: int
    nodes: Indices

    def describe(self) -> Any:
        return [self.component, self.nodes.tolist()]

    def rows(self, mesh: Mesh, forms: TaylorHood) -> tuple[Vector, Vector]:
        test = np.zeros(2 * len(mesh.nodes))
        test[2 * self.nodes + self.component] = -1.0
        pressure = forms.divergence @ test
        viscous = forms.stiffness @ test
        return np.r_[np.zeros_like(viscous), pressure], np.r_[viscous, np.zeros_like(pressure)]
