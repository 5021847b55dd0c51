"""A proved Lipschitz constant for the convection term on quadratic triangles, in the H1 norm.

The second derivative of the term is c(d, w, v) + c(w, d, v), where c(d, w, v) is the integral of
(d · ∇w) · v. So K is twice a bound on the integral of |d| |∇w| |v| for unit d, w and v.
"""

from __future__ import annotations

from math import inf, sqrt

import numpy as np
from scipy import sparse
from skfem.models import laplace, mass

from replicate.arrays import Indices, Matrix
from replicate.fem.quadrature import Component, Quadrature
from replicate.fem.skfem_engine import quadratic_basis
from replicate.linalg.embedding import UnitBall
from replicate.mesh.triangles import Mesh

GAGLIARDO_NIRENBERG = 2 / 11.7
"""On the plane, ∫ f⁴ is at most this times ∫ f² ∫ |∇f|². The sharp constant is 2 / ∫ Q², where Q
is the ground state of ΔQ - Q + Q³ = 0, and ∫ Q² = 11.70089."""
STRAIGHT = 1e-12
"""A vertex this near a line, relative to the size of the mesh, lies on it but for round-off."""


def convection_lipschitz(mesh: Mesh, free_nodes: Indices) -> float:
    """K for velocities that vanish at all quadratic nodes but these.

    Each component of such a velocity is a scalar function of the same kind, whichever way a slip
    boundary constrains it. So the constants of scalar functions hold for |v|.
    """
    basis, node_of_dof = quadratic_basis(mesh)
    free = np.argsort(node_of_dof)[free_nodes]
    squares = mass.assemble(basis)[free][:, free]
    ball = UnitBall(laplace.assemble(basis)[free][:, free] + squares, squares)
    start = np.ones(len(free))  # Unlike a random one, it gives the same for any numbering.
    share = min(ball.largest_value(squares, start), 1.0)
    by_l4_norms = _squared_l4_norm(mesh, free_nodes, share)
    if by_l4_norms < inf:
        return 2 * by_l4_norms
    values = sparse.csr_matrix(Quadrature(basis).sampler(Component(0, "value", ()))[:, free])
    return 2 * float(ball.dual_norms(values).max()) * sqrt(share)


def _squared_l4_norm(mesh: Mesh, free_nodes: Indices, share: float) -> float:
    """A bound for unit functions with ∫ f² ≤ `share`, if they can be extended to the plane.

    One that vanishes on the whole boundary is extended by zero. If it is free on one side of the
    domain, it is first mirrored there, which doubles each integral.
    """
    edges = mesh.boundary_edges
    is_free = np.isin(np.column_stack([edges, mesh.midpoints(edges)]), free_nodes).any(axis=1)
    copies = 1
    if is_free.any():
        if not _is_one_side(mesh.points, edges[is_free]):
            return inf
        copies = 2
    values = min(share, 0.5)  # ∫ f² ∫ |∇f|² = m (1 - m) grows until m = ∫ f² is a half.
    return sqrt(copies * GAGLIARDO_NIRENBERG * values * (1 - values))


def _is_one_side(points: Matrix, edges: Indices) -> bool:
    """Whether some boundary edges lie on one line, which has the whole domain on its left."""
    along = (points[edges[:, 1]] - points[edges[:, 0]]).sum(axis=0)
    length = np.linalg.norm(along)
    x, y = (points - points[edges[0, 0]]).T
    distances = along[0] * y - along[1] * x
    slack = STRAIGHT * np.ptp(points, axis=0).max() * length
    return bool(
        length > 0 and np.abs(distances[edges]).max() <= slack and distances.min() >= -slack
    )
