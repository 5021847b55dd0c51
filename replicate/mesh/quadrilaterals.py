"""Triangles from quadrilaterals, cut so that every symmetry of the mesh survives."""

import numpy as np

from replicate.arrays import Indices, Matrix
from replicate.errors import InputError
from replicate.mesh.checks import place
from replicate.mesh.triangles import Mask

_FLAT = 1e-6
"""The sine below which a corner counts as straight, and so as not convex."""


def triangulate(points: Matrix, cells: Indices) -> tuple[Matrix, Indices]:
    """Points and triangles, from cells of four corners of which two neighbours may be the same.

    A convex quadrilateral gives four triangles around its centre, since either diagonal alone
    would prefer a side. Any other is cut from its one corner that is not convex.
    """
    distinct = cells != np.roll(cells, 1, axis=1)
    collapsed = distinct.sum(axis=1) < 3
    if collapsed.any():
        where = place(points[cells[collapsed][0]])
        raise InputError(f"the cell at {where} is degenerate: it has no area. Mesh it again.")
    four = distinct.all(axis=1)
    triangles = cells[~four][distinct[~four]].reshape(-1, 3)
    quads = _once(cells[four])
    blunt = _not_convex(points[quads])
    twisted = blunt.sum(axis=1) > 1
    if twisted.any():
        raise InputError(
            f"the quadrilateral at {place(points[quads[twisted][0]])} is twisted or has no area. "
            "List its corners in turn, or mesh the domain again."
        )
    darts = blunt.any(axis=1)
    halves = _starting_at(quads[darts], blunt[darts].argmax(axis=1))[:, [0, 1, 2, 0, 2, 3]]
    convex = quads[~darts]
    # Summed in order of size, so that the round-off does not depend on the numbering.
    centres = np.sort(points[convex], axis=1).mean(axis=1)
    hubs = np.repeat(len(points) + np.arange(len(convex)), 4)
    fans = np.column_stack([convex.ravel(), np.roll(convex, -1, axis=1).ravel(), hubs])
    return np.vstack([points, centres]), np.vstack([triangles, halves.reshape(-1, 3), fans])


def _once(quads: Indices) -> Indices:
    """Without the repeats of a cell that is in several groups."""
    return quads[np.unique(np.sort(quads, axis=1), axis=0, return_index=True)[1]]


def _starting_at(quads: Indices, corner: Indices) -> Indices:
    return np.take_along_axis(quads, (corner[:, None] + np.arange(4)) % 4, axis=1)


def _not_convex(corners: Matrix) -> Mask:
    after = np.roll(corners, -1, axis=1) - corners
    before = np.roll(after, 1, axis=1)
    turns = before[..., 0] * after[..., 1] - before[..., 1] * after[..., 0]
    lengths = np.linalg.norm(before, axis=2) * np.linalg.norm(after, axis=2)
    return np.asarray(turns * np.sign(turns.sum(axis=1, keepdims=True)) <= _FLAT * lengths)
