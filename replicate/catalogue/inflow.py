"""The velocities that boundaries prescribe: parabolic on straight inlets, constant where moving."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from replicate.arrays import Indices, Matrix, Vector
from replicate.catalogue.slip import STRAIGHT
from replicate.errors import InputError
from replicate.mesh.triangles import Mesh, components

Velocities = Mapping[str, tuple[float, float]]
"""The velocity of each moving boundary, by its name."""

_IN_LINE = 0.2
"""The sine below which two boundaries continue each other, and form no corner."""


def boundary_velocity(mesh: Mesh, peak: float, moving: Velocities) -> Matrix:
    """Nodal velocities: what the boundaries prescribe, and zero elsewhere.

    At a vertex that two boundaries share, a wall wins. Any others keep their own normal
    components, so that nothing leaks through the edges next to it.
    """
    inflow = parabolic_inflow(mesh, peak)
    wanted = {name: np.broadcast_to(v, inflow.shape) for name, v in moving.items()}
    wanted |= {"inlet": inflow, "slip": np.zeros_like(inflow)}
    edges = {name: mesh.directed(name) for name in wanted}
    velocity = inflow.copy()
    for name in moving:
        velocity[mesh.boundary_nodes(name)] = moving[name]
    ends = np.concatenate([np.unique(pairs) for pairs in edges.values()])
    for vertex in np.flatnonzero(np.bincount(ends) > 1):
        meeting = [(n, e) for n, pairs in edges.items() for e in pairs[(pairs == vertex).any(1)]]
        normals = _normals(mesh, np.array([edge for _, edge in meeting]))
        values = np.array([wanted[name][vertex] for name, _ in meeting])
        slides = np.array([name == "slip" for name, _ in meeting])
        mean = values[~slides].mean(axis=0)
        misses = np.sum(normals * (values - mean), axis=1)
        velocity[vertex] = mean + np.linalg.lstsq(normals, misses, rcond=_IN_LINE / 2)[0]
        for normal in normals[slides]:
            velocity[vertex] -= (velocity[vertex] @ normal) * normal
    velocity[mesh.boundary_nodes("wall")] = 0.0
    return velocity


def parabolic_inflow(mesh: Mesh, peak: float) -> Matrix:
    """Nodal velocities: a parabola pointing inwards across each inlet, and zero elsewhere.

    A slip boundary is a mirror, so the profile has its peak at an end that lies on one.
    """
    velocity = np.zeros_like(mesh.nodes)
    for nodes, start, span in inlets(mesh):
        first, last = mirrored_ends(mesh, nodes, span)
        nodes = np.concatenate([nodes, first, last])
        s = (mesh.nodes[nodes] - start) @ span / (span @ span)
        low = 0.5 if len(first) else 0.0
        high = 0.5 if len(last) else 1.0
        s = low + (high - low) * s
        inward = np.array([-span[1], span[0]]) / np.linalg.norm(span)
        velocity[nodes] = np.outer(4 * peak * s * (1 - s), inward)
    return velocity


def inlets(mesh: Mesh) -> Iterator[tuple[Indices, Vector, Vector]]:
    """Each connected inlet: its inner nodes, its first corner, and the vector to its other one."""
    edges = mesh.directed("inlet")
    piece = components(edges[:, 0], edges[:, 1], len(mesh.points))[edges[:, 0]]
    for label in np.unique(piece):
        tails, heads = edges[piece == label].T
        sides = mesh.points[heads] - mesh.points[tails]
        span = sides.sum(axis=0)
        if np.linalg.norm(span) < (1 - STRAIGHT) * np.linalg.norm(sides, axis=1).sum():
            x, y = mesh.points[tails[0]]
            raise InputError(
                f"The inlet through ({x:.4g}, {y:.4g}) is not straight, so it has no parabolic "
                "profile. Tag straight boundaries only as the inlet, or give it a uniform inflow "
                "with --moving TAG=VX,VY."
            )
        midpoints = mesh.midpoints(edges[piece == label])
        (first,) = np.setdiff1d(tails, heads)
        yield np.concatenate([np.intersect1d(tails, heads), midpoints]), mesh.points[first], span


def mirrored_ends(mesh: Mesh, nodes: Indices, span: Vector) -> tuple[Indices, Indices]:
    """An inlet's first and last vertex, each if it forms a corner with a slip boundary."""
    inlet = mesh.directed("inlet")
    slip = mesh.directed("slip")
    inlet = inlet[np.isin(mesh.midpoints(inlet), nodes)]
    slip = slip[np.abs(_normals(mesh, slip) @ span) > _IN_LINE * np.linalg.norm(span)]
    return np.intersect1d(inlet[:, 0], slip[:, 1]), np.intersect1d(inlet[:, 1], slip[:, 0])


def inflows(mesh: Mesh, velocity: Matrix, edges: Indices) -> Vector:
    """What enters through each of some directed boundary edges, by Simpson's rule."""
    middles = velocity[mesh.midpoints(edges)]
    vx, vy = (velocity[edges].sum(axis=1) + 4 * middles).T / 6
    dx, dy = mesh.vectors(edges).T
    return np.asarray(dx * vy - dy * vx)


def _normals(mesh: Mesh, edges: Indices) -> Matrix:
    dx, dy = mesh.vectors(edges).T
    return np.asarray(np.column_stack([-dy, dx]) / np.hypot(dx, dy)[:, None])
