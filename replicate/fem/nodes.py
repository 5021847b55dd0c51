"""The fields of any element as values at the nodes of VTK's cells, and back again."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import skfem
from scipy import sparse

from replicate.arrays import Indices, Matrix, Sparse, Variables, Vector
from replicate.cell_shapes import HEXAHEDRON, LINE, QUAD, QUADRATIC, TETRA, TRIANGLE, WEDGE, Shape
from replicate.fem.bases import fresh_element

SKFEM_CELLS = {
    "RefLine": LINE,
    "RefTri": TRIANGLE,
    "RefQuad": QUAD,
    "RefTet": TETRA,
    "RefHex": HEXAHEDRON,
    "RefWedge": WEDGE,
}

ROUND_OFF = 1e-12
"""A shape function this close to zero or one at a node is exactly that."""


class NodalFields:
    """Fields at the nodes of a geometry. `samplers` take all dofs to each field's values there.

    A field whose dofs are not among those values also keeps them, as `NAME_dofs`.
    """

    def __init__(
        self,
        fields: Mapping[str, Indices],
        shapes: Mapping[str, tuple[int, ...]],
        samplers: Mapping[str, Sparse],
        geometry: Variables,
    ) -> None:
        self._fields = fields
        self._shapes = shapes
        self._samplers = samplers
        self._count = next(iter(samplers.values())).shape[1]
        self._sources = {name: _sources(samplers[name], fields[name]) for name in fields}
        self.geometry = geometry

    def fields(self, dofs: Vector) -> Variables:
        variables: Variables = {}
        for name, shape in self._shapes.items():
            axes = [f"{name}_axis{k}" for k in range(len(shape))]
            if shape == (len(self.geometry) - 1,):
                axes = ["component"]
            variables[name] = ("node", *axes), (self._samplers[name] @ dofs).reshape(-1, *shape)
            if self._sources[name] is None:
                variables[f"{name}_dofs"] = (f"{name}_dof",), dofs[self._fields[name]]
        return variables

    def dofs(self, variables: Variables) -> Vector:
        """The inverse of `fields`."""
        values = np.zeros(self._count)
        for name, dofs in self._fields.items():
            sources = self._sources[name]
            if sources is None:
                values[dofs] = variables[f"{name}_dofs"][1]
            else:
                values[dofs] = np.ravel(variables[name][1])[sources]
        return values


class Nodes(NodalFields):
    """The vertices, and for elements or meshes of higher order the nodes of quadratic cells."""

    def __init__(self, basis: Any, fields: Mapping[str, Indices]) -> None:
        mesh = basis.mesh
        element = basis.elem
        elements = [mesh.elem(), *getattr(element, "elems", [element])]
        curved = any(len(getattr(e, "elem", e).doflocs) > mesh.t.shape[0] for e in elements)
        reference, cells = _cells(mesh, curved, basis.tind)
        samplers = dict(zip(fields, _samplers(basis, reference, cells), strict=True))
        shapes = dict(zip(fields, (f.shape[:-2] for f in basis.basis[0]), strict=True))
        points = np.zeros((mesh.dim(), cells.max() + 1))
        points[:, cells] = basis.mapping.F(reference, basis.tind)
        geometry: Variables = {k: (("node",), x) for k, x in zip("xyz", points, strict=False)}
        negative = basis.mapping.detDF(reference.mean(axis=1, keepdims=True), basis.tind) < 0
        geometry["cells"] = ("cell", "cell_node"), upright(cells, reference, negative)
        super().__init__(fields, shapes, samplers, geometry)


def _cells(mesh: Any, quadratic: bool, chosen: Indices | None) -> tuple[Matrix, Indices]:
    """`numbered_nodes` of the cells that a basis covers: the `chosen` ones, or else all."""
    shape = SKFEM_CELLS[mesh.refdom.__name__]
    vertices = mesh.t[[mesh.refdom.p.T.tolist().index(corner) for corner in shape.corners.tolist()]]
    if chosen is not None:
        vertices = vertices[:, chosen]
    if isinstance(mesh, skfem.mesh.mesh_dg.MeshDG):  # A periodic vertex lies in two places.
        vertices = np.arange(vertices.size).reshape(vertices.shape)
    return numbered_nodes(QUADRATIC[shape] if quadratic else shape, vertices)


def numbered_nodes(shape: Shape, vertices: Indices) -> tuple[Matrix, Indices]:
    """The nodes of the reference cell, as columns, and the numbers of those of each cell.

    `vertices` has a row for each corner, in VTK's order, and a column for each cell.
    """
    spans = shape.spans
    keys = np.full((vertices.shape[1], len(spans), len(vertices)), -1)
    for k, span in enumerate(spans):
        keys[:, k, -len(span) :] = np.sort(vertices[span], axis=0).T
    _, numbers = np.unique(keys.reshape(-1, len(vertices)), axis=0, return_inverse=True)
    return shape.nodes.T, numbers.reshape(-1, len(spans))


def snapped(values: Matrix) -> Matrix:
    """Values of shape functions, without the round-off in their zeros and ones."""
    values = np.where(np.abs(values) < ROUND_OFF * np.abs(values).max(), 0.0, values)
    return np.where(np.abs(values - 1) < ROUND_OFF, 1.0, values)


def upright(cells: Indices, reference: Matrix, negative: Any) -> Indices:
    """Mirror each cell of negative volume. `negative` is a column that marks those."""
    if len(reference) == 1:
        return cells
    places = reference.T.tolist()
    mirrored = [places.index([y, x, *z]) for x, y, *z in places]
    return np.where(negative, cells[:, mirrored], cells)


def _samplers(basis: Any, reference: Matrix, cells: Indices) -> list[Sparse]:
    """For each field, the matrix from all dofs to its components at each node, as a cell has it."""
    _, first = np.unique(cells, return_index=True)
    cell, place = np.divmod(first, cells.shape[1])
    samplers: list[Sparse] = [0] * len(basis.basis[0])
    element = fresh_element(basis.elem)
    for k, dofs in enumerate(basis.element_dofs):
        for field, function in enumerate(element.gbasis(basis.mapping, reference, k, basis.tind)):
            shape = *function.shape[:-2], *cells.shape
            values = np.broadcast_to(np.asarray(function), shape)[..., cell, place]
            values = snapped(values.reshape(-1, len(first)).T)
            columns = np.repeat(dofs[cell], values.shape[1])
            entries = values.ravel(), (np.arange(values.size), columns)
            samplers[field] += sparse.csr_matrix(entries, (values.size, basis.N))
    return samplers


def _sources(sampler: Sparse, dofs: Indices) -> Indices | None:
    """For each dof a nodal value that equals it, if all have one."""
    sampler.eliminate_zeros()
    rows = np.flatnonzero(np.diff(sampler.indptr) == 1)
    rows = rows[sampler.data[sampler.indptr[rows]] == 1]
    sources = np.full(sampler.shape[1], -1)
    sources[sampler.indices[sampler.indptr[rows]]] = rows
    return sources[dofs] if (sources[dofs] >= 0).all() else None
