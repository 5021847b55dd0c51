"""A function space of legacy FEniCS (dolfin 2019)."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from types import ModuleType
from typing import Any

import numpy as np

from replicate.arrays import Indices, Matrix, Vector
from replicate.errors import InputError
from replicate.fem.fenics_engine import LOCK, DolfinAssembly, assign, df
from replicate.fem.ufl.space import QUADRATURE_ELEMENT, SPREAD_MESH, Field


class DolfinSpace:
    """See `Space`."""

    ufl: ModuleType = sys.modules[df.inner.__module__.partition(".")[0]]
    """Debian calls it `ufl_legacy`, and conda-forge `ufl`."""
    lock: AbstractContextManager[Any] = LOCK
    is_legacy = True
    is_curved = False

    def __init__(self, u: Any) -> None:
        self._u = u
        self.whole = u.function_space()
        self._mesh = self.whole.mesh()
        ranks = df.MPI.size(self._mesh.mpi_comm())
        if ranks > 1:
            raise InputError(SPREAD_MESH.format(ranks=ranks))
        self.cell: str = self._mesh.ufl_cell().cellname()
        self.fields: Sequence[Field] = list(_parts(self.whole))
        if any(field.space.ufl_element().family() == "Quadrature" for field in self.fields):
            raise InputError(QUADRATURE_ELEMENT)

    @property
    def has_default_degree(self) -> bool:
        return df.parameters["form_compiler"]["quadrature_degree"] not in (None, -1)

    def place_of_view(self, coefficient: Any) -> Sequence[int] | None:
        if not (
            isinstance(coefficient, df.Function)
            and coefficient._cpp_object.vector().id() == self._u.vector().id()
        ):
            return None
        return [int(number) for number in coefficient.function_space().component()]

    def value_size(self, part: Any) -> int:
        return int(part.ufl_element().value_size())

    def is_constant(self, item: Any) -> bool:
        return isinstance(item, df.Constant) and item.ufl_shape == ()

    def constants(self, form: Any) -> Sequence[Any]:
        return list(form.coefficients())

    def constant_value(self, constant: Any) -> float:
        return float(constant)

    def assign_constant(self, constant: Any, value: float) -> None:
        constant.assign(value)

    def values(self) -> Vector:
        return np.array(self._u.vector().get_local())

    def assign(self, values: Vector) -> None:
        assign(self._u, values)

    def boundary_values(self, bcs: Sequence[Any]) -> dict[int, float]:
        return {dof: value for bc in bcs for dof, value in bc.get_boundary_values().items()}

    def arguments(self) -> tuple[Any, Any]:
        return df.TrialFunction(self.whole), df.TestFunction(self.whole)

    def derivative(self, form: Any) -> Any:
        return df.derivative(form, self._u)

    def is_form(self, item: Any) -> bool:
        return hasattr(item, "integrals")

    def assembler(self, form: Any, dofs: Indices) -> DolfinAssembly:
        return DolfinAssembly(form, dofs)

    def vertices(self) -> Indices:
        return np.array(self._mesh.cells(), dtype=int)

    def points(self, reference: Matrix) -> Matrix:
        corners = self._mesh.coordinates()[self.vertices()]
        if self._mesh.ufl_cell().is_simplex():
            weights = np.column_stack([1 - reference.sum(axis=1), reference])
        else:
            weights = np.ones((len(reference), 1))
            for x in reference.T[:, :, None]:
                weights = np.hstack([weights * (1 - x), weights * x])
        return np.asarray(weights @ corners)

    def shape_functions(
        self, field: Field, reference: Matrix, cells: Indices, places: Indices
    ) -> tuple[Indices, Matrix]:
        element = field.space.element()
        dofmap = field.space.dofmap()
        corners = self._mesh.coordinates()[self.vertices()]
        points = self.points(reference)[cells, places]
        orientations = self._mesh.cell_orientations() or [0] * len(corners)
        dofs = np.array([dofmap.cell_dofs(cell) for cell in cells], dtype=int)
        values = [
            element.evaluate_basis_all(point, corners[cell].ravel(), orientations[cell])
            for cell, point in zip(cells, points, strict=True)
        ]
        return dofs, np.reshape(values, (*dofs.shape, -1)).swapaxes(1, 2)


def _parts(space: Any) -> Iterator[Field]:
    """The fields of a space, which may be mixed and nested. A vector is one field."""
    element = space.ufl_element()
    if type(element) is df.MixedElement:
        for k in range(space.num_sub_spaces()):
            yield from _parts(space.sub(k))
    else:
        dofs = np.array(space.dofmap().dofs(), dtype=int)
        yield Field(space, dofs, element.value_shape(), int(np.max(element.degree())))
