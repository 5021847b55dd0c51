"""Taylor-Hood assembly on FEniCS (dolfin 2019), with the forms in UFL."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np
from scipy import sparse

from replicate.arrays import Indices, Sparse, Vector
from replicate.fem.installed import import_dolfin
from replicate.linalg.csr import on_pattern
from replicate.mesh.triangles import Mesh

df = import_dolfin()

LOCK = threading.RLock()
"""Held around every use of dolfin, which is not thread-safe."""


class FenicsTaylorHood:
    """See `TaylorHood`."""

    def __init__(self, mesh: Mesh) -> None:
        with LOCK:
            grid = dolfin_mesh(mesh)
            space = df.VectorFunctionSpace(grid, "P", 2)
            linear = df.FunctionSpace(grid, "P", 1)
            components = [_nodal_dofs(mesh, space.sub(k)) for k in range(2)]
            self._dofs = dofs = np.column_stack(components).ravel()
            vertices = _nodal_dofs(mesh, linear)

            self._v = v = df.Function(space)
            u = df.TrialFunction(space)
            w = df.TestFunction(space)
            p = df.TrialFunction(linear)
            q = df.TestFunction(linear)
            self.stiffness = to_scipy(df.inner(df.grad(u), df.grad(w)) * df.dx, dofs, dofs)
            self.mass = to_scipy(df.inner(u, w) * df.dx, dofs, dofs)
            self.divergence = to_scipy(-df.div(u) * q * df.dx, vertices, dofs)
            self.pressure_mass = to_scipy(p * q * df.dx, vertices, vertices)
            for matrix in (self.stiffness, self.mass):
                matrix.eliminate_zeros()

            def c(a: Any, b: Any, test: Any) -> Any:
                return df.inner(df.grad(b) * a, test) * df.dx(degree=5)

            self._convection = DolfinAssembly(c(v, v, w), dofs)
            self._jacobian = DolfinAssembly(c(u, v, w) + c(v, u, w), dofs)
            self._hessian = DolfinAssembly(c(u, w, v) + c(w, u, v), dofs)
            self._cube = DolfinAssembly(df.inner(v, v) * df.inner(v, w) * df.dx(degree=8), dofs)

    def convection(self, v: Vector) -> Vector:
        return np.asarray(self._at(v, self._convection))

    def convection_jacobian(self, v: Vector) -> Sparse:
        return self._at(v, self._jacobian)

    def convection_hessian(self, w: Vector) -> Sparse:
        return self._at(w, self._hessian)

    def cube(self, v: Vector) -> Vector:
        return np.asarray(self._at(v, self._cube))

    def _at(self, v: Vector, form: DolfinAssembly) -> Any:
        values = np.empty_like(v)
        values[self._dofs] = v
        with LOCK:
            assign(self._v, values)
            return form.assemble()


class DolfinAssembly:
    """A form that is assembled again and again, into the rows and columns `dofs`."""

    def __init__(self, form: Any, dofs: Indices) -> None:
        self._ufl = form
        self._dofs = dofs
        self._form: Any = None
        self._tensor: Any = None
        self._places: Sparse = None

    def assemble(self) -> Any:
        """The number, vector or matrix for the present values of the form's coefficients."""
        if self._form is None:
            self._form = df.Form(self._ufl)
            # Eigen's tensors fill faster than PETSc's, and are read without a copy.
            self._tensor = df.EigenVector() if self._form.rank() == 1 else df.EigenMatrix()
        if self._form.rank() == 0:
            return df.assemble(self._form)
        df.cpp.fem.Assembler().assemble(self._tensor, self._form)
        if self._form.rank() == 1:
            return self._tensor.array_view()[self._dofs]
        starts, columns, data = self._tensor.data_view()
        if self._places is None:
            numbered = sparse.csr_matrix((np.arange(1, len(data) + 1), columns, starts))
            self._places = numbered[self._dofs][:, self._dofs].sorted_indices()
            self._places.data -= 1
        return on_pattern(self._places, data.take(self._places.data))


def assign(function: Any, values: Vector) -> None:
    """Give a `dolfin.Function` these coefficients, far faster than `set_local` does."""
    df.as_backend_type(function.vector()).vec().array = values


def to_scipy(form: Any, rows: Indices, columns: Indices) -> Sparse:
    """Some rows and columns of a bilinear form's matrix."""
    matrix = df.as_backend_type(df.assemble(form)).mat()
    full = sparse.csr_matrix(matrix.getValuesCSR()[::-1], shape=matrix.size)
    return full[rows][:, columns].sorted_indices()


def dolfin_mesh(mesh: Mesh) -> Any:
    """The same triangles as a `dolfin.Mesh`."""
    grid = df.Mesh(df.MPI.comm_self)
    editor = df.MeshEditor()
    editor.open(grid, "triangle", 2, 2)
    editor.init_vertices(len(mesh.points))
    editor.init_cells(len(mesh.triangles))
    for i, point in enumerate(mesh.points):
        editor.add_vertex(i, point)
    for i, triangle in enumerate(mesh.triangles.astype(np.uintp)):
        editor.add_cell(i, triangle)
    editor.close()
    return grid


def _nodal_dofs(mesh: Mesh, space: Any) -> Indices:
    """A scalar space's dof at each node, by topology: the sides of a plate share coordinates."""
    grid = space.mesh()
    dofmap = space.dofmap()
    grid.init(1)
    ends = np.reshape(grid.topology()(1, 0)(), (-1, 2))
    vertices, edges = (np.array(dofmap.entity_dofs(grid, k), dtype=int) for k in range(2))
    return np.r_[vertices, edges[np.argsort(mesh.edge_index(ends))]] if len(edges) else vertices
