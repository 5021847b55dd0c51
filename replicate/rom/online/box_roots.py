"""Every root at points inside a box, from an atlas, with no more work than each point needs.

1. Where a point is clear of all edges of the lines around it, they tell how many roots it has.
2. Near an edge, the special points of the point's own slice are solved for, and tell that.
3. Where Newton's method still misses a root, or the number is open, every guess of those lines is
   tried, and then the neighbourhood of each root.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from replicate.arrays import Indices, Mask, Matrix
from replicate.rom.models.many_roots import Roots
from replicate.rom.online.atlas import UNKNOWN_COUNT, Atlas
from replicate.rom.online.diagrams import SLIVER
from replicate.rom.online.equations import BoxEquations

ROUNDS = 3
"""Roots are sought beside those that were found beside others, to this depth."""

Filter = Callable[[Roots], Roots]
"""Leaves out the roots that mean nothing."""


@dataclass(frozen=True, eq=False)
class Found:
    """The roots at some points, in the order of those, and the doubts about each point."""

    roots: Roots
    amiss: Mask
    """The roots are not as many as training leads one to expect, or one is only a projection."""
    uncertain: Mask
    """They are as expected, but the problem itself may have others."""


def completed(equations: BoxEquations, keep: Filter, roots: Roots, most: Indices) -> Roots:
    """With the further roots that lie beside them, at each point that has fewer than `most`."""
    new = roots
    for _ in range(ROUNDS):
        new = new[(roots.counts(len(most)) < most)[new.owners]]
        if not len(new):
            break
        before = roots.counts(len(most))
        roots = Roots.joined([roots, keep(equations.roots(equations.beside(new)))])
        roots = roots.distinct(equations.scale)
        places = np.arange(len(roots)) - np.searchsorted(roots.owners, roots.owners)
        new = roots[places >= before[roots.owners]]
    return roots


class BoxRoots:
    """The three steps for one array of points."""

    def __init__(self, atlas: Atlas, keep: Filter, points: Matrix, clearance: float = 0.0) -> None:
        self._atlas = atlas
        self._diagrams = atlas.diagrams
        self._equations = atlas.diagrams.equations
        self._keep = keep
        self._points = points
        places = self._equations.box.in_shares(points)
        self._mu = places[:, 0]
        self._others = places[:, 1:]
        self._lines = self._diagrams.neighbours(places[:, 1:])
        self._edges, self._margins = self._diagrams.predicted(places[:, 1:], self._lines)
        self._margins += clearance
        self._clearance = max(clearance, self._diagrams.uncertainty)
        offsets = self._mu[:, None, None] - self._edges
        self._is_near = np.abs(offsets) <= self._margins
        """By point, line and edge."""
        self._segments = (offsets > 0).sum(axis=2)
        self._expected = np.full(len(points), UNKNOWN_COUNT)
        self._settled = np.zeros(len(points), dtype=bool)
        self._uncertain = np.asarray(~atlas.complete[self._lines].all(axis=1))

    def found(self, caution: float | None) -> Found:
        """The first step widens the edges' margins by `caution`. With None it is left out."""
        clear = np.flatnonzero(self._is_clear(caution) if caution else [])
        first = self._attempt(clear, self._lines[clear, 0], self._edges[clear, 0])
        second = self._from_special_points(np.flatnonzero(~self._settled))
        roots = Roots.joined([first, second])
        is_settled = self._settled[roots.owners]
        third, amiss = self._from_every_guess(roots[~is_settled])
        roots = Roots.joined([roots[is_settled], third])
        roots = roots[np.argsort(roots.owners, kind="stable")]
        return Found(roots, amiss | self._may_lack_a_lost_branch(roots), self._uncertain)

    def _is_clear(self, caution: float) -> Mask:
        """Whether the nearest line is sure of each point's segment, and no other line objects.

        A farther line is less sure of its edges. Its doubt counts only if it has more edges
        near the point than the nearest has.
        """
        distances = np.abs(self._edges - self._mu[:, None, None])
        margins = caution * self._margins
        is_near = distances <= margins
        is_gone = self._diagrams.vanished(self._others, self._lines) & (caution == 1)
        is_near &= ~is_gone
        near = is_near.sum(axis=2)
        widths = np.where(is_near, margins, 0.0).max(axis=2, initial=0.0)
        explained = (distances[:, :1] <= 2 * widths[..., None]).sum(axis=2)
        counts = self._atlas.counts[self._lines, self._segments]
        objects = np.where(near > 0, near > explained, counts != counts[:, :1])
        objects &= (near > 0) | ~is_gone.any(axis=2)
        return np.asarray((near[:, 0] == 0) & ~objects.any(axis=1))

    def _attempt(self, owners: Indices, lines: Indices, edges: Matrix) -> Roots:
        """Solve from one line for each point. It is settled if that gives the line's roots."""
        segments = (self._mu[owners, None] > edges).sum(axis=1)
        guesses = self._atlas.guesses(owners, self._points, lines, segments, edges)
        roots = self._keep(self._equations.roots(guesses))
        total = len(self._points)
        self._expected[owners] = self._atlas.counts[lines, segments]
        has_count = roots.counts(total)[owners] == self._expected[owners]
        # A sign of zero belongs to a root that is exactly singular, and could be either.
        change = np.abs(roots.degrees(total) - guesses.degrees(total))[owners]
        self._settled[owners] = has_count & ~(change >= 2)
        return roots

    def _from_special_points(self, owners: Indices) -> Roots:
        diagrams = self._diagrams
        _, first, slices = np.unique(
            self._points[owners, 1:], return_index=True, return_inverse=True, axis=0
        )
        slices = slices.ravel()
        followed = diagrams.followed(self._points[owners[first]], self._lines[owners[first]])
        lines = followed.lines[slices]
        edges = followed.edges[slices]
        is_open = (self._is_near[owners] & diagrams.is_loose[self._lines[owners]]).any(axis=(1, 2))
        is_open |= (self._is_near[owners] & followed.lost[slices]).any(axis=(1, 2))
        self._uncertain[owners] |= self._is_at(
            followed.special.owners, followed.special.points, slices, owners
        )

        # The line's loose ends stay where they were, and its edges must have kept their order.
        edges = np.where(diagrams.is_loose[lines], diagrams.edges[lines], edges)
        in_order = (np.maximum.accumulate(edges, axis=1) <= edges + SLIVER).all(axis=1)
        fits = (lines >= 0) & in_order
        self._expected[owners] = UNKNOWN_COUNT
        roots = self._attempt(owners[fits], lines[fits], edges[fits])
        self._settled[owners[is_open]] = False
        self._expected[owners[is_open]] = UNKNOWN_COUNT
        return roots

    def _is_at(
        self, own_slices: Indices, special: Matrix, slices: Indices, owners: Indices
    ) -> Mask:
        """Whether each point is so near a special point that the true one may lie beyond it."""
        places = self._equations.box.in_shares(special)[:, 0]
        table = np.full((slices.max(initial=0) + 1, np.bincount(own_slices).max(initial=0)), np.inf)
        columns = np.arange(len(own_slices)) - np.searchsorted(own_slices, own_slices)
        table[own_slices, columns] = places
        distances = np.abs(table[slices] - self._mu[owners, None])
        return np.asarray((distances <= self._clearance).any(axis=1))

    def _from_every_guess(self, known: Roots) -> tuple[Roots, Mask]:
        """The roots of the points that are not settled, and which points they leave amiss."""
        atlas = self._atlas
        total = len(self._points)
        rest = np.flatnonzero(~self._settled)
        lines = self._lines[rest]
        is_near = self._is_near[rest]
        # By point, line and segment: whether the point may lie there.
        possible = np.arange(len(atlas.counts.T)) == self._segments[rest, :, None]
        possible[..., :-1] |= is_near
        possible[..., 1:] |= is_near
        possible &= ~np.tril(lines[:, :, None] == lines[:, None], -1).any(axis=2)[..., None]
        asked, neighbours, segments = np.nonzero(possible)
        edges = self._edges[rest[asked], neighbours]
        guesses = atlas.guesses(
            rest[asked], self._points, lines[asked, neighbours], segments, edges
        )
        roots = Roots.joined([known, self._keep(self._equations.roots(guesses))])

        counts = atlas.counts[lines]
        most = np.zeros(total, dtype=int)
        most[rest] = np.where(possible, counts, 0).max(axis=(1, 2))
        most[rest] += 2 * (possible & (counts == UNKNOWN_COUNT)).any(axis=(1, 2))
        most = np.maximum(most, self._expected)
        roots = completed(self._equations, self._keep, roots.distinct(self._equations.scale), most)

        found = roots.counts(total)[rest]
        change = np.abs(atlas.degrees[lines] - roots.degrees(total)[rest, None, None])
        is_possible = (possible & (counts == found[:, None, None]) & ~(change >= 2)).any(
            axis=(1, 2)
        )
        expected = self._expected[rest]
        amiss = np.zeros(total, dtype=bool)
        amiss[rest] = np.where(expected == UNKNOWN_COUNT, ~is_possible, found != expected)
        self._uncertain[rest] |= (is_near & self._diagrams.is_loose[lines]).any(axis=(1, 2))
        return replace(roots, branches=np.full(len(roots), -1)), amiss

    def _may_lack_a_lost_branch(self, roots: Roots) -> Mask:
        """Near a line on which the search lost a branch, an odd number of roots may be missing."""
        atlas = self._atlas
        near_loss = np.flatnonzero(~atlas.complete[self._lines].all(axis=1))
        more = atlas.counts[self._lines[near_loss]]
        more = more - roots.counts(len(self._points))[near_loss, None, None]
        lacks = np.zeros(len(self._points), dtype=bool)
        lacks[near_loss] = ((more > 0) & (more % 2 == 1)).any(axis=(1, 2))
        return lacks
