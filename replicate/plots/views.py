"""What there is to see of a problem's fields: curves over a line, or maps over a plane."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import pdist

from replicate.arrays import Matrix, Variables, Vector
from replicate.cell_shapes import SHAPES
from replicate.errors import InputError
from replicate.plots.cells import Pieces, cross_section, subdivided, surface
from replicate.store.exports.cells import Grid, grid_of

Values = NDArray[Any]
"""One field of all solutions, which run along the first axis."""

CUTS = (1 / 2, 1 / 3, 2 / 3, 1 / 6, 5 / 6)
"""Where a solid may be cut, as shares of its extent, in order of preference."""
TELLING = 0.5
"""A cut will do if it shows this share of the largest difference between any two solutions."""


@dataclass(frozen=True, eq=False)
class Curves:
    """A scalar field of each solution over one coordinate."""

    name: str
    values: Values
    x: Vector
    axis: str = "index"


@dataclass(frozen=True, eq=False)
class Maps:
    """A field of each solution over a plane. A vector has its components in a third axis."""

    name: str
    values: Values
    points: Matrix
    pieces: Pieces | None
    """None for points that no cells join."""
    axes: tuple[str, ...] = ("x", "y")
    by_cell: bool = False
    """Whether the values belong to the simplices, and not to the points."""
    plane: str = ""
    """Where a solid was cut."""

    @property
    def is_vector(self) -> bool:
        return self.values.ndim == 3

    @cached_property
    def scalars(self) -> Values:
        """What the colours show: the values, or the lengths of a vector."""
        return np.linalg.norm(self.values, axis=2) if self.is_vector else self.values


def views(geometry: Variables, fields: Sequence[Variables]) -> list[Curves | Maps]:
    """A view of each field of some solutions. One that fits no geometry goes against its index."""
    real = _stacked(fields)
    return _Domain(geometry, real).views_of(real)


def outer_views(geometry: Variables, *groups: Sequence[Variables]) -> list[list[Curves | Maps]]:
    """The views of each group of fields, all on the same pieces. A solid shows its surface."""
    domain = _Domain(geometry, {}, from_outside=True)
    return [domain.views_of(_stacked(fields)) for fields in groups]


def repeats_a_field(name: str, fields: Variables) -> bool:
    """Whether a variable only holds the dofs of a field whose nodal values are there too."""
    return name.endswith("_dofs") and name.removesuffix("_dofs") in fields


def _stacked(fields: Sequence[Variables]) -> Variables:
    """Each field of all solutions, in real numbers."""
    stacked = {
        name: (tuple(dims), np.array([solution[name][1] for solution in fields]))
        for name, (dims, _) in fields[0].items()
        if not repeats_a_field(name, fields[0])
    }
    real: Variables = {}
    for name, (dims, values) in stacked.items():
        if values.dtype.kind == "c":
            real |= {f"Re {name}": (dims, values.real), f"Im {name}": (dims, values.imag)}
        elif values.dtype.kind in "biuf" and values.size:
            real[name] = dims, values.astype(float)
    return real


class _Domain:
    def __init__(self, geometry: Variables, fields: Variables, from_outside: bool = False) -> None:
        self.from_outside = from_outside
        self.geometry = geometry
        self.fields = fields
        self.grid = _grid(geometry)
        self.axes = tuple(name for name in "xyz" if name in geometry)

    def views_of(self, fields: Variables) -> list[Curves | Maps]:
        return [view for name, field in fields.items() for view in self.views(name, *field)]

    def views(self, name: str, dims: tuple[str, ...], values: Values) -> Iterator[Curves | Maps]:
        placed = self._placed(self.grid, dims, values) if self.grid else None
        if placed:
            yield from self._on_grid(name, *placed)
            return
        axes = [
            self._coordinate(dim, size) for dim, size in zip(dims, values.shape[1:], strict=False)
        ]
        if len(axes) in (2, 3) and min(values.shape[1:]) > 3:  # Fewer are a vector's components.
            yield from _on_axes(name, values, dims, axes)
            return
        values = values.reshape(len(values), 1) if values.ndim == 1 else values
        if values.ndim > 2 and values.shape[1] < values.shape[-1]:
            values = np.moveaxis(values, -1, 1)
            axes = axes[::-1]
        points = _points(self.geometry)
        if points is not None and points.shape == (values.shape[1], 2):
            for label, scalar in _scalars(name, values):
                yield Maps(label, scalar, points, None, self.axes)
            return
        axis, x = axes[0] if axes else ("index", np.zeros(1))
        for label, scalar in _scalars(name, values):
            yield Curves(label, scalar[:, np.argsort(x)], np.sort(x), axis)

    def _on_grid(self, name: str, values: Values, by_cell: bool) -> Iterator[Curves | Maps]:
        pieces, axes, plane = self._seen
        if by_cell:
            values = values[:, pieces.cell]
        else:
            flat = values.reshape(*values.shape[:2], -1)
            shape = len(values), -1, *values.shape[2:]
            values = np.array([pieces.sampler @ v for v in flat]).reshape(shape)
        if len(axes) == 1:
            x = pieces.points[pieces.simplices, 0].mean(axis=1) if by_cell else pieces.points[:, 0]
            for label, scalar in _scalars(name, values):
                yield Curves(label, scalar[:, np.argsort(x)], np.sort(x), axes[0])
            return
        parts = list(_scalars(name, values))
        if values.shape[2:] == (len(self.axes),) and not by_cell:
            across = [k for k, axis in enumerate(self.axes) if axis not in axes]
            parts = [(name, values[..., [*map(self.axes.index, axes), *across]])]
        for label, part in parts:
            yield Maps(label, part, pieces.points, pieces, axes, by_cell, plane)

    @staticmethod
    def _placed(grid: Grid, dims: tuple[str, ...], values: Values) -> tuple[Values, bool] | None:
        """The values at the nodes or else in the cells, and whether it is the cells."""
        if values.ndim < 2:
            return None
        if dims[0] == "cell" and values.shape[1] == len(grid.cells):
            return values, True
        nodal = grid.at_nodes(values.swapaxes(0, 1))
        return None if nodal is None else (nodal.swapaxes(0, 1), False)

    def _coordinate(self, dim: str, size: int) -> tuple[str, Vector]:
        """The one variable of the geometry that tells the places along a dimension apart."""
        along = [
            (name, np.asarray(x))
            for name, (dims, x) in self.geometry.items()
            if tuple(dims) == (dim,) and np.asarray(x).dtype.kind in "iuf"
        ]
        if len(along) == 1 and len(np.unique(along[0][1])) == len(along[0][1]) == size:
            return along[0]
        return "index", np.arange(size, dtype=float)

    @cached_property
    def _seen(self) -> tuple[Pieces, tuple[str, ...], str]:
        """The pieces to draw, their axes and their plane. A cut must not hide what differs."""
        assert self.grid
        if len(self.axes) < 3:
            return subdivided(self.grid), self.axes, ""
        if self.from_outside:
            return surface(self.grid), self.axes, ""
        placed = (self._placed(self.grid, *field) for field in self.fields.values())
        nodal = [field[0] for field in placed if field and not field[1]]
        low = self.grid.points.min(axis=0)
        extent = np.ptp(self.grid.points, axis=0)
        tried = []
        for share, axis in product(CUTS, sorted((2, 1, 0), key=lambda k: np.float32(extent[k]))):
            level = low[axis] + share * extent[axis]
            pieces = cross_section(self.grid, axis, level)
            if pieces:
                axes = tuple(name for name in self.axes if name != self.axes[axis])
                seen = pieces, axes, f"{self.axes[axis]} = {level:.4g}"
                tried.append((_shown(pieces, nodal), seen))
                if tried[-1][0] >= TELLING:
                    break
        if not tried:
            raise InputError("No plane through the middle of this domain meets any of its cells.")
        return max(tried, key=lambda entry: entry[0])[1]


def _shown(pieces: Pieces, fields: Sequence[Values]) -> float:
    """The least share that a cut shows of a solution's variation, or of two's difference."""
    shown = []
    whole = []
    for field in fields:
        values = np.nan_to_num(field.reshape(*field.shape[:2], -1))
        values = np.array([*values, np.broadcast_to(values.mean(axis=(0, 1)), values.shape[1:])])
        size = np.ptp(values) or 1.0
        shown.append(pdist([(pieces.sampler @ v).ravel() / size for v in values], "chebyshev"))
        whole.append(pdist(values.reshape(len(values), -1) / size, "chebyshev"))
    if not fields:
        return 1.0
    part = np.max(shown, axis=0)
    full = np.max(whole, axis=0)
    visible = full > 1 / 256  # One shade of a colour map.
    return float((part[visible] / full[visible]).min(initial=1.0))


def _scalars(name: str, values: Values) -> Iterator[tuple[str, Values]]:
    for index in np.ndindex(values.shape[2:]):
        yield name + (str([*index]) if index else ""), values[(..., *index)]


def _on_axes(
    name: str, values: Values, dims: tuple[str, ...], axes: Sequence[tuple[str, Vector]]
) -> Iterator[Curves | Maps]:
    """An array with a coordinate for each of its dimensions."""
    labels = [dim if axis == "index" else axis for dim, (axis, _) in zip(dims, axes, strict=True)]
    places = np.meshgrid(*(x for _, x in axes), indexing="ij")
    order = np.argsort(labels, kind="stable")
    geometry: Variables = {
        letter: (("node",), places[k].ravel()) for letter, k in zip("xyz", order, strict=False)
    }
    field = ("node",), values.reshape(len(values), -1)
    domain = _Domain(geometry, {name: field})
    domain.axes = tuple(labels[k] for k in order)
    return domain.views(name, *field)


def _points(geometry: Variables) -> Matrix | None:
    """The nodes, if no two coincide."""
    axes = [np.asarray(geometry[name][1]) for name in "xyz" if name in geometry]
    dims = {tuple(geometry[name][0]) for name in "xyz" if name in geometry}
    if len(dims) != 1 or any(x.ndim != 1 or x.shape != axes[0].shape for x in axes):
        return None
    points = np.column_stack(axes).astype(float)
    return points if len(np.unique(points, axis=0)) == len(points) else None


def _grid(geometry: Variables) -> Grid | None:
    """The cells that fill the domain: the given ones, or those of a full lattice of points."""
    if "cells" in geometry:
        try:
            grid = grid_of(geometry)
        except InputError:
            return None
        return grid if grid.shape.dimension == grid.points.shape[1] else None
    points = _points(geometry)
    if points is None or points.shape[1] == 1:
        return None
    dimension = points.shape[1]
    counts = [len(np.unique(x)) for x in points.T]
    if np.prod(counts) != len(points) or min(counts) < 2:
        return None
    numbers = np.lexsort(points.T[::-1]).reshape(counts)
    shape = SHAPES[dimension, 2**dimension]
    ends = slice(None, -1), slice(1, None)
    cells = [numbers[tuple(ends[k] for k in corner)].ravel() for corner in shape.corners]
    return Grid(points, np.column_stack(cells), shape)
