"""Roots along the lines of a box, with their tangents, from which guesses are made anywhere.

At a fold or a pitchfork a root varies like a square root of mu. So a place on a segment is an angle
whose squared sine is its share of the segment. In that angle the roots are smooth up to both ends,
and at a fixed angle they vary smoothly from line to line.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from replicate.arrays import Indices, Mask, Matrix, Vector
from replicate.rom.models.many_roots import Roots
from replicate.rom.online.diagrams import SLIVER, Diagrams
from replicate.rom.online.equations import JUMP
from replicate.rom.online.special_points import shortened

SAMPLES = 12
"""On each segment. From the nearest of so many, a guess has about three digits."""
SPACING = np.pi / 2 / SAMPLES
ANGLES = SPACING * (np.arange(SAMPLES) + 0.5)
UNKNOWN_COUNT = -1
"""The number of roots on a segment that has no samples, or whose samples disagree."""


def ends_of_segments(edges: Matrix) -> Matrix:
    """The edges along the last axis, in order, within the range and between its two ends."""
    padding = [(0, 0)] * (edges.ndim - 1) + [(1, 1)]
    inner = np.maximum.accumulate(np.clip(edges, 0.0, 1.0), axis=-1)
    return np.pad(inner, padding, constant_values=(0.0, 1.0))


def sample_points(diagrams: Diagrams) -> tuple[Matrix, Indices]:
    """Where an atlas needs every root, and the line of each such point."""
    ends = ends_of_segments(diagrams.edges)
    lines, segments = np.nonzero(np.diff(ends) > SLIVER)
    low = ends[lines, segments, None]
    high = ends[lines, segments + 1, None]
    places = (low + (high - low) * np.sin(ANGLES) ** 2).ravel()
    lines = np.repeat(lines, SAMPLES)
    points = diagrams.points[lines]
    points[:, :1] = diagrams.equations.box.at_shares(places[:, None])
    return points, lines


class Atlas:
    """Some lines with the roots at their `sample_points`, to which those roots belong as owners."""

    def __init__(self, diagrams: Diagrams, roots: Roots, complete: Mask) -> None:
        """`complete` tells on which lines a search has followed every branch to its end."""
        self.diagrams = diagrams
        self.complete = complete
        self._equations = diagrams.equations
        self._roots = roots
        ends = ends_of_segments(diagrams.edges)
        is_sampled = np.diff(ends) > SLIVER
        shape = int(is_sampled.sum()), SAMPLES
        counts = roots.counts(shape[0] * SAMPLES)
        self._firsts, self._lengths = np.zeros((2, *is_sampled.shape, SAMPLES), dtype=int)
        """By line, segment and sample: the first of its roots, and how many it has."""
        self._firsts[is_sampled] = (np.cumsum(counts) - counts).reshape(shape)
        self._lengths[is_sampled] = counts = counts.reshape(shape)
        self.counts = np.full(is_sampled.shape, UNKNOWN_COUNT)
        """The number of roots, by line and segment."""
        self.counts[is_sampled] = np.where(np.ptp(counts, axis=1), UNKNOWN_COUNT, counts[:, 0])
        self.degrees = np.full(is_sampled.shape, np.nan)
        """The sum of their signs."""
        self.degrees[is_sampled] = roots.degrees(counts.size).reshape(shape)[:, SAMPLES // 2]
        diagrams.forms = diagrams.forms_with(self.counts)

        sampled, samples = np.divmod(roots.owners, SAMPLES)
        lines, segments = (index[sampled] for index in np.nonzero(is_sampled))
        is_inside = (diagrams.edges > 0) & (diagrams.edges < 1)
        slopes = np.pad(diagrams.slopes * is_inside[..., None], [(0, 0), (1, 1), (0, 0)])
        shares = np.sin(ANGLES[samples, None]) ** 2
        drifts = (1 - shares) * slopes[lines, segments] + shares * slopes[lines, segments + 1]
        tangents = np.nan_to_num(self._equations.tangents(roots), posinf=0.0, neginf=0.0)
        by_mu = tangents[..., :1].copy()
        tangents[..., 1:] += by_mu * drifts[:, None]
        speeds = np.diff(ends)[lines, segments] * np.sin(2 * ANGLES[samples])
        tangents[..., 0] *= speeds[:, None]
        self._tangents = tangents
        """By the angle, and by each other parameter at a fixed angle."""

    def guesses(
        self, owners: Indices, points: Matrix, lines: Indices, segments: Indices, edges: Matrix
    ) -> Roots:
        """The roots of a segment of a line, as they may be at a point whose slice has `edges`.

        Each of the other arrays has a row for each of the `owners`, which are rows of `points`.
        """
        places = self._equations.box.in_shares(points[owners])
        ends = ends_of_segments(edges)
        each = np.arange(len(owners))
        low = ends[each, segments]
        width = np.maximum(ends[each, segments + 1] - low, np.finfo(float).tiny)
        angles: Vector = np.arcsin(np.sqrt(np.clip(places[:, 0] - low, 0.0, width) / width))
        samples = np.minimum((angles / SPACING).astype(int), SAMPLES - 1)
        shifts = np.column_stack(
            [angles - ANGLES[samples], places[:, 1:] - self.diagrams.places[lines]]
        )

        counts = self._lengths[lines, segments, samples]
        asked = np.repeat(each, counts)
        within = np.arange(len(asked)) - np.repeat(np.cumsum(counts) - counts, counts)
        rows = self._firsts[lines, segments, samples][asked] + within
        known = self._roots[rows]
        changes = np.einsum("rnp,rp->rn", self._tangents[rows], shifts[asked])
        states = known.states + shortened(changes, JUMP * self._equations.sizes(known.states))
        return replace(known, owners=owners[asked], points=points[owners[asked]], states=states)
