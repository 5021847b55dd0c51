"""What an engine assembles for a flow, and getting it from either engine."""

from __future__ import annotations

from typing import Protocol

from replicate.arrays import Sparse, Vector
from replicate.fem.installed import choose_engine
from replicate.mesh.triangles import Mesh


class TaylorHood(Protocol):
    """The Navier-Stokes forms on P2-P1 elements, with no boundary condition applied.

    Component k of the velocity at node i is unknown 2i + k, and the pressure at vertex i is
    unknown i. Below, c(u, v, w) is the integral of (u · ∇v) · w.
    """

    stiffness: Sparse
    mass: Sparse
    pressure_mass: Sparse
    divergence: Sparse
    """Minus the integral of q div v, with a row for each q."""

    def convection(self, v: Vector) -> Vector:
        """The vector c(v, v, ·)."""

    def convection_jacobian(self, v: Vector) -> Sparse:
        """The derivative of `convection` at v. Its stored pattern is the same for any v."""

    def convection_hessian(self, w: Vector) -> Sparse:
        """The second derivative of v ↦ c(v, v, w)."""

    def cube(self, v: Vector) -> Vector:
        """The integral of |v|² v against each test function."""


def taylor_hood(mesh: Mesh, engine: str) -> TaylorHood:
    """The forms on a mesh, as one engine assembles them."""
    if choose_engine(engine) == "fenics":
        from replicate.fem.fenics_engine import FenicsTaylorHood

        return FenicsTaylorHood(mesh)
    from replicate.fem.skfem_engine import SkfemTaylorHood

    return SkfemTaylorHood(mesh)
