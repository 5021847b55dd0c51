"""Refuse triangles that do not tile one plane domain."""

import numpy as np
from scipy.spatial import KDTree

from replicate.arrays import Matrix, Vector
from replicate.errors import InputError
from replicate.mesh.triangles import Mesh, components

_TOLERANCE = 1e-10
_OVERLAP = "triangles overlap near {}. Mesh each part of the domain once, without folds."


def check_triangulation(mesh: Mesh) -> None:
    """Raise an `InputError` that locates the first defect of a canonical mesh."""
    _check_areas(mesh)
    _check_nodes(mesh)
    _check_sides(mesh)
    _check_outline(mesh)
    _check_connected(mesh)


def place(points: Matrix) -> str:
    """The centre of some points, for a message."""
    x, y = points.mean(axis=0)
    return f"({x:g}, {y:g})"


def _check_areas(mesh: Mesh) -> None:
    corners = mesh.points[mesh.triangles]
    flat = mesh.areas <= _TOLERANCE * np.ptp(corners, axis=1).max(axis=1) ** 2
    if flat.any():
        raise InputError(
            f"the triangle at {place(corners[flat][0])} is degenerate: it has no area "
            f"({flat.sum()} in all). Mesh the domain again."
        )


def _check_nodes(mesh: Mesh) -> None:
    distances, _ = KDTree(mesh.points).query(mesh.points, k=2)
    twins = mesh.points[distances[:, 1] <= _TOLERANCE * np.ptp(mesh.points, axis=0).max()]
    if len(twins):
        raise InputError(
            f"there are duplicate nodes at {place(twins[:1])} ({len(twins)} in all). "
            "Merge them (in Gmsh: Coherence Mesh)."
        )


def _check_sides(mesh: Mesh) -> None:
    """An edge has at most one triangle on each side, so none is run twice in one direction."""
    sides = np.stack([mesh.triangles, np.roll(mesh.triangles, -1, axis=1)], axis=2).reshape(-1, 2)
    _, first, counts = np.unique(
        sides @ [len(mesh.points), 1], return_index=True, return_counts=True
    )
    if counts.max() > 1:
        raise InputError(_OVERLAP.format(place(mesh.points[sides[first[counts.argmax()]]])))


def _check_outline(mesh: Mesh) -> None:
    """No boundary edge runs through a node or across another boundary edge."""
    ends = mesh.points[mesh.boundary_edges]
    middles = ends.mean(axis=1)
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    near = KDTree(middles).query_ball_point(middles, lengths)
    own = np.repeat(np.arange(len(ends)), [len(others) for others in near])
    a, b = ends[own].swapaxes(0, 1)
    c, d = ends[np.concatenate(near)].swapaxes(0, 1)
    hanging = (_side(a, b, c) == 0) & (np.sum((c - a) * (c - b), axis=1) < 0)
    if hanging.any():
        raise InputError(
            f"the node at {place(c[hanging][:1])} hangs on another triangle's edge. "
            "Make neighbouring surfaces share their curves (in Gmsh: Coherence)."
        )
    crossing = (_side(a, b, c) * _side(a, b, d) < 0) & (_side(c, d, a) * _side(c, d, b) < 0)
    if crossing.any():
        raise InputError(_OVERLAP.format(place(c[crossing][:1])))


def _side(a: Matrix, b: Matrix, c: Matrix) -> Vector:
    """1 where c lies left of the line from a to b, -1 where right, 0 where on it."""
    x1, y1 = (b - a).T
    x2, y2 = (c - a).T
    cross = x1 * y2 - x2 * y1
    return np.asarray(np.sign(cross) * (np.abs(cross) > _TOLERANCE * (x1**2 + y1**2)))


def _check_connected(mesh: Mesh) -> None:
    sides = mesh.side_edges
    piece = components(sides[:, :2].ravel(), sides[:, 1:].ravel(), len(mesh.edges))
    pieces = len(np.unique(piece))
    if pieces > 1:
        smallest = mesh.edges[piece == np.bincount(piece).argmin()]
        raise InputError(
            f"the mesh is in {pieces} disconnected pieces, the smallest at "
            f"{place(mesh.points[smallest[0]])}. Join them along edges, or keep only one."
        )
