"""Cutting a mesh open along edges inside it, so that each side has nodes of its own."""

import numpy as np

from replicate.arrays import Indices
from replicate.errors import InputError
from replicate.mesh.checks import place
from replicate.mesh.triangles import Mask, Mesh, components


def pieces(mesh: Mesh, cuts: Mask) -> Indices:
    """The number of the piece that each triangle is in, once the edges in `cuts` are cut."""
    first, second = _joined_sides(mesh, cuts)
    return components(first // 3, second // 3, len(mesh.triangles))


def cut_open(mesh: Mesh, cuts: Mask, kept: Mask) -> Mesh:
    """The kept triangles in their order, without groups, and parted along the edges in `cuts`.

    Corners stay one vertex if a path around it joins them, as one does at the tip of a plate.
    """
    first, second = _joined_sides(mesh, cuts)
    # Side k runs from corner k to the next, and its neighbour's side runs the other way.
    vertex = components(
        np.r_[first, _next(first)], np.r_[_next(second), second], mesh.triangles.size
    )
    _, corner, triangles = np.unique(
        vertex.reshape(-1, 3)[kept].ravel(), return_index=True, return_inverse=True
    )
    opened = Mesh(mesh.points[mesh.triangles[kept].ravel()[corner]], triangles.reshape(-1, 3))
    old = mesh.side_edges[kept]
    closed = old[cuts[old] & ~opened.on_boundary[opened.side_edges]]
    if len(closed):
        raise InputError(
            f"The wall at {place(mesh.points[mesh.edges[closed[0]]])} inside the domain is one "
            "edge long, so the pressure cannot jump across it. Mesh it with at least two edges."
        )
    return opened


def _joined_sides(mesh: Mesh, cuts: Mask) -> tuple[Indices, Indices]:
    """Both sides of each interior edge that is not cut. Triangle t has the sides 3t to 3t + 2."""
    edges = mesh.side_edges.ravel()
    sides = np.flatnonzero(~(mesh.on_boundary | cuts)[edges])
    sides = sides[np.argsort(edges[sides], kind="stable")]
    return sides[::2], sides[1::2]


def _next(corners: Indices) -> Indices:
    return corners - corners % 3 + (corners + 1) % 3
