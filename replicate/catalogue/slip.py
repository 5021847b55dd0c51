"""Slip on straight boundaries: at their nodes, only the velocity along them is unknown."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from replicate.arrays import Indices, Matrix, Sparse, Vector
from replicate.errors import InputError
from replicate.fem import TaylorHood
from replicate.mesh.checks import place
from replicate.mesh.triangles import Mesh, components

STRAIGHT = 1e-6
"""A line is straight if its chord is shorter by less than this share, as rounding may make it."""
_BEND = 1e-3
"""The sine of the largest angle that rounded coordinates put between edges of one line."""
_CORNER = 0.5
"""The cosine of the least bend, 60°, at which a single edge is a side and no chord of a curve."""


@dataclass(frozen=True, eq=False)
class Slip:
    """The nodes that slide, the unit tangent at each, and the corners, where nothing can."""

    nodes: Indices
    tangents: Matrix
    corners: Indices
    landmarks: Matrix
    """The ends and the middle of each straight side."""

    @property
    def directions(self) -> Matrix:
        """One tangent for each slope, to the nearest degree."""
        degrees = np.degrees(np.arctan2(*self.tangents.T)).round() % 180
        return self.tangents[np.unique(degrees, return_index=True)[1]]


def slip_boundary(mesh: Mesh) -> Slip:
    """The group `slip`. On a curve the natural condition would not be that of no shear."""
    edges = mesh.directed("slip")
    tails, heads = edges.T
    sides = mesh.vectors(edges)
    lengths = np.linalg.norm(sides, axis=1)
    leaving = np.full(len(mesh.points), -1)
    leaving[tails] = np.arange(len(edges))
    before = np.flatnonzero(leaving[heads] >= 0)
    after = leaving[heads[before]]
    (x1, y1), (x2, y2) = ((sides / lengths[:, None])[k].T for k in (before, after))
    bent = np.abs(x1 * y2 - x2 * y1) > _BEND
    cosine = x1 * x2 + y1 * y2
    gentle = bent & (cosine > _CORNER)
    curved = [*np.intersect1d(before[gentle], after[gentle])]
    onward = ~bent & (cosine > 0)
    line = components(before[onward], after[onward], len(edges))
    tangents = np.zeros_like(mesh.nodes)
    landmarks = []
    for members in (np.flatnonzero(line == k) for k in np.unique(line)):
        span = sides[members].sum(axis=0)
        if np.linalg.norm(span) < (1 - STRAIGHT) * lengths[members].sum():
            curved.append(members[0])
            continue
        middles = mesh.midpoints(edges[members])
        tangents[np.union1d(edges[members], middles)] = span / np.linalg.norm(span)
        start = mesh.points[np.setdiff1d(tails[members], heads[members])[0]]
        landmarks += [start, start + span / 2, start + span]
    if curved:
        raise InputError(
            f"The slip boundary at {place(mesh.points[edges[curved[0]]])} is curved. "
            "Give --slip straight boundaries only."
        )
    corners = heads[before[bent]]
    tangents[corners] = 0.0
    nodes = np.flatnonzero(tangents.any(axis=1))
    return Slip(nodes, tangents[nodes], corners, np.reshape(landmarks, (-1, 2)))


class Axes:
    """The axes of each node's velocity: x and y, turned so that one lies along a slip boundary.

    They turn by at most 45°, and not at all on a boundary along x or y.
    """

    def __init__(self, count: int, nodes: Indices, tangents: Matrix) -> None:
        along = np.abs(tangents).argmax(axis=1)
        self.normals: Indices = 2 * nodes + 1 - along
        """The components that point through the boundary."""
        x, y = tangents.T
        upright = along == 1
        cos = np.where(upright, y, x)
        sin = np.where(upright, -x, y)
        sin = np.sign(cos) * sin
        cos = np.abs(cos)
        self._turns: Matrix | None = None
        if sin.any():
            self._turns = np.tile(np.eye(2), (count, 1, 1))
            self._turns[nodes] = np.moveaxis(np.array([[cos, -sin], [sin, cos]]), 2, 0)

    def cartesian(self, w: Vector) -> Vector:
        """Components along x and y, from those along the axes."""
        if self._turns is None:
            return w
        return np.asarray(np.einsum("nkl,nl->nk", self._turns, w.reshape(-1, 2)).ravel())

    def components(self, v: Vector) -> Vector:
        """The inverse of `cartesian`, which is also its transpose."""
        if self._turns is None:
            return v
        return np.asarray(np.einsum("nkl,nk->nl", self._turns, v.reshape(-1, 2)).ravel())

    def matrix(self, form: Sparse) -> Sparse:
        """A bilinear form on velocities in these axes. Its pattern depends on that given alone."""
        if self._turns is None:
            return form
        blocks = form.tobsr((2, 2), copy=True)
        rows = np.repeat(np.arange(len(self._turns)), np.diff(blocks.indptr))
        turned = self._turns[:, 0, 1] != 0
        on = np.flatnonzero(turned[rows] | turned[blocks.indices])
        left = self._turns[rows[on]]
        right = self._turns[blocks.indices[on]]
        blocks.data[on] = left.swapaxes(1, 2) @ blocks.data[on] @ right
        return blocks.tocsr()

    def forms(self, forms: TaylorHood) -> TaylorHood:
        """An engine's forms in these axes."""
        if self._turns is None:
            return forms
        starts = np.arange(len(self._turns) + 1)
        return _Turned(forms, self, sparse.bsr_matrix((self._turns, starts[:-1], starts)).tocsr())


class _Turned:
    """See `TaylorHood`."""

    def __init__(self, forms: TaylorHood, axes: Axes, rotation: Sparse) -> None:
        self._forms = forms
        self._axes = axes
        self.stiffness = axes.matrix(forms.stiffness)
        self.mass = axes.matrix(forms.mass)
        self.divergence = forms.divergence @ rotation
        self.pressure_mass = forms.pressure_mass

    def convection(self, v: Vector) -> Vector:
        return self._axes.components(self._forms.convection(self._axes.cartesian(v)))

    def convection_jacobian(self, v: Vector) -> Sparse:
        return self._axes.matrix(self._forms.convection_jacobian(self._axes.cartesian(v)))

    def convection_hessian(self, w: Vector) -> Sparse:
        return self._axes.matrix(self._forms.convection_hessian(self._axes.cartesian(w)))

    def cube(self, v: Vector) -> Vector:
        return self._axes.components(self._forms.cube(self._axes.cartesian(v)))
