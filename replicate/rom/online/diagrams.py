"""The bifurcation diagrams of some lines of a box, and what they say of the slices near them.

Every place is a share of the box. The *edges* of a line are the places of its special points and
of the loose ends of its branches. They cut it into *segments*, on which no root comes or goes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.linalg import norm
from scipy.spatial import KDTree

from replicate.arrays import Indices, Mask, Matrix, Vector
from replicate.rom.models.many_roots import first_of_each
from replicate.rom.online.equations import BoxEquations
from replicate.rom.online.special_points import SpecialPoints, moved

LOOSE = -1
"""An edge that has no equations."""
UNSOLVED = -2
"""A special point that the search has found, but the model has not."""
NEAREST = 3
"""So many of the nearest lines speak for a slice."""
OTHER_FORMS = 2
"""So many more do, which are the nearest whose diagrams have other forms, as beyond a cusp."""
LOOKED_AT = (2, 4)
"""Those are sought among this many lines, and this many more for each further parameter."""
LEAST_BEND = 0.5
"""A special point is taken to leave its tangent by at least this times the squared distance."""
SAFETY = 2.0
"""And by this multiple of what it is seen to stray between lines."""
CUSP_BEND = 1.0
"""A surface of cusps is taken to leave its tangent by at most this times the squared distance."""
LOOSE_SLOPE = 2.0
"""An edge that has no equations is taken to move by up to this times the distance."""
SAME_POINT = 1e-6
"""Two special points are one if they differ by less than this share, in the state and in mu."""
SLIVER = 1e-5
"""Edges closer than this share of the range, as those of mirror images are, have no order."""


@dataclass(frozen=True, eq=False)
class SliceDiagrams:
    """The special points of some slices, as they were followed from lines nearby."""

    special: SpecialPoints
    """Each once, by slice and in the order of mu. Some may lie outside its range."""
    lines: Indices
    """For each slice, a line whose own special points account for all of these, or else -1."""
    edges: Matrix
    """Where that line's edges are on the slice."""
    lost: Mask
    """By slice, neighbour and edge, those that could not be followed."""


