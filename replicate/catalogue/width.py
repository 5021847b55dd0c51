"""The Coanda channel with the height of its inlet duct as a second parameter."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from replicate.arrays import Indices, Matrix, Sparse, Vector
from replicate.catalogue.channels import Channel, coanda
from replicate.catalogue.domains import CHANNEL, HEIGHT
from replicate.catalogue.flow import Convection
from replicate.errors import InputError
from replicate.fem import TaylorHood, taylor_hood
from replicate.linalg.csr import on_pattern
from replicate.mesh.triangles import Mesh
from replicate.problem.base import Outputs, QuadraticTerm
from replicate.problem.fingerprint.definition import digest

WIDTH = CHANNEL.high - CHANNEL.low
"""The duct's height on the reference mesh."""
SAMPLED = (2 * WIDTH, WIDTH / 2, 2.5 * WIDTH)
"""The other widths at which the forms are assembled, to tell their terms apart."""


class VariableWidth(Channel):
    """The channel on one reference mesh, whose three horizontal bands are stretched.

    Stretching a band by s multiplies its integrals by s, and divides ∂/∂y by s. The middle band
    has s = width / 2.5 and the outer ones t = (7.5 - width) / 5, so the viscous term is a sum in
    1, s, 1/s and 1/t, and all others are affine in s. The unknowns are the nodal values of the
    flow on the stretched mesh. Norms and stored coordinates are those of the reference mesh.
    """

    positive = ("mu", "width")

    def __init__(self, mesh: Mesh | None = None, engine: str = "auto") -> None:
        flow = coanda(mesh, engine)
        _require_bands(flow.mesh)
        super().__init__(flow.mesh, flow.peak, flow.parameter_range, flow.observables, engine)
        self.name = "coanda-width"
        self.parameter_defaults = {"width": WIDTH}
        self.parameters = {"mu": vars(self).pop("parameter_range"), "width": (1.5, 3.5)}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.mesh, self.engine)

    def stretched(self, width: float) -> Mesh:
        """The mesh of the channel as it is at this width."""
        _stretches(width)
        x, y = self.mesh.points.T
        moved = [0.0, (HEIGHT - width) / 2, (HEIGHT + width) / 2, HEIGHT]
        y = np.interp(y, [0.0, CHANNEL.low, CHANNEL.high, HEIGHT], moved)
        return replace(self.mesh, points=np.column_stack([x, y]))

    def parameter_terms(self, mu: float, width: float = WIDTH) -> Vector:
        terms = _width_terms(width)
        return np.concatenate([terms[:2], mu * terms])

    def residual(self, u: Vector, mu: float, width: float = WIDTH) -> Vector:
        v, p = self.split(u)
        terms = self.parameter_terms(mu, width)
        linear = terms @ (self._linear @ np.concatenate([v, p])).reshape(len(terms), -1)
        convection = _blend(width, self.forms.convection(v), self._wide.convection(v))
        linear[: len(self.free)] += convection[self.free]
        return np.asarray(linear)

    def jacobian(self, u: Vector, mu: float, width: float = WIDTH) -> Sparse:
        v, _ = self.split(u)
        pattern, linear, sources = self._entries
        narrow, wide = (forms.convection_jacobian(v).data for forms in (self.forms, self._wide))
        data = self.parameter_terms(mu, width) @ linear
        data += np.append(0.0, _blend(width, narrow, wide))[sources]
        return on_pattern(pattern, data)

    def outputs(self, u: Vector, mu: float, width: float = WIDTH) -> Outputs:
        """The probes lie on the axis, which no stretch moves."""
        return super().outputs(u, mu)

    def mass_at(self, mu: float, width: float = WIDTH) -> Sparse:
        velocity = self.restrict(_blend(width, self.forms.mass, self._wide.mass))
        return sparse.block_diag([velocity, 0 * self.forms.pressure_mass], "csr")

    def lipschitz(self, u: Vector, mu: float, width: float, radius: float) -> float:  # type: ignore[override]
        """In a band of stretch s, the wind is (s vx, vy), so K grows by the largest stretch.

        That is at least one, since the bands keep their total height.
        """
        return max(_stretches(width)) * super().lipschitz(u, mu, radius)

    @property
    def quadratic_term(self) -> None:  # type: ignore[override]
        """Convection depends on the width: see `quadratic_terms`."""
        return None

    @property
    def quadratic_terms(self) -> tuple[QuadraticTerm, QuadraticTerm]:
        """The parts of the nonlinearity that go with the first two `parameter_terms`."""
        return Convection(self), _ConvectionSlope(self, self._wide)

    @cached_property
    def definition(self) -> str:
        return digest([super().definition, "width"])

    @cached_property
    def _wide(self) -> TaylorHood:
        """The forms at s = 2. Their difference from the reference's is the slope in s."""
        return taylor_hood(self.stretched(SAMPLED[0]), self.engine)

    @cached_property
    def _linear(self) -> Sparse:
        """The Stokes operator on all nodal values: the rows of each parameter term, stacked."""
        forms = self.forms
        pressures = len(self.mesh.points)
        sampled = [self._wide, *(taylor_hood(self.stretched(w), self.engine) for w in SAMPLED[1:])]
        changes = [other.stiffness - forms.stiffness for other in sampled]
        mixtures = np.linalg.inv([_width_terms(width)[1:] for width in SAMPLED])
        slopes = [sum(x * c for x, c in zip(row, changes, strict=True)) for row in mixtures]
        divergences = forms.divergence, self._wide.divergence - forms.divergence
        nothing = sparse.csr_matrix((pressures, pressures))
        terms = [
            *(sparse.bmat([[None, b.T], [b, None]], "csr") for b in divergences),
            *(sparse.block_diag([a, nothing], "csr") for a in (forms.stiffness, *slopes)),
        ]
        return sparse.vstack([term[self._unknowns] for term in terms], "csr")

    @cached_property
    def _unknowns(self) -> Indices:
        """Where the unknowns lie among all nodal values."""
        pressures = np.arange(len(self.mesh.points))
        return np.concatenate([self.free, len(self.boundary_values) + pressures])

    @cached_property
    def _entries(self) -> tuple[Sparse, Matrix, Indices]:
        """The Jacobian's pattern at any width, each term on it, and where convection lands."""
        square = self._linear[:, self._unknowns]
        size = self.size
        terms = [square[k : k + size] for k in range(0, square.shape[0], size)]
        numbered = self.forms.convection_jacobian(self.boundary_values)
        numbered.data = np.arange(1.0, numbered.nnz + 1)
        numbered = self.restrict(numbered)
        numbered.resize(size, size)
        pattern = sum(map(abs, terms), numbered).sorted_indices()
        places = pattern.tocoo()
        entries = np.array([np.ravel(m[places.row, places.col]) for m in (*terms, numbered)])
        return pattern, entries[:-1], entries[-1].astype(np.intp)


