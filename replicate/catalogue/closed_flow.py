"""Flow in a domain without an outlet, where only a convention fixes the level of the pressure."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from replicate.arrays import Indices, Sparse, Variables, Vector
from replicate.catalogue.flow import Flow
from replicate.catalogue.inflow import inflows
from replicate.errors import InputError
from replicate.linalg.lu.factorisation import LU

BALANCED = 1e-4
"""The net inflow that a velocity typed to four digits leaves, relative to speed times length."""


class ClosedFlow(Flow):
    """A flow whose pressure has zero mean.

    The last unknown is the Lagrange multiplier of that condition: a uniform source, which is zero
    in every solution. Fixing the pressure at one node instead would spoil the inf-sup constant.
    """

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        self.size += 1
        self.blocks = {**self.blocks, "pressure": slice(len(self.free), self.size)}
        mesh = self.mesh
        velocity = self.boundary_values.reshape(-1, 2)
        thirds = np.repeat(mesh.areas, 3) / 3
        self._weights: Vector = np.bincount(mesh.triangles.ravel(), thirds).astype(float)
        edges = mesh.boundary_edges
        net = inflows(mesh, velocity, edges).sum()
        lengths = np.linalg.norm(mesh.vectors(edges), axis=1)
        speeds = np.linalg.norm(velocity[mesh.midpoints(edges)], axis=1)
        if abs(net) > BALANCED * (speeds @ lengths):
            raise InputError(
                f"The domain has no outlet, but its boundaries carry a net flow of {abs(net):.3g} "
                f"{'into' if net > 0 else 'out of'} it. Give --outlet TAG, or let a lid move along "
                "itself."
            )
        self._leak = net / mesh.areas.sum()

    def residual(self, u: Vector, mu: float) -> Vector:
        residual = super().residual(u, mu)
        count = len(self.free)
        residual[count:] += (u[-1] - self._leak) * self._weights
        return np.append(residual, self._weights @ u[count:-1])

    def factorise(self, jacobian: Sparse, order: Indices) -> LU:
        """Eliminated after all pressures, the multiplier would leave the last without a pivot."""
        order = order[order != self.size - 1]
        last = np.flatnonzero(order >= len(self.free))[-1]
        return super().factorise(jacobian, np.insert(order, last, self.size - 1))

    def state(self, fields: Variables) -> Vector:
        return np.append(super().state(fields), 0.0)

    @cached_property
    def _pressure_product(self) -> Sparse:
        return sparse.block_diag([self.forms.pressure_mass, [[self.mesh.areas.sum()]]], "csr")

    def _matrix(self, mu: float, convection: Sparse = None) -> Sparse:
        matrix = super()._matrix(mu, convection)
        count = len(self.free)
        ends = matrix.indptr[count + 1 :]
        columns = np.insert(matrix.indices, ends, self.size - 1), np.arange(count, self.size - 1)
        data = np.insert(matrix.data, ends, self._weights), self._weights
        starts = matrix.indptr + np.maximum(np.arange(self.size) - count, 0)
        starts = np.append(starts, starts[-1] + len(self._weights))
        return sparse.csr_matrix((np.concatenate(data), np.concatenate(columns), starts))
