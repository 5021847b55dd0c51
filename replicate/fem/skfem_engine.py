"""Taylor-Hood assembly on scikit-fem."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import skfem
from scipy import sparse
from skfem.models import laplace, mass
from skfem.quadrature import get_quadrature

from replicate.arrays import Indices, Matrix, Sparse, Vector
from replicate.linalg.csr import on_pattern
from replicate.mesh.triangles import Mesh


class SkfemTaylorHood:
    """See `TaylorHood`.

    scikit-fem assembles the constant matrices. The convection terms change at each Newton step,
    so they are contracted on its reference triangle, for all elements in one matrix product.

    Indices: e element, q quadrature point, i and j shape function, k and l direction, and a
    direction on the reference triangle.
    """

    def __init__(self, mesh: Mesh) -> None:
        basis, node = quadratic_basis(mesh)
        linear = basis.with_element(skfem.ElementTriP1())
        order = np.argsort(node)

        def per_component(form: skfem.BilinearForm) -> Sparse:
            return sparse.kron(form.assemble(basis)[order][:, order], np.eye(2), format="csr")

        def derivative(k: int) -> Sparse:
            form = skfem.BilinearForm(lambda u, q, _: -u.grad[k] * q)
            return sparse.kron(form.assemble(basis, linear)[:, order], np.eye(2)[[k]])

        self.stiffness = per_component(laplace)
        self.mass = per_component(mass)
        self.divergence = (derivative(0) + derivative(1)).tocsr()
        self.pressure_mass = mass.assemble(linear)
        for matrix in (self.stiffness, self.mass, self.divergence):
            matrix.eliminate_zeros()

        self._unknowns = 2 * node[basis.element_dofs] + np.arange(2)[:, None, None]  # kie
        n = self._unknowns.size
        self._gather = sparse.csr_matrix((np.ones(n), (self._unknowns.ravel(), np.arange(n))))
        self._determinant = np.abs(basis.mapping.detA)  # e
        self._chain = basis.mapping.invA * self._determinant  # ake
        self._shape, self._slope, self._test = _reference_tables(5)
        self._test_shape = np.einsum("iq,qj->ijq", self._test, self._shape).reshape(36, -1)
        self._test_slope = np.einsum("iq,aqj->ijaq", self._test, self._slope).reshape(36, -1)

    def convection(self, v: Vector) -> Vector:
        local = v.astype(float, copy=False)[self._unknowns]
        wind = self._wind(local)
        # A component at a time, so that the intermediate arrays stay in the processor's cache.
        for part in local:
            np.matmul(self._test, np.einsum("aqe,aqe->qe", wind, self._slope @ part), out=part)
        return self._vector(local)

    def convection_jacobian(self, v: Vector) -> Sparse:
        local = v[self._unknowns]
        gradient = np.einsum("ale,kaqe->klqe", self._chain, self._slope @ local[:, None])
        blocks = self._test_shape @ gradient
        transport = self._test_slope @ self._wind(local).reshape(-1, local.shape[-1])
        blocks[0, 0] += transport
        blocks[1, 1] += transport
        return self._matrix(blocks)

    def convection_hessian(self, w: Vector) -> Sparse:
        weights = np.einsum("ake,lqe->klaqe", self._chain, self._shape @ w[self._unknowns])
        half = self._matrix(self._test_slope @ weights.reshape(2, 2, -1, weights.shape[-1]))
        return half + half.T

    def cube(self, v: Vector) -> Vector:
        shape, _, test = _reference_tables(8)
        value = shape @ v[self._unknowns]
        return self._vector(test @ ((value**2).sum(axis=0) * value) * self._determinant)

    def _wind(self, local: Matrix) -> Matrix:
        """The velocity in reference directions, times the determinant."""
        x, y = self._shape @ local
        wind = self._chain[:, 0, None] * x
        wind += self._chain[:, 1, None] * y
        return np.asarray(wind)

    def _vector(self, local: Matrix) -> Vector:
        """The sum of the elements' vectors, given as kie."""
        return np.asarray(self._gather @ local.ravel())

    def _matrix(self, local: Matrix) -> Sparse:
        """The sum of the elements' matrices, given as klije."""
        pattern, place = self._pattern
        data = np.zeros(pattern.nnz)
        np.add.at(data, place, local.ravel())
        return on_pattern(pattern, data)

    @cached_property
    def _pattern(self) -> tuple[Sparse, Indices]:
        """The velocity block's sparsity, and where each local entry lands in it."""
        size = self.mass.shape[0]
        unknown = self._unknowns.astype(np.int64)
        keys = unknown[:, None, :, None] * size + unknown[None, :, None, :]
        keys, place = np.unique(keys.ravel(), return_inverse=True)
        return sparse.csr_matrix((np.ones(len(keys)), np.divmod(keys, size))), place


def quadratic_basis(mesh: Mesh) -> tuple[skfem.CellBasis, Indices]:
    """Scalar quadratic elements on a mesh, and the node of each of their dofs."""
    grid = skfem.MeshTri(np.ascontiguousarray(mesh.points.T), mesh.triangles.T.copy())
    basis = skfem.Basis(grid, skfem.ElementTriP2(), intorder=5)  # It is exact for convection.
    node = np.empty(basis.N, dtype=int)
    node[basis.nodal_dofs[0]] = np.arange(len(mesh.points))
    node[basis.facet_dofs[0]] = mesh.midpoints(grid.facets.T)
    return basis, node


def _reference_tables(degree: int) -> tuple[Matrix, Matrix, Matrix]:
    """The shape functions (qi), their slopes (aqi), and their values times the weights (iq)."""
    element = skfem.ElementTriP2()
    points, weights = get_quadrature(element, degree)
    tables = zip(*(element.lbasis(points, i) for i in range(6)), strict=True)
    shape, slope = (np.stack(table, axis=-1) for table in tables)
    return shape, slope, shape.T * weights
