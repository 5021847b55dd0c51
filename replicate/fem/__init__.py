"""The two finite-element engines. They assemble, and do nothing else."""

from __future__ import annotations

import logging
import os
from importlib.util import find_spec
from types import ModuleType
from typing import Protocol

import numpy as np

from replicate.arrays import Sparse, Vector
from replicate.errors import InputError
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


def choose_engine(name: str) -> str:
    """Resolve `auto`, and check that the engine can run here, without importing it."""
    if name not in ("auto", "fenics", "skfem"):
        raise InputError(f"There is no engine {name!r}. Choose auto, fenics or skfem.")
    obstacle = _obstacle_to_fenics()
    if name == "fenics" and obstacle:
        raise InputError(f"{obstacle} Run scripts/install-fenics, or use --engine skfem.")
    return "skfem" if name == "skfem" or obstacle else "fenics"


def taylor_hood(mesh: Mesh, engine: str) -> TaylorHood:
    """The forms on a mesh, as one engine assembles them."""
    if choose_engine(engine) == "fenics":
        from replicate.fem.fenics_engine import FenicsTaylorHood

        return FenicsTaylorHood(mesh)
    from replicate.fem.skfem_engine import SkfemTaylorHood

    return SkfemTaylorHood(mesh)


def import_dolfin() -> ModuleType:
    """dolfin, or an error that says why it cannot be used."""
    choose_engine("fenics")
    # Without a daemon MPI starts faster, and does not hand its identity on to worker processes.
    os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
    import dolfin

    dolfin.set_log_level(dolfin.LogLevel.WARNING)
    for chatty in ("FFC", "UFL", "UFL_LEGACY"):
        logging.getLogger(chatty).setLevel(logging.WARNING)
    module: ModuleType = dolfin
    return module


def _obstacle_to_fenics() -> str:
    if find_spec("dolfin") is None:
        return "FEniCS (dolfin 2019) is not installed."
    if int(np.__version__.split(".")[0]) >= 2:
        return f"FEniCS gives wrong results under NumPy {np.__version__}: it needs numpy<2."
    return ""