class Diagrams:
    """The edges of some lines. Rows are lines, and columns edges, of which some are infinite."""

    def __init__(
        self,
        equations: BoxEquations,
        points: Matrix,
        edges: Sequence[Sequence[tuple[float, int]]],
        special: SpecialPoints,
        uncertainty: float,
    ) -> None:
        """Each of a line's `edges` is its place, and its row in `special`, `LOOSE` or `UNSOLVED`.

        `uncertainty` is how far a special point of the model may lie from the true one.
        """
        self.equations = equations
        self.points = points
        self.special = special
        self.uncertainty = uncertainty
        self.places = equations.box.in_shares(points)[:, 1:]
        self.edges = np.full((len(points), max(map(len, edges))), np.inf)
        self.rows = np.full(self.edges.shape, LOOSE)
        for k, own in enumerate(edges):
            self.edges[k, : len(own)] = [place for place, _ in own]
            self.rows[k, : len(own)] = [row for _, row in own]
        self.slopes = np.zeros((*self.edges.shape, self.places.shape[1]))
        self.slopes[self.rows >= 0] = np.nan_to_num(special.tangents[self.rows[self.rows >= 0], -1])
        self.is_loose = (self.rows < 0) & np.isfinite(self.edges)
        self.is_unsolved = self.rows == UNSOLVED
        self.forms = self._shapes = self.forms_with(np.zeros((len(points), 1), dtype=int))

    def forms_with(self, counts: Indices) -> Indices:
        """A number for each line, which lines share whose edges and `counts` are alike."""
        folds = np.append(self.special.is_fold, [False, False])[self.rows]
        marks = np.hstack([np.isfinite(self.edges), self.is_loose, folds, counts])
        return np.unique(marks, return_inverse=True, axis=0)[1].ravel()

    def neighbours(self, places: Matrix) -> Indices:
        """The lines that speak for each slice. The first is the nearest, and some may repeat it."""
        nearest = self._nearest(places)
        forms = self.forms[nearest]
        columns = list(nearest.T[:NEAREST])
        unlike = forms != forms[:, :1]
        each = np.arange(len(places))
        for _ in range(OTHER_FORMS):
            first = unlike.argmax(axis=1)
            columns.append(nearest[each, first])
            unlike &= forms != forms[each, first, None]
        return np.column_stack(columns)

    def predicted(self, places: Matrix, lines: Indices) -> tuple[Matrix, Matrix]:
        """By slice, line and edge: where the edge may be on the slice, and how far from there."""
        shifts = places[:, None] - self.places[lines]
        edges = self.edges[lines] + np.einsum("sled,sld->sle", self.slopes[lines], shifts)
        distances = norm(shifts, axis=2)[..., None]
        curved = self._bends[lines, None] * distances**2
        margins = np.where(self.is_loose[lines], LOOSE_SLOPE * distances, curved)
        return edges, margins + self.uncertainty

    def vanished(self, places: Matrix, lines: Indices) -> Mask:
        """By slice, line and edge: the folds that have met in a cusp, well before the slice.

        Towards a cusp, two things fall linearly to zero: the distance between the two folds to
        the power 2/3, and the squared distance between their states. Both must be well past it.
        """
        shifts = places[:, None] - self.places[lines]
        normals, depths = self._cusps
        beyond = np.einsum("sleid,sld->slei", normals[lines], shifts) - depths[lines]
        have_met = (beyond > CUSP_BEND * (shifts**2).sum(axis=2)[..., None, None]).all(axis=3)
        vanished = np.zeros(self.edges[lines].shape, dtype=bool)
        vanished[..., :-1] |= have_met
        vanished[..., 1:] |= have_met
        return vanished

    def followed(self, points: Matrix, lines: Indices) -> SliceDiagrams:
        """Solve for the special points on the slices of some points, from those of `lines`."""
        is_new = self._adds_edges(points, lines)
        tried = (self.rows[lines] >= 0) & is_new[..., None]
        slices = np.nonzero(tried)[0]
        starts = replace(self.special[self.rows[lines][tried]], owners=slices)
        special, arrived = moved(self.equations, starts, points[slices])
        special = special[arrived]
        places = self.equations.box.in_shares(special.points)[:, 0]
        sizes = self.equations.sizes(special.states)[:, None]
        marks = np.column_stack([special.states / sizes, places])
        first = first_of_each(special.owners, marks, np.full(len(marks), SAME_POINT))

        # By slice, neighbour and edge: which of the distinct special points it has led to.
        reached = np.full(tried.shape, -1)
        reached[tuple(np.argwhere(tried)[arrived].T)] = first
        edges = np.where(reached >= 0, np.append(places, np.inf)[reached], np.inf)
        twice = np.tril(reached[..., None] == reached[:, :, None], -1).any(axis=3)
        lost = tried & ((reached < 0) | twice)
        is_first = first == np.arange(len(first))
        inside = np.bincount(special.owners[is_first & _inside(places)], minlength=len(points))
        explains = is_new & ~lost.any(axis=2) & (_inside(edges).sum(axis=2) == inside[:, None])
        best = explains.argmax(axis=1)
        each = np.arange(len(points))
        order = np.lexsort((places, special.owners))
        return SliceDiagrams(
            special[order[is_first[order]]],
            np.where(explains.any(axis=1), lines[each, best], -1),
            edges[each, best],
            lost,
        )

    def _nearest(self, places: Matrix) -> Indices:
        if not places.shape[1]:
            return np.zeros((len(places), 1), dtype=int)
        count = min(len(self.places), LOOKED_AT[0] + LOOKED_AT[1] * places.shape[1])
        return np.asarray(self._tree.query(places, list(range(1, count + 1)))[1])

    def _adds_edges(self, points: Matrix, lines: Indices) -> Mask:
        """By slice and line: whether its edges are not just those of a line before it."""
        edges, margins = self.predicted(self.equations.box.in_shares(points)[:, 1:], lines)
        edges = np.minimum(edges, np.finfo(float).max)
        is_same = (
            np.abs(edges[:, :, None] - edges[:, None]) <= margins[:, :, None] + margins[:, None]
        )
        is_same = is_same.all(axis=3) & (
            self._shapes[lines][:, :, None] == self._shapes[lines][:, None]
        )
        return np.asarray(~np.tril(is_same, -1).any(axis=2))

    @cached_property
    def _cusps(self) -> tuple[Matrix, Matrix]:
        """For two folds in a row, by each of those two signs: where and how far off they meet."""
        is_fold = np.append(self.special.is_fold, [False, False])[self.rows]
        pairs = is_fold[:, :-1] & is_fold[:, 1:]
        first = self.special[self.rows[:, :-1][pairs]]
        second = self.special[self.rows[:, 1:][pairs]]
        gaps = second.states - first.states
        changes = second.tangents - first.tangents
        widths = self.edges[:, 1:][pairs] - self.edges[:, :-1][pairs]
        values = np.column_stack([1.5 * widths, (gaps**2).sum(axis=1) / 2])
        slopes = np.stack([changes[:, -1], np.einsum("pn,pnd->pd", gaps, changes[:, :-1])], axis=1)
        normals = np.zeros((*pairs.shape, 2, self.places.shape[1]))
        depths = np.full((*pairs.shape, 2), np.inf)
        with np.errstate(all="ignore"):
            normals[pairs] = -slopes / norm(slopes, axis=2, keepdims=True)
            depths[pairs] = values / norm(slopes, axis=2)
        return normals, depths

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.places)

    @cached_property
    def _bends(self) -> Vector:
        """For each line, from how well it and like lines near it foretell each other's edges."""
        lines = self._nearest(self.places)
        shifts = self.places[lines] - self.places[:, None]
        squares = (shifts**2).sum(axis=2)[..., None]
        is_alike = (self._shapes[lines] == self._shapes[:, None])[..., None] & (squares > 0)
        is_alike = is_alike & (self.rows >= 0)[:, None]
        with np.errstate(all="ignore"):
            changes = self.edges[lines] - self.edges[:, None]
            ours = changes - np.einsum("led,lkd->lke", self.slopes, shifts)
            theirs = changes - np.einsum("lked,lkd->lke", self.slopes[lines], shifts)
            bends = np.maximum(np.abs(ours), np.abs(theirs)) / squares
        seen = np.where(is_alike, bends, 0.0).max(axis=(1, 2), initial=0.0)
        return np.asarray(np.maximum(LEAST_BEND, SAFETY * seen))


def _inside(places: Matrix) -> Mask:
    return (places >= 0) & (places <= 1)
