"""Steady Navier-Stokes flow with the viscosity as its parameter (the paper's section 6.1)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import hypot
from typing import Any, Self

import numpy as np
from scipy import sparse

from replicate.arrays import Indices, Sparse, Variables, Vector
from replicate.catalogue.inflow import Velocities, boundary_velocity
from replicate.catalogue.observables import Force, Probe
from replicate.catalogue.slip import Axes, slip_boundary
from replicate.fem import TaylorHood, choose_engine, taylor_hood
from replicate.fem.saddle import SaddleMatrix
from replicate.linalg.inner_product import norm_in
from replicate.linalg.lu.factorisation import elimination_order
from replicate.linalg.sobolev import sobolev_constant
from replicate.mesh.checks import place
from replicate.mesh.triangles import Mesh
from replicate.problem.base import Outputs, Problem
from replicate.problem.fingerprint.definition import digest
from replicate.symbolic.affine import affine_map
from replicate.symbolic.functions import plain_number

ARTEFACT = 1.5
"""Coexisting flows have one inflow and about one top speed. On a coarse mesh the convection term
makes energy, and with it roots that are two to eight times as fast."""


class Flow(Problem):
    """-mu Δv + v · ∇v + ∇p = 0 and div v = 0, on Taylor-Hood elements.

    The mesh's boundaries `inlet`, `wall` and `outlet` carry a parabolic inflow with the given
    peak, no slip, and the natural condition. It may also have a boundary `slip`, and those that
    `moving` names. The unknowns are the velocity components that no boundary prescribes, then the
    pressures. The norm is H1 for the velocity and L2 for the pressure.

    Nothing is assembled, and no engine is imported, until it is needed.
    """

    degree = 2
    positive: tuple[str, ...] = ("mu",)
    """The parameters that must be positive."""
    remarks: tuple[str, ...] = ()
    """What the user should know of how the mesh was read."""

    def __init__(
        self,
        mesh: Mesh,
        peak: float,
        parameter_range: tuple[float, float],
        observables: Mapping[str, Probe | Force],
        engine: str = "auto",
        name: str = "flow",
        moving: Velocities | None = None,
    ) -> None:
        self.mesh = mesh
        self.peak = peak
        self.observables = observables
        self.parameter_range = parameter_range
        self.name = name
        self.engine = choose_engine(engine)
        self.moving = dict(moving or {})
        self._slip = slip_boundary(mesh)
        self.remarks = mesh.remarks
        corners = self._slip.corners
        if len(corners):
            self.remarks += (
                f"The fluid rests in the corners of the slip boundary: {len(corners)} in all, "
                f"one at {place(mesh.points[corners[:1]])}.",
            )
        self.boundary_values = boundary_velocity(mesh, peak, self.moving).ravel()
        self._axes = Axes(len(mesh.nodes), self._slip.nodes, self._slip.tangents)
        fixed = [corners, *map(mesh.boundary_nodes, ("inlet", "wall", *self.moving))]
        nodes = np.setdiff1d(np.arange(len(mesh.nodes)), np.concatenate(fixed))
        self.free: Indices = np.setdiff1d(2 * nodes[:, None] + np.arange(2), self._axes.normals)
        count = len(self.free)
        self.size = count + len(mesh.points)
        self.blocks = {"velocity": slice(0, count), "pressure": slice(count, self.size)}
        self._arguments: tuple[Any, ...] = mesh, peak, parameter_range, observables, self.engine
        self._arguments += (name, self.moving) if self.moving else (name,)

    def __reduce__(self) -> tuple[Any, ...]:
        """Travel to a worker as a description, and assemble there."""
        return type(self), self._arguments

    def residual(self, u: Vector, mu: float) -> Vector:
        v, p = self.split(u)
        forms = self.forms
        momentum = mu * (forms.stiffness @ v) + forms.convection(v) + self._gradient @ p
        return np.concatenate([self._tested(momentum), forms.divergence @ v])

    def jacobian(self, u: Vector, mu: float) -> Sparse:
        v, _ = self.split(u)
        return self._matrix(mu, self._axes.matrix(self.forms.convection_jacobian(v)))

    def outputs(self, u: Vector, mu: float) -> Outputs:
        constant, viscous = self._functionals
        whole = affine_map(lambda state: np.concatenate(self.split(state)), u)
        rows = zip(self.observables, constant @ whole, viscous @ whole, strict=True)
        return {name: plain_number(steady + mu * slope) for name, steady, slope in rows}

    def lipschitz(self, u: Vector, mu: float, radius: float) -> float:
        """K = 2 √2 rho² of the paper's appendix, or else the proved constant if that is larger.

        The paper's estimators need the first, but its rho is only the highest maximum found.
        """
        return max(float(2 * np.sqrt(2) * self.rho_squared), self.proved_lipschitz)

    @cached_property
    def proved_lipschitz(self) -> float:
        """A Lipschitz constant of the Jacobian that rests on no search for a maximum."""
        from replicate.fem.bounds.convection import convection_lipschitz  # It imports an engine.

        return convection_lipschitz(self.mesh, np.unique(self.free // 2))

    @cached_property
    def probe_slopes(self) -> dict[str, float]:
        """A Lipschitz constant of each output that is a probe. Nothing is assembled for them."""
        items = self.observables.items()
        return {name: item.slope(self.mesh) for name, item in items if isinstance(item, Probe)}

    def assembly_error(self, u: Vector, mu: float, *others: float) -> Vector:
        """FEniCS tabulates shape functions to about 14 digits, with the same error in every cell.

        Such errors add up, where round-off cancels. scikit-fem's tables have none that shows.
        """
        if self.engine == "skfem":
            return np.zeros(self.size)
        return self.residual(u, mu, *others) - self._on_skfem.residual(u, mu, *others)

    @cached_property
    def rho_squared(self) -> float:
        """The squared constant of the embedding of the velocity space in L4."""
        return self.sobolev_constant(self.velocity_product)

    def sobolev_constant(self, product: Sparse) -> float:
        """rho² for any norm on velocities, given by its matrix."""
        nodes = np.unique(self.free // 2)
        points = self.mesh.nodes[nodes]
        centres = [*points[np.linspace(0, len(points) - 1, 6, dtype=int)], *self._slip.landmarks]
        outlet = self.mesh.boundary_nodes("outlet")
        if len(outlet):
            centres.append(self.mesh.nodes[outlet].mean(axis=0))
        starts = []
        # Only slip tells directions apart: a velocity along it is the least constrained.
        for direction in self._slip.directions if len(self._slip.nodes) else [(1.0, 0.0)]:
            for centre in centres:
                load = np.zeros_like(self.mesh.nodes)
                load[nodes[np.linalg.norm(points - centre, axis=1).argmin()]] = direction
                start = self._tested(load.ravel())
                if start.any():
                    starts.append(start)
        return sobolev_constant(
            lambda v: self._tested(self.forms.cube(self.extend(v))), self.restrict(product), starts
        )

    @cached_property
    def forms(self) -> TaylorHood:
        """The engine's forms on this mesh."""
        return taylor_hood(self.mesh, self.engine)

    @cached_property
    def velocity_product(self) -> Sparse:
        """The H1 product of all velocities, prescribed ones too."""
        return self.forms.stiffness + self.forms.mass

    @cached_property
    def product(self) -> Sparse:
        return sparse.block_diag(
            [self.restrict(self.velocity_product), self._pressure_product], "csr"
        )

    @cached_property
    def mass(self) -> Sparse:
        return sparse.block_diag(
            [self.restrict(self.forms.mass), 0 * self._pressure_product], "csr"
        )

    @cached_property
    def scale(self) -> float:
        speed = max([self.peak, *(hypot(*velocity) for velocity in self.moving.values())])
        return speed * float(np.sqrt(self.mesh.areas.sum()))

    @cached_property
    def lifting(self) -> Vector:
        """The Stokes velocity, which does not depend on the viscosity, and no pressure."""
        stiffness = self.forms.stiffness
        inflow = self.boundary_values
        load = np.concatenate([self._tested(stiffness @ inflow), self.forms.divergence @ inflow])
        matrix = self._matrix(1.0)
        load = np.pad(load, (0, self.size - len(load)))
        stokes = self.factorise(matrix, elimination_order(matrix)).solve(-load)
        stokes[self.blocks["pressure"]] = 0.0
        return stokes

    def supremizer(self, mode: Vector) -> Vector | None:
        _, pressure = self.split(mode)
        if not pressure.any():
            return None
        return np.pad(self._tested(self._gradient @ pressure), (0, self.size - len(self.free)))

    @property
    def quadratic_term(self) -> Convection:
        return Convection(self)

    def norms(self, u: Vector) -> dict[str, float]:
        v, p = self.split(u)
        return {
            "velocity": norm_in(self.velocity_product, v),
            "pressure": norm_in(self.forms.pressure_mass, p),
        }

    def fields(self, u: Vector) -> Variables:
        v, p = self.split(u)
        return {"velocity": (("node", "component"), v.reshape(-1, 2)), "pressure": (("vertex",), p)}

    def state(self, fields: Variables) -> Vector:
        return np.concatenate([self._tested(fields["velocity"][1].ravel()), fields["pressure"][1]])

    def geometry(self) -> Variables:
        return self.mesh.variables()

    @cached_property
    def definition(self) -> str:
        """A subclass from outside this package may change the physics, so it is probed."""
        if not type(self).__module__.startswith("replicate."):
            return super().definition
        observed = [(name, item.describe()) for name, item in self.observables.items()]
        return digest([self.mesh.digest, self.peak, observed, *self.moving.items()])

    def _hash_equations(self) -> str:
        if not type(self).__module__.startswith("replicate."):
            return super()._hash_equations()
        return digest([type(self).__name__, self.mesh.digest, self.peak, *self.moving.items()])

    def _is_artefact(self, u: Vector, known: Sequence[Vector]) -> bool:
        """Whether a root is so much faster than the known flows that only the mesh can drive it."""
        speeds = [np.hypot(*self.split(state)[0].reshape(-1, 2).T).max() for state in (u, *known)]
        return bool(known) and speeds[0] > ARTEFACT * max(speeds[1:])

    def split(self, u: Vector) -> tuple[Vector, Vector]:
        """The velocity with its boundary values, and the pressure."""
        v = self._axes.components(self.boundary_values).copy()
        count = len(self.free)
        v[self.free] = u[:count]
        return self._axes.cartesian(v), u[count : count + len(self.mesh.points)]

    def extend(self, v: Vector) -> Vector:
        """Free velocities, extended by zero to the boundary."""
        whole = np.zeros_like(self.boundary_values)
        whole[self.free] = v
        return self._axes.cartesian(whole)

    def restrict(self, matrix: Sparse) -> Sparse:
        """The rows and columns of the free velocities."""
        return self._axes.matrix(matrix)[self.free][:, self.free]

    def _tested(self, load: Vector) -> Vector:
        """The transpose of `extend`."""
        return self._axes.components(load)[self.free]

    def _matrix(self, mu: float, convection: Sparse = None) -> Sparse:
        return self._saddle.filled(mu, convection)

    @cached_property
    def _on_skfem(self) -> Self:
        """The same flow, with all that it has assembled left behind."""
        kind = type(self)
        cached = {n for n in vars(self) if isinstance(getattr(kind, n, None), cached_property)}
        kept = vars(self).keys() - cached | {"name", "blocks"}  # The constructor sets these two.
        twin = object.__new__(kind)
        vars(twin).update({name: vars(self)[name] for name in kept}, engine="skfem")
        return twin

    @cached_property
    def _pressure_product(self) -> Sparse:
        return self.forms.pressure_mass

    @cached_property
    def _saddle(self) -> SaddleMatrix:
        return SaddleMatrix(self._axes.forms(self.forms), self.free)

    @cached_property
    def _gradient(self) -> Sparse:
        return self.forms.divergence.T.tocsr()

    @cached_property
    def _functionals(self) -> Sequence[Sparse]:
        rows = [item.rows(self.mesh, self.forms) for item in self.observables.values()]
        return [sparse.csr_matrix(np.array(part)) for part in zip(*rows, strict=True)]


@dataclass(frozen=True)
class Convection:
    """The convection term on the free velocities; see `QuadraticTerm`."""

    flow: Flow
    block: str = "velocity"

    def jacobian(self, v: Vector) -> Sparse:
        return self.flow.restrict(self.flow.forms.convection_jacobian(self.flow.extend(v)))

    def hessian(self, w: Vector) -> Sparse:
        return self.flow.restrict(self.flow.forms.convection_hessian(self.flow.extend(w)))