class _ConvectionSlope:
    """The derivative of the convection term with respect to s; see `QuadraticTerm`."""

    block = "velocity"

    def __init__(self, flow: VariableWidth, wide: TaylorHood) -> None:
        self._flow = flow
        self._wide = wide

    def jacobian(self, v: Vector) -> Sparse:
        flow = self._flow
        v = self._flow.extend(v)
        return flow.restrict(self._wide.convection_jacobian(v) - flow.forms.convection_jacobian(v))

    def hessian(self, w: Vector) -> Sparse:
        flow = self._flow
        w = self._flow.extend(w)
        return flow.restrict(self._wide.convection_hessian(w) - flow.forms.convection_hessian(w))


def _stretches(width: float) -> tuple[float, float]:
    """s and t."""
    if isinstance(width, Real) and not 0 < width < HEIGHT:  # A symbol stands for any width.
        raise InputError(
            f"The width must lie between 0 and {HEIGHT}, which is the height of the channel that "
            f"the duct opens into. It cannot be {width:g}."
        )
    return width / WIDTH, (HEIGHT - width) / (HEIGHT - WIDTH)


def _width_terms(width: float) -> Vector:
    """1, s, 1/s and 1/t, shifted so that all but the first vanish on the reference mesh."""
    s, t = _stretches(width)
    return np.array([1.0, s - 1, 1 / s - 1, 1 / t - 1])


def _blend(width: float, reference: Any, wide: Any) -> Any:
    """A form that is affine in s, from its values at s = 1 and s = 2."""
    return reference + (_stretches(width)[0] - 1) * (wide - reference)


def _require_bands(mesh: Mesh) -> None:
    heights = mesh.points[mesh.triangles, 1]
    slack = 1e-6 * HEIGHT  # A mesh file may hold single precision.
    for line in (CHANNEL.low, CHANNEL.high):
        crossing = (heights.min(axis=1) < line - slack) & (heights.max(axis=1) > line + slack)
        if crossing.any():
            x, y = mesh.points[mesh.triangles[crossing][0]].mean(axis=0)
            raise InputError(
                f"coanda-width stretches the mesh between the lines y = {CHANNEL.low:g} and "
                f"y = {CHANNEL.high:g}, so edges must run along both. The triangle at "
                f"({x:.4g}, {y:.4g}) crosses y = {line:g}."
            )
