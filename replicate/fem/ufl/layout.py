"""How the dofs of a function are stored and drawn."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from replicate.arrays import Indices, Matrix, Sparse, Variables, Vector
from replicate.cell_shapes import HEXAHEDRON, LINE, QUAD, QUADRATIC, TETRA, TRIANGLE, WEDGE
from replicate.errors import InputError
from replicate.fem.nodes import NodalFields, numbered_nodes, snapped, upright
from replicate.fem.ufl.space import Field, Space
from replicate.mesh.triangles import Mesh

FENICS_CELLS = {
    "interval": LINE,
    "triangle": TRIANGLE,
    "quadrilateral": QUAD,
    "tetrahedron": TETRA,
    "hexahedron": HEXAHEDRON,
    "prism": WEDGE,
}

AT_NODE = 1e-6
"""A dof within this share of the smallest cell from a node belongs to it."""


def layout_of(space: Space, fields: Mapping[str, Field]) -> NodalFields | DofList:
    """Values at nodes, unless legacy FEniCS has a scalar space or cannot evaluate the element."""
    if not space.is_legacy:
        return _nodal_fields(space, fields)
    if len(fields) == 1 and space.fields[0].shape == ():
        return DofList(space.whole)
    try:
        return _nodal_fields(space, fields)
    except RuntimeError:  # As on quadrilaterals and hexahedra.
        return DofList(space.whole)


def _nodal_fields(space: Space, fields: Mapping[str, Field]) -> NodalFields:
    """Each field at the nodes of VTK's cells, which are quadratic if any field or the mesh is."""
    if space.cell not in FENICS_CELLS:
        known = ", ".join(FENICS_CELLS)
        raise InputError(f"UFLProblem takes cells of type {known}, not {space.cell}.")
    shape = FENICS_CELLS[space.cell]
    corners = shape.corners.tolist()
    by_fenics = sorted(corners, key=lambda corner: corner[::-1])  # There, x varies fastest.
    vertices = space.vertices().T[[by_fenics.index(corner) for corner in corners]]
    corner_points = space.points(np.array(corners, dtype=float))
    fills_space = corner_points.shape[2] == shape.dimension
    # A stored cell is known by its count of nodes. On a surface only linear ones can be told apart.
    is_linear = not space.is_curved and all(field.degree <= 1 for field in fields.values())
    stored = QUADRATIC[shape] if fills_space and not is_linear else shape
    reference, cells = numbered_nodes(stored, vertices)

    _, first = np.unique(cells, return_index=True)
    cell, place = np.divmod(first, cells.shape[1])
    points = space.points(reference.T)[cell, place]
    geometry: Variables = {k: (("node",), x) for k, x in zip("xyz", points.T, strict=False)}
    if fills_space:
        cells = upright(cells, reference, _is_mirrored(corners, corner_points)[:, None])
    if fills_space or shape != QUAD:  # On a surface, four nodes would be a tetrahedron.
        geometry["cells"] = ("cell", "cell_node"), cells

    count = sum(len(field.dofs) for field in fields.values())
    samplers = {
        name: _sampler(*space.shape_functions(field, reference.T, cell, place), count)
        for name, field in fields.items()
    }
    dofs = {name: field.dofs for name, field in fields.items()}
    shapes = {name: field.shape for name, field in fields.items()}
    return NodalFields(dofs, shapes, samplers, geometry)


def _is_mirrored(corners: list[list[int]], points: Matrix) -> Any:
    """For each cell, whether the edges from its first corner have a negative determinant."""
    axes = np.eye(len(corners[0]), dtype=int).tolist()
    edges = points[:, [corners.index(axis) for axis in axes]] - points[:, :1]
    return np.linalg.det(edges) < 0


def _sampler(dofs: Indices, values: Matrix, count: int) -> Sparse:
    """The matrix from all dofs to each component at each node."""
    values = snapped(values)
    nodes, components, functions = np.nonzero(values)
    rows = nodes * values.shape[1] + components
    entries = values[nodes, components, functions], (rows, dofs[nodes, functions])
    return sparse.csr_matrix(entries, (values.shape[0] * values.shape[1], count))


class DofList:
    """All dofs of a legacy space as the one field `u`, in an order that dolfin does not decide.

    Stores of earlier releases have every space in this form.
    """

    def __init__(self, space: Any) -> None:
        self.order, self.geometry = _ordered_dofs(space)

    def fields(self, dofs: Vector) -> Variables:
        return {"u": (("node",), dofs[self.order])}

    def dofs(self, variables: Variables) -> Vector:
        """The inverse of `fields`."""
        values = np.empty(len(self.order))
        values[self.order] = variables["u"][1]
        return values


def _ordered_dofs(space: Any) -> tuple[Indices, Variables]:
    """Dofs that are the nodes of linear or quadratic triangles get their order and their cells."""
    grid = space.mesh()
    points = space.tabulate_dof_coordinates()
    if grid.ufl_cell().cellname() == "triangle" and points.shape[1] == 2:
        mesh = Mesh(grid.coordinates().copy(), grid.cells().astype(int)).canonical()
        for nodes, cells in ((mesh.points, mesh.triangles), (mesh.nodes, mesh.cells)):
            distance, order = KDTree(points).query(nodes)
            if len(nodes) == len(points) and distance.max() < AT_NODE * grid.hmin():
                x, y = nodes.T
                cell = ("cell", "cell_node"), cells
                return order, {"x": (("node",), x), "y": (("node",), y), "cells": cell}
    order = np.lexsort(points.T[::-1])
    return order, {k: (("node",), c) for k, c in zip("xyz", points[order].T, strict=False)}
