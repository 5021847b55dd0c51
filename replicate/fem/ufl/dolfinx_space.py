"""A function space of DOLFINx."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from types import ModuleType
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from replicate.arrays import Indices, Matrix, Sparse, Vector
from replicate.errors import InputError
from replicate.fem.ufl.space import QUADRATURE_ELEMENT, SPREAD_MESH, Field
from replicate.linalg.csr import on_pattern

POINTS_AT_ONCE = 1000
"""Shape functions are tabulated for this many nodes at a time, since a cell in 3D takes 60 kB."""


class DolfinxSpace:
    """See `Space`."""

    ufl: ModuleType = ufl
    is_legacy = False
    has_default_degree = False
    lock: AbstractContextManager[Any] = threading.RLock()

    def __init__(self, u: Any) -> None:
        self._u = u
        self.whole = u.function_space
        self._mesh = self.whole.mesh
        if self._mesh.comm.size > 1:
            raise InputError(SPREAD_MESH.format(ranks=self._mesh.comm.size))
        _require_double_precision(u.x.array.dtype)
        if _has_quadrature(self.whole.ufl_element()):
            raise InputError(QUADRATURE_ELEMENT)
        self.cell: str = self._mesh.topology.cell_name()
        coordinates = self._mesh.ufl_domain().ufl_coordinate_element()
        self.is_curved: bool = coordinates.embedded_superdegree > 1
        if self.whole.ufl_element().is_mixed:
            self.fields: Sequence[Field] = list(_parts(self.whole))
        else:
            self.fields = [_field(self.whole, np.arange(len(u.x.array)))]

    def place_of_view(self, coefficient: Any) -> Sequence[int] | None:
        if not np.shares_memory(coefficient.x.array, self._u.x.array):
            return None
        return list(coefficient.function_space.component())

    def value_size(self, part: Any) -> int:
        return int(np.prod(part.value_shape, dtype=int))

    def is_constant(self, item: Any) -> bool:
        return isinstance(item, fem.Constant) and item.ufl_shape == ()

    def constants(self, form: Any) -> Sequence[Any]:
        return list(form.constants())

    def constant_value(self, constant: Any) -> float:
        return float(constant.value)

    def assign_constant(self, constant: Any, value: float) -> None:
        constant.value = value

    def values(self) -> Vector:
        return np.array(self._u.x.array)

    def assign(self, values: Vector) -> None:
        self._u.x.array[:] = values

    def boundary_values(self, bcs: Sequence[Any]) -> dict[int, float]:
        values = np.zeros_like(self._u.x.array)
        fixed: list[int] = []
        for bc in bcs:
            if not (isinstance(bc, fem.DirichletBC) and self._holds(bc.function_space)):
                raise InputError(
                    "Each of `bcs` must be a dirichletbc on the space of u, or on a part of it "
                    "such as W.sub(0)."
                )
            bc.set(values)
            fixed += bc.dof_indices()[0].tolist()
        return {dof: float(values[dof]) for dof in fixed}

    def arguments(self) -> tuple[Any, Any]:
        return ufl.TrialFunction(self.whole), ufl.TestFunction(self.whole)

    def derivative(self, form: Any) -> Any:
        return ufl.derivative(form, self._u)

    def is_form(self, item: Any) -> bool:
        return isinstance(item, ufl.Form | fem.Form)

    def assembler(self, form: Any, dofs: Indices) -> DolfinxAssembly:
        return DolfinxAssembly(form, dofs)

    def vertices(self) -> Indices:
        topology = self._mesh.topology
        links = topology.connectivity(topology.dim, 0)
        return np.array(links.array, dtype=int).reshape(links.num_nodes, -1)

    def points(self, reference: Matrix) -> Matrix:
        cells = np.arange(len(self.vertices()), dtype=np.int32)
        x = fem.Expression(ufl.SpatialCoordinate(self._mesh), np.ascontiguousarray(reference))
        return np.reshape(x.eval(self._mesh, cells), (len(cells), len(reference), -1))

    def shape_functions(
        self, field: Field, reference: Matrix, cells: Indices, places: Indices
    ) -> tuple[Indices, Matrix]:
        dofmap = field.space.dofmap
        unblocked = dofmap.list[cells, :, None] * dofmap.bs + np.arange(dofmap.bs)
        dofs = field.dofs[unblocked.reshape(len(cells), -1)]
        functions = fem.Expression(ufl.TestFunction(field.space), np.ascontiguousarray(reference))
        values = []
        for start in range(0, len(cells), POINTS_AT_ONCE):
            part = slice(start, start + POINTS_AT_ONCE)
            table = functions.eval(self._mesh, cells[part].astype(np.int32))
            table = table.reshape(len(table), len(reference), -1, dofs.shape[1])
            values.append(table[np.arange(len(table)), places[part]])
        return dofs, np.concatenate(values)

    def _holds(self, space: Any) -> bool:
        """Whether a condition's space, which DOLFINx gives as a C++ object, is a part of ours."""
        return bool(self.whole._cpp_object.contains(getattr(space, "_cpp_object", space)))


class DolfinxAssembly:
    """A form that is assembled again and again, into the rows and columns `dofs`."""

    def __init__(self, form: Any, dofs: Indices) -> None:
        # Compiling at once fills the cache before any worker starts, so that none waits for it.
        self._form = form if isinstance(form, fem.Form) else fem.form(form, dtype=np.float64)
        self._dofs = dofs
        if self._form.rank == 2:
            self._matrix = fem.create_matrix(self._form)
            self._places = self._find_places()

    def assemble(self) -> Any:
        """The number, vector or matrix for the present values of the form's coefficients."""
        if self._form.rank == 0:
            return fem.assemble_scalar(self._form)
        if self._form.rank == 1:
            return fem.assemble_vector(self._form).array[self._dofs]
        self._matrix.data[:] = 0.0
        fem.assemble_matrix(self._matrix, self._form)
        return on_pattern(self._places, self._matrix.data.take(self._places.data))

    def _find_places(self) -> Sparse:
        """The wanted rows and columns, with the place of each entry in DOLFINx's own data."""
        self._matrix.data[:] = np.arange(1, len(self._matrix.data) + 1)
        numbered = self._matrix.to_scipy().tocsr().astype(np.intp)
        places = numbered[self._dofs][:, self._dofs].sorted_indices()
        places.data -= 1
        return places


def _require_double_precision(dtype: np.dtype[Any]) -> None:
    if dtype.kind == "c":
        raise InputError(
            "u is complex, and UFLProblem takes only real numbers. Install the real build of "
            "DOLFINx (petsc=*=real*), and make real and imaginary parts separate fields."
        )
    if dtype != np.float64:
        raise InputError(f"u has the type {dtype}, and UFLProblem needs float64.")


def _has_quadrature(element: Any) -> bool:
    return bool(element.is_quadrature) or any(map(_has_quadrature, element.sub_elements))


def _parts(space: Any) -> Iterator[Field]:
    """The fields of a mixed space, which may be nested."""
    for k in range(space.num_sub_spaces):
        part = space.sub(k)
        if part.ufl_element().is_mixed:
            yield from _parts(part)
        else:
            collapsed, dofs = part.collapse()
            yield _field(collapsed, np.ravel(dofs).astype(int))


def _field(space: Any, dofs: Indices) -> Field:
    return Field(space, dofs, tuple(space.value_shape), space.ufl_element().embedded_superdegree)
