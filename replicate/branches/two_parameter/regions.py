"""The regions into which curves cut the unit square, found on a fine raster."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from math import dist

import numpy as np
from scipy import ndimage

from replicate.arrays import Indices, Matrix
from replicate.branches.two_parameter.lines import Segment

PIXELS = 800
"""Along each side. A pixel is thinner than a drawn curve."""

CLEARANCE = 2.5
"""Pixels. Nearer to a curve's chords, a point may be on either side of the curve itself."""

OFF_BORDER = 1 / 8
"""A sample point keeps this share of the centre's distance from the border of its region."""

NEIGHBOURS = 0.1
"""Of two sample points nearer than this, one will do."""

Place = tuple[float, float]


@dataclass(frozen=True)
class Region:
    centre: Place
    """The point farthest from its border."""
    counts: frozenset[tuple[int | None, int | None]]
    """The solutions and the stable ones on each line through it."""

    @property
    def solutions(self) -> int | None:
        return _agreed(count for count, _ in self.counts)

    @property
    def stable(self) -> int | None:
        return None if self.solutions is None else _agreed(count for _, count in self.counts)


class Partition:
    """`labels` numbers the regions from one. Curves, and slivers between them, are zero."""

    def __init__(self, curves: Iterable[Matrix]) -> None:
        walls = np.zeros((PIXELS, PIXELS), dtype=bool)
        for curve in curves:
            for a, b in pairwise(curve):
                walls[_pixels(a, b)] = True
            # A curve that ends on another must touch it, wherever that one's chord lies.
            for i, j in _pixel(curve[[0, -1]]):
                walls[max(i - 1, 0) : i + 2, max(j - 1, 0) : j + 2] = True
        inside = ndimage.distance_transform_edt(np.pad(~walls, 1))[1:-1, 1:-1]
        labels, _ = ndimage.label(~walls)
        self._clear = inside >= CLEARANCE
        self.labels: Indices = np.where(np.isin(labels, labels[self._clear]), labels, 0)
        self._depth = inside

    def label(self, place: Sequence[float]) -> int:
        return int(self.labels[tuple(_pixel(place))])

    def regions(self, stretches: Iterable[Segment]) -> list[Region]:
        counts = defaultdict(set)
        for stretch in stretches:
            for label in self.crossed(stretch):
                counts[label].add((stretch.solutions, stretch.stable))
        labels = np.unique(self.labels[self._clear]).tolist()
        return [Region(self._centre(label), frozenset(counts[label])) for label in labels]

    def crossed(self, stretch: Segment) -> set[int]:
        pixels = _pixels(stretch.start, stretch.end)
        return set(self.labels[pixels][self._clear[pixels]].tolist())

    def sample_points(self, region: Region) -> list[Place]:
        """A region's centre, and its places nearest to the four corners, well off its border."""
        depth = np.where(self.labels == self.label(region.centre), self._depth, 0)
        places = (np.argwhere(depth >= max(OFF_BORDER * depth.max(), CLEARANCE)) + 0.5) / PIXELS
        found = [region.centre]
        for corner in product((-1, 1), repeat=2):
            x, y = places[np.argmax(places @ corner)].tolist()
            if all(dist((x, y), other) > NEIGHBOURS for other in found):
                found.append((x, y))
        return found

    def spots(self, places: Sequence[Sequence[float]], room: float) -> list[Place]:
        """For each place, the nearest with so much room from curves, edges and the other spots."""
        x, y = (np.indices(self.labels.shape) + 0.5) / PIXELS
        depth = self._depth / PIXELS
        spots = {}
        for k in sorted(range(len(places)), key=lambda k: -depth[tuple(_pixel(places[k]))]):
            distance = np.hypot(x - places[k][0], y - places[k][1])
            best = np.argmin(distance + 2 * (depth < room))
            spots[k] = float(x.flat[best]), float(y.flat[best])
            depth = np.minimum(depth, np.hypot(x - spots[k][0], y - spots[k][1]) - room)
        return [spots[k] for k in range(len(places))]

    def _centre(self, label: int) -> Place:
        """Of the deepest pixels, which may form a ridge, the middle one."""
        depth = np.where(self.labels == label, self._depth, 0)
        deepest = np.argwhere(depth >= max(depth.max() - 1, CLEARANCE))
        x, y = (deepest[len(deepest) // 2] + 0.5) / PIXELS
        return float(x), float(y)


def _pixel(places: Sequence[float] | Matrix) -> Indices:
    return np.asarray(np.clip(np.multiply(places, PIXELS), 0, PIXELS - 1), dtype=int)


def _pixels(a: Sequence[float], b: Sequence[float]) -> tuple[Indices, ...]:
    """Those along a chord, each touching the next."""
    count = int(2 * PIXELS * np.abs(np.subtract(b, a)).max()) + 2
    return tuple(_pixel(np.linspace(a, b, count)).T)


def _agreed(counts: Iterable[int | None]) -> int | None:
    known = set(counts) - {None}
    return known.pop() if len(known) == 1 else None
