"""Taylor-Hood assembly on scikit-fem."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import skfem
from scipy import sparse
from skfem.models import laplace, mass

from replicate.arrays import Indices, Matrix, Sparse, Vector
from replicate.problems.mesh import Mesh


class SkfemTaylorHood:
    """See `TaylorHood`.

    scikit-fem assembles the constant matrices. The convection terms change at each Newton step,
    so they are contracted straight from its tables of shape functions, which is far faster.
    """

    def __init__(self, mesh: Mesh) -> None:
        grid = skfem.MeshTri(np.ascontiguousarray(mesh.points.T), mesh.triangles.T.copy())
        self._basis = basis = skfem.Basis(grid, skfem.ElementTriP2(), intorder=5)
        linear = basis.with_element(skfem.ElementTriP1())
        self._node = np.empty(basis.N, dtype=int)
        self._node[basis.nodal_dofs[0]] = np.arange(len(mesh.points))
        self._node[basis.facet_dofs[0]] = len(mesh.points) + mesh.edge_index(grid.facets.T)
        self._cells = self._node[basis.element_dofs.T]
        order = np.argsort(self._node)

        def per_component(form: skfem.BilinearForm) -> Sparse:
            return sparse.kron(form.assemble(basis)[order][:, order], np.eye(2), format="csr")

        def derivative(k: int) -> Sparse:
            form = skfem.BilinearForm(lambda u, q, _: -u.grad[k] * q)
            return sparse.kron(form.assemble(basis, linear)[:, order], np.eye(2)[[k]])

        self.stiffness, self.mass = per_component(laplace), per_component(mass)
        self.divergence = (derivative(0) + derivative(1)).tocsr()
        self.pressure_mass = mass.assemble(linear)
        for matrix in (self.stiffness, self.mass, self.divergence):
            matrix.eliminate_zeros()

        # Indices: e element, q quadrature point, i and j shape function, k and l direction.
        self._shape = _values(basis)
        self._slope = np.stack([phi.grad for (phi,) in basis.basis], axis=-1)
        self._sample = self._sampler(self._shape)
        self._differentiate = [self._sampler(slope) for slope in self._slope]
        self._weighted = (self._shape * basis.dx[..., None]).transpose(0, 2, 1).copy()
        self._integrate = self._sampler(self._shape * basis.dx[..., None]).T.tocsr()

    def convection(self, v: Vector) -> Vector:
        components = v[0::2].copy(), v[1::2].copy()
        vx, vy = (self._sample @ c for c in components)
        dx, dy = self._differentiate
        rows = [self._integrate @ (vx * (dx @ c) + vy * (dy @ c)) for c in components]
        return np.column_stack(rows).ravel()

    def convection_jacobian(self, v: Vector) -> Sparse:
        value = self._at_points(self._sample, v)
        local = np.empty((len(self._cells), 2, 2, 6, 6))
        for direction, operator in enumerate(self._differentiate):
            for k, slope in enumerate(self._at_points(operator, v)):
                local[:, k, direction] = self._weighted @ (slope * self._shape)
        transport = self._weighted @ (value[0] * self._slope[0] + value[1] * self._slope[1])
        local[:, 0, 0] += transport
        local[:, 1, 1] += transport
        return self._scatter(local)

    def convection_hessian(self, w: Vector) -> Sparse:
        value = self._at_points(self._sample, w)
        local = np.array([[self._weighted @ (wk * d) for wk in value] for d in self._slope])
        half = self._scatter(local.transpose(2, 0, 1, 3, 4))
        return half + half.T

    def cube(self, v: Vector) -> Vector:
        sample, weights = self._eighth_order
        value = sample @ v.reshape(-1, 2)
        return np.asarray(sample.T @ (weights * (value**2).sum(axis=1)[:, None] * value)).ravel()

    @cached_property
    def _eighth_order(self) -> tuple[Sparse, Matrix]:
        basis = skfem.Basis(self._basis.mesh, self._basis.elem, intorder=8)
        return self._sampler(_values(basis)), basis.dx.reshape(-1, 1)

    def _sampler(self, table: Matrix) -> Sparse:
        """The matrix that takes nodal values to the quadrature points."""
        columns = np.broadcast_to(self._cells[:, None], table.shape).astype(np.int32)
        starts = np.arange(0, table.size + 1, 6, dtype=np.int32)
        return sparse.csr_matrix((table.flatten(), columns.ravel(), starts))

    def _at_points(self, operator: Sparse, v: Vector) -> Matrix:
        return np.asarray(operator @ v.reshape(-1, 2)).T.reshape(2, len(self._cells), -1, 1)

    @cached_property
    def _pattern(self) -> tuple[Sparse, Indices]:
        """The velocity block's sparsity, and where each local entry lands in it."""
        size = 2 * len(self._node)
        unknown = 2 * self._cells[:, None].astype(np.int64) + np.arange(2)[:, None]
        keys = unknown[:, :, None, :, None] * size + unknown[:, None, :, None, :]
        keys, place = np.unique(keys.ravel(), return_inverse=True)
        return sparse.csr_matrix((np.ones(len(keys)), np.divmod(keys, size))), place

    def _scatter(self, local: Matrix) -> Sparse:
        pattern, place = self._pattern
        data = np.bincount(place, local.ravel())
        return sparse.csr_matrix((data, pattern.indices.copy(), pattern.indptr.copy()))


def _values(basis: skfem.Basis) -> Matrix:
    return np.stack([np.asarray(phi) for (phi,) in basis.basis], axis=-1)
