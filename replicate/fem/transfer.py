"""Carrying a state of a problem over to the same problem on another mesh."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from replicate.arrays import Indices, Matrix, Sparse, Variables, Vector
from replicate.cell_shapes import SHAPES
from replicate.errors import InputError
from replicate.mesh.interpolation import interpolation, simplices
from replicate.problem.base import Problem
from replicate.problem.restated import as_given

DOFS = "_dofs"
"""The ending of a stored field that holds the dofs of an element which its nodes cannot."""


class MeshedFields:
    """The mesh of a problem and the fields on it, as `geometry` and `fields` give them."""

    def __init__(self, problem: Problem) -> None:
        self._geometry = geometry = problem.geometry()
        self.fields = problem.fields(np.zeros(problem.size))
        axes = [geometry[axis] for axis in "xyz" if axis in geometry]
        if not axes or any(
            dimensions != axes[0][0] or len(dimensions) != 1 for dimensions, _ in axes
        ):
            raise InputError(
                f"{problem.name} has no mesh to interpolate on. For `coarser`, its `geometry` must "
                "give the coordinates x, y or z of the nodes that its `fields` refer to."
            )
        self.node = axes[0][0][0]
        """The name of the dimension that counts the nodes."""
        self.nodes: Matrix = np.column_stack([values for _, values in axes]).astype(float)
        if "cells" not in geometry and len(np.unique(self.nodes, axis=0)) < len(self.nodes):
            raise InputError(
                f"{problem.name} has several values at one node, and no cells, so `coarser` "
                "cannot interpolate its solutions."
            )

    @cached_property
    def cells(self) -> Indices:
        if "cells" in self._geometry:
            return np.asarray(self._geometry["cells"][1])
        return simplices(self.nodes)

    @property
    def corners(self) -> Indices:
        """Of each cell."""
        shape = SHAPES[self.nodes.shape[1], self.cells.shape[1]]
        return self.cells[:, : len(shape.corners)]

    @property
    def spacing(self) -> float:
        """The mean width of a cell, but for a factor that all meshes of one domain share."""
        shape = SHAPES[self.nodes.shape[1], self.cells.shape[1]]
        return float(len(self.cells) ** (-1 / shape.dimension))

    @property
    def element(self) -> tuple[object, ...]:
        """What differs between grids whose elements differ."""
        return self.cells.shape[1], *sorted(self.fields)

    @property
    def components(self) -> dict[str, tuple[int, ...]]:
        """The shape of each field's value at one place."""
        return {
            name: np.shape(values)[self.is_on_mesh(name) :]
            for name, (_, values) in self.fields.items()
            if not self.holds_dofs(name)
        }

    def is_on_mesh(self, name: str) -> bool:
        return tuple(self.fields[name][0][:1]) in ((self.node,), ("vertex",))

    def holds_dofs(self, name: str) -> bool:
        return name.endswith(DOFS) and name.removesuffix(DOFS) in self.fields


def require_transferable(coarse: Problem, fine: Problem) -> None:
    """Refuse two problems whose fields or domains differ."""
    source = MeshedFields(coarse)
    target = MeshedFields(fine)
    if source.components != target.components:
        raise InputError(
            f"A coarser problem must have the same fields. One has {_listed(source)}, and "
            f"{fine.name} has {_listed(target)}."
        )
    if not _fill_one_box(source, target):
        raise InputError(f"A coarser problem must have the same domain as {fine.name}.")
    if any(map(target.holds_dofs, target.fields)) and _form_basis(fine) is None:
        raise InputError(
            f"The dofs of {fine.name} are not values at the nodes of linear or quadratic cells. "
            "`coarser` takes such elements only in a FormProblem."
        )


class Transfer:
    """Interpolates a coarse state on a finer mesh. The meshes need not be nested.

    The result has the fine problem's own boundary values. It is a guess for Newton's method.
    """

    def __init__(self, coarse: Problem, fine: Problem) -> None:
        self._coarse = coarse
        self._fine = fine
        self._source = MeshedFields(coarse)
        self._target = MeshedFields(fine)

    def __call__(self, u: Vector) -> Vector:
        given = self._coarse.fields(u)
        fields: Variables = {}
        for name, (dimensions, blank) in self._target.fields.items():
            if self._target.holds_dofs(name):
                field = name.removesuffix(DOFS)
                values = self._projected(field, given[field][1])
            elif not self._target.is_on_mesh(name):
                values = given[name][1]
            elif dimensions[0] == self._target.node:
                values = _applied(self._to_nodes, given[name][1])
            else:
                values = _applied(self._to_vertices, given[name][1])
            fields[name] = dimensions, np.reshape(values, np.shape(blank))
        return np.asarray(self._fine.state(fields), dtype=float)

    @cached_property
    def _to_nodes(self) -> Sparse:
        return interpolation(self._source.nodes, self._source.cells, self._target.nodes)

    @cached_property
    def _to_vertices(self) -> Sparse:
        """For the pressure of a flow, whose mesh has its vertices first among the nodes."""
        source, target = (g.nodes[: g.corners.max() + 1] for g in (self._source, self._target))
        return interpolation(source, self._source.corners, target)

    @cached_property
    def _to_quadrature(self) -> Sparse:
        points = np.asarray(_form_basis(self._fine).global_coordinates())
        flat = points.reshape(len(points), -1).T
        return interpolation(self._source.nodes, self._source.cells, flat)

    def _projected(self, name: str, nodal: Matrix) -> Vector:
        """The dofs of a field that is nearest to the coarse one in L2."""
        basis = _form_basis(self._fine)
        if len(basis.basis[0]) > 1:
            names = [own for own in self._target.components if self._target.is_on_mesh(own)]
            basis = basis.split_bases()[names.index(name)]
        values = _applied(self._to_quadrature, nodal).T
        return np.asarray(basis.project(values.reshape(*nodal.shape[1:], *basis.dx.shape)))


def _form_basis(problem: Problem) -> Any:
    """The scikit-fem basis of a `FormProblem`, or None for any other problem."""
    return getattr(getattr(as_given(problem), "_forms", None), "basis", None)


def _applied(matrix: Sparse, values: Matrix) -> Matrix:
    return np.asarray(matrix @ np.reshape(values, (len(values), -1)))


def _fill_one_box(coarse: MeshedFields, fine: MeshedFields) -> bool:
    """Whether the bounding boxes agree, but for what a coarse cell can cut off a curved side."""
    if coarse.nodes.shape[1] != fine.nodes.shape[1]:
        return False
    widest = np.ptp(coarse.nodes[coarse.cells], axis=1).max()
    misses = [end(coarse.nodes, axis=0) - end(fine.nodes, axis=0) for end in (np.min, np.max)]
    return bool(np.abs(misses).max() <= widest)


def _listed(grid: MeshedFields) -> str:
    named = (f"{name} of shape {own}" if own else name for name, own in grid.components.items())
    return ", ".join(named)
