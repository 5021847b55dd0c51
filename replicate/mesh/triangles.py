"""Triangle meshes, and the numbering of their quadratic nodes that every engine shares."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from replicate.arrays import Indices, Matrix, Variables, Vector

Mask: TypeAlias = NDArray[np.bool_]
SOLID_OUTLINE = "the solid's outline"
"""The group of the edges along which a solid region was taken out."""


@dataclass(frozen=True, eq=False)
class Mesh:
    """Counter-clockwise triangles, with named groups of boundary edges as vertex pairs.

    The quadratic nodes are the vertices followed by the midpoints of `edges`.
    """

    points: Matrix
    triangles: Indices
    boundaries: Mapping[str, Indices] = field(default_factory=dict)
    interior: Mapping[str, Indices] = field(default_factory=dict)
    """The edges of each group that have a triangle on both sides."""
    remarks: tuple[str, ...] = ()
    """What the user should know of how the mesh was read."""

    @cached_property
    def edges(self) -> Indices:
        """Each edge once, lower vertex first, in lexicographic order."""
        return np.column_stack(np.divmod(self._edge_keys, len(self.points)))

    @cached_property
    def boundary_edges(self) -> Indices:
        """The edges of one triangle only, directed so that the domain lies to their left."""
        return np.asarray(self._sides[self.on_boundary[self.side_edges.ravel()]])

    @cached_property
    def side_edges(self) -> Indices:
        """Position in `edges` of each triangle's sides 01, 12 and 20."""
        return self.edge_index(self._sides).reshape(-1, 3)

    @cached_property
    def on_boundary(self) -> Mask:
        """Which of `edges` belong to one triangle only."""
        return np.asarray(np.bincount(self.side_edges.ravel()) == 1)

    @cached_property
    def nodes(self) -> Matrix:
        """Coordinates of the quadratic nodes."""
        return np.vstack([self.points, self.points[self.edges].mean(axis=1)])

    @cached_property
    def cells(self) -> Indices:
        """Six nodes a triangle, in VTK's order: corners, then sides 01, 12 and 20."""
        return np.hstack([self.triangles, len(self.points) + self.side_edges])

    @cached_property
    def areas(self) -> Vector:
        """Signed areas, positive for counter-clockwise triangles."""
        a, b, c = self.points[self.triangles.T]
        x1, y1 = (b - a).T
        x2, y2 = (c - a).T
        return np.asarray((x1 * y2 - x2 * y1) / 2)

    @cached_property
    def digest(self) -> str:
        """A hash of the coordinates, the cells and the boundary groups."""
        digest = hashlib.sha256((self.points + 0.0).astype("<f8").tobytes())
        digest.update(self.triangles.astype("<i8").tobytes())
        for name in sorted(self.boundaries):
            digest.update(name.encode() + self.boundary_nodes(name).astype("<i8").tobytes())
        return digest.hexdigest()

    @property
    def unknowns(self) -> int:
        """Size of the Taylor-Hood space, boundary values included, as the paper counts it."""
        return 2 * len(self.nodes) + len(self.points)

    def edge_index(self, pairs: Indices) -> Indices:
        """Position in `edges` of each vertex pair."""
        return np.searchsorted(self._edge_keys, self._keys(pairs))

    def midpoints(self, pairs: Indices) -> Indices:
        """The quadratic node in the middle of each of some edges."""
        return len(self.points) + self.edge_index(pairs)

    def vectors(self, pairs: Indices) -> Matrix:
        """From the first vertex of each pair to the second."""
        return np.asarray(self.points[pairs[:, 1]] - self.points[pairs[:, 0]])

    def has_edges(self, pairs: Indices) -> Mask:
        """Which vertex pairs are edges."""
        return np.asarray(
            self._edge_keys.take(self.edge_index(pairs), mode="clip") == self._keys(pairs)
        )

    def boundary_nodes(self, name: str) -> Indices:
        """The quadratic nodes on a boundary group, in increasing order."""
        pairs = self.boundaries[name]
        return np.union1d(pairs, self.midpoints(pairs))

    def directed(self, name: str) -> Indices:
        """A group's edges as `boundary_edges` has them. A group that is absent has none."""
        edges = self.boundary_edges
        pairs = self.boundaries.get(name, edges[:0])
        return edges[np.isin(self._keys(edges), self._keys(pairs))]

    def with_boundaries(self, boundaries: Mapping[str, Indices]) -> Mesh:
        """The same triangles with other boundary groups."""
        return replace(self, boundaries=boundaries)

    def canonical(self) -> Mesh:
        """The same mesh in a numbering that depends on its geometry alone."""
        order = np.lexsort(self.points.T[::-1])
        number = np.argsort(order)
        triangles = number[
            np.where(self.areas[:, None] < 0, self.triangles[:, ::-1], self.triangles)
        ]
        turns = (triangles.argmin(axis=1)[:, None] + np.arange(3)) % 3
        triangles = np.unique(np.take_along_axis(triangles, turns, axis=1), axis=0)
        boundaries, interior = (
            {name: np.unique(np.sort(number[pairs]), axis=0) for name, pairs in groups.items()}
            for groups in (self.boundaries, self.interior)
        )
        return Mesh(self.points[order], triangles, boundaries, interior, self.remarks)

    def variables(self) -> Variables:
        """The mesh as it is stored beside nodal fields."""
        x, y = self.nodes.T
        stored: Variables = {
            "x": (("node",), x),
            "y": (("node",), y),
            "cells": (("cell", "cell_node"), self.cells),
        }
        for name, pairs in self.boundaries.items():
            stored[f"{name}_edges"] = ((f"{name}_edge", "end"), pairs)
        return stored

    @property
    def _sides(self) -> Indices:
        return self.triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)

    @cached_property
    def _edge_keys(self) -> Indices:
        return np.unique(self._keys(self._sides))

    def _keys(self, pairs: Indices) -> Indices:
        low, high = np.sort(pairs, axis=1).astype(np.int64).T
        return np.asarray(low * len(self.points) + high)


def components(first: Indices, second: Indices, size: int) -> Indices:
    """For each of `size` things, the number of its connected part. The pairs are the links."""
    graph = coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return np.asarray(connected_components(graph, directed=False)[1])
