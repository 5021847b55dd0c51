"""The paper's flows in the H1 seminorm, and on unstructured meshes."""

from __future__ import annotations

from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from scipy.spatial import Delaunay

from replicate.arrays import Matrix, Sparse
from replicate.catalogue.channels import Channel
from replicate.catalogue.domains import EXPANSION, HEIGHT, LENGTH, Expansion
from replicate.catalogue.flow import Flow
from replicate.mesh.triangles import Mesh
from replicate.problem.fingerprint.definition import digest

UNKNOWNS_PER_VERTEX = 9
"""Of Taylor-Hood elements: a pressure, and two velocities at it and on each of three edges."""
SHAKE = 0.2
"""How far a vertex may leave its place on the lattice, in spacings."""


class SeminormFlow(Flow):
    """Velocities are measured by their gradient alone, as in the paper's Sobolev constant."""

    @cached_property
    def velocity_product(self) -> Sparse:
        return self.forms.stiffness

    @cached_property
    def definition(self) -> str:
        return digest([super().definition, "seminorm"])


class SeminormChannel(SeminormFlow, Channel):
    """The same, with the channel's names for its branches."""


@lru_cache(maxsize=12)
def varied(flow: Flow, domain: Expansion, seminorm: bool, unstructured: bool) -> Flow:
    """The flow under a name of its own, which keeps its runs apart from the paper's in queries."""
    if not (seminorm or unstructured):
        return flow
    kind = {Flow: SeminormFlow, Channel: SeminormChannel}[type(flow)] if seminorm else type(flow)
    mesh = unstructured_mesh(domain, flow.mesh.unknowns) if unstructured else flow.mesh
    name = flow.name + "-seminorm" * seminorm + "-unstructured" * unstructured
    return kind(mesh, flow.peak, flow.parameter_range, flow.observables, flow.engine, name)


def unstructured_mesh(domain: Expansion, unknowns: int) -> Mesh:
    """Delaunay's triangles, of one size and without symmetry, with about so many unknowns."""
    area = EXPANSION * (domain.high - domain.low) + (LENGTH - EXPANSION) * HEIGHT
    spacing = (area * UNKNOWNS_PER_VERTEX / unknowns / 0.75**0.5) ** 0.5
    trials = (_triangulated(domain, round(spacing * (1 + k / 200), 4)) for k in range(21))
    return min(trials, key=lambda mesh: abs(mesh.unknowns - unknowns))


def _triangulated(domain: Expansion, spacing: float) -> Mesh:
    """A shaken lattice, rounded so that every machine has the same points."""
    corners = list(dict.fromkeys(domain.corners))
    outline = [
        np.linspace(a, b, max(1, round(np.hypot(*np.subtract(b, a)) / spacing)), endpoint=False)
        for a, b in pairwise([*corners, corners[0]])
    ]
    i, j = np.mgrid[: LENGTH / spacing, : 2 * HEIGHT / spacing].reshape(2, -1)
    lattice = np.column_stack([i + j % 2 / 2, j * 0.75**0.5])
    lattice = spacing * (lattice + np.random.default_rng(0).uniform(-SHAKE, SHAKE, lattice.shape))
    # No inner point lies in the circle over a boundary edge, so each of those is in the mesh.
    points = np.vstack([*outline, lattice[_inside(domain, lattice, 0.6 * spacing)]]).round(6)
    triangles = Delaunay(points).simplices
    triangles = triangles[_inside(domain, points[triangles].mean(axis=1), 0.01 * spacing)]
    return domain.fit(Mesh(points, triangles).canonical())


def _inside(domain: Expansion, points: Matrix, margin: float) -> Matrix:
    x, y = points.T
    in_duct = (domain.low + margin < y) & (y < domain.high - margin) & (x > margin)
    in_channel = (margin < y) & (y < HEIGHT - margin) & (x > EXPANSION + margin)
    return np.asarray((in_duct | in_channel) & (x < LENGTH - margin))
