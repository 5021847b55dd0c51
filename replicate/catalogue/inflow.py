"""Parabolic inflow through straight inlets."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from replicate.arrays import Indices, Matrix, Vector
from replicate.errors import InputError
from replicate.mesh.triangles import Mesh


def parabolic_inflow(mesh: Mesh, peak: float) -> Matrix:
    """Nodal velocities: a parabola pointing inwards across each inlet, and zero elsewhere."""
    velocity = np.zeros_like(mesh.nodes)
    for nodes, start, span in inlets(mesh):
        s = (mesh.nodes[nodes] - start) @ span / (span @ span)
        inward = np.array([-span[1], span[0]]) / np.linalg.norm(span)
        velocity[nodes] = np.outer(4 * peak * s * (1 - s), inward)
    return velocity


def inlets(mesh: Mesh) -> Iterator[tuple[Indices, Vector, Vector]]:
    """Each connected inlet: its nodes, its first corner, and the vector to its other corner."""
    edges = mesh.boundary_edges
    edges = edges[np.isin(mesh.edge_index(edges), mesh.edge_index(mesh.boundaries["inlet"]))]
    graph = sparse.coo_matrix((np.ones(len(edges)), edges.T), shape=(len(mesh.points),) * 2)
    piece = connected_components(graph, directed=False)[1][edges[:, 0]]
    for label in np.unique(piece):
        tails, heads = edges[piece == label].T
        sides = mesh.points[heads] - mesh.points[tails]
        span = sides.sum(axis=0)
        if np.linalg.norm(span) < (1 - 1e-6) * np.linalg.norm(sides, axis=1).sum():
            x, y = mesh.points[tails[0]]
            raise InputError(
                f"The inlet through ({x:.4g}, {y:.4g}) is not straight, so it has no parabolic "
                "profile. Tag straight boundaries only as the inlet."
            )
        midpoints = len(mesh.points) + mesh.edge_index(edges[piece == label])
        (first,) = np.setdiff1d(tails, heads)
        yield np.concatenate([np.intersect1d(tails, heads), midpoints]), mesh.points[first], span
