"""A mesh that a field moves or lifts, as it appears on the page."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.errors import InputError
from replicate.plots.views import Curves, Maps, Values

LIFT = 0.25
"""A scalar's largest value lifts the mesh by this share of the domain's longer side."""
MARGIN = 0.03
"""Around the shapes, as a share of their longer side."""
AZIMUTH = np.radians(25)
ELEVATION = np.radians(30)
"""Whence a shape in space is seen. No axis or diagonal of a box then hides another."""


@dataclass(frozen=True, eq=False)
class Deformed:
    """A field of each solution, on the shape that this solution gives the mesh."""

    maps: Maps
    places: Values
    """For each solution and point: right, up and, for a shape in space, towards the viewer."""

    @property
    def in_space(self) -> bool:
        return bool(self.places.shape[2] == 3)

    @property
    def axes(self) -> tuple[str, ...]:
        return self.maps.axes

    @cached_property
    def frame(self) -> Matrix:
        """The lower left and the upper right corner of a panel that holds any of the shapes."""
        low = np.nanmin(self.places[..., :2], axis=(0, 1))
        high = np.nanmax(self.places[..., :2], axis=(0, 1))
        margin = MARGIN * (high - low).max()
        return np.array([low - margin, high + margin])

    @property
    def extent(self) -> Vector:
        return np.asarray(self.frame[1] - self.frame[0])


def deformed(
    shown: Sequence[Curves | Maps], by: Sequence[Curves | Maps]
) -> list[Curves | Maps | Deformed]:
    """The views `shown`, with those on the mesh moved by the field whose views are `by`."""
    moving = by[0]
    if len(by) == 1 and isinstance(moving, Curves) and moving.axis != "index":
        return list(shown)  # A curve is its line, lifted.
    if len(by) > 1 or isinstance(moving, Curves) or moving.pieces is None or moving.by_cell:
        raise InputError(
            f"{moving.name.partition('[')[0]!r} cannot deform the mesh. That takes a real field at "
            "the nodes of a mesh, with one component or with one for each coordinate."
        )
    places = _places(moving)
    return [
        Deformed(view, places)
        if isinstance(view, Maps) and view.pieces and np.array_equal(view.points, moving.points)
        else view
        for view in shown
    ]


def _places(moving: Maps) -> Values:
    """A vector moves the points to scale. A scalar has other units than they have."""
    points = moving.points
    if moving.is_vector:
        moved = points + moving.values
        return moved if points.shape[1] == 2 else _seen_from_above(moved)
    if points.shape[1] == 3 or moving.plane:
        raise InputError(f"{moving.name!r} is a scalar, and only a vector can deform a solid.")
    largest = np.nanmax(np.abs(moving.values)) or 1.0
    heights = moving.values / largest * LIFT * np.ptp(points, axis=0).max()
    return _seen_from_above(np.array([np.column_stack([points, z]) for z in heights]))


def _seen_from_above(places: Values) -> Values:
    """The orthographic view in which x runs to the right, y to the back and z upwards."""
    right = np.array([np.cos(AZIMUTH), np.sin(AZIMUTH), 0])
    front = np.array([np.sin(AZIMUTH), -np.cos(AZIMUTH), 0])
    towards = np.cos(ELEVATION) * front + [0, 0, np.sin(ELEVATION)]
    return np.asarray(places @ np.column_stack([right, np.cross(towards, right), towards]))
