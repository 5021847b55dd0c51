"""Results for points that each have a few roots or special points, as an xarray Dataset."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from replicate.arrays import Indices, Mask
from replicate.errors import InputError
from replicate.limits import MOST_ENTRIES

if TYPE_CHECKING:
    import xarray as xr

RESERVED = (
    "point",
    "root",
    "special",
    "parameter",
    "count",
    "doubtful",
    "branch",
    "unstable",
    "kind",
)
"""The names that a result has for something else than an output, a parameter or a field."""


def free_name(name: str, taken: Sequence[str], suffix: str) -> str:
    """The name itself, unless a result has it already."""
    while name in (*RESERVED, *taken):
        name += suffix
    return name


class PaddedTable:
    """Collects batches of points. The things of a point fill the first places of one dimension.

    Each batch goes straight into the arrays of the result, so that no second copy is held.
    """

    def __init__(self, dimension: str, points: int) -> None:
        self._dimension = dimension
        self._counts = np.zeros(points, dtype=int)
        self._doubtful = np.zeros(points, dtype=bool)
        self._columns: dict[str, Any] = {}
        self._axes: dict[str, Sequence[str]] = {}
        self._batch = slice(0, 0)
        self._width = 0

    def add_points(self, owners: Indices, doubtful: Mask) -> None:
        """Begin a batch. `owners` has the point of each thing, and rises."""
        counts = np.bincount(owners, minlength=len(doubtful))
        self._batch = slice(self._batch.stop, self._batch.stop + len(doubtful))
        self._counts[self._batch] = counts
        self._doubtful[self._batch] = doubtful
        self._width = max(self._width, counts.max(initial=0))

    def add(self, name: str, values: Any, axes: Sequence[str] = ()) -> None:
        """A row for each thing of the batch. `axes` names its further dimensions."""
        column = self._columns.get(name)
        if column is None or column.shape[1] < self._width:
            shape = len(self._counts), self._width, *values.shape[1:]
            wider = np.empty(shape, dtype=values.dtype)
            wider.fill(np.nan)  # Among names, `np.full` would make an object for each entry.
            if column is not None:
                wider[:, : column.shape[1]] = column
            column = self._columns[name] = wider
        is_filled = np.arange(self._width) < self._counts[self._batch, None]
        column[self._batch][is_filled] = values
        self._axes[name] = axes

    def dataset(self, coordinates: Mapping[str, Any]) -> xr.Dataset:
        import xarray as xr

        variables: dict[str, Any] = {
            "count": ("point", self._counts),
            "doubtful": ("point", self._doubtful),
        }
        for name, axes in self._axes.items():
            dimensions = "point", self._dimension, *axes
            # Otherwise xarray looks for dates among names, with several times their memory.
            variables[name] = xr.Variable(dimensions, self._columns[name], fastpath=True)
        return xr.Dataset(variables, coordinates)


def require_room(points: int, entries: int) -> None:
    """Refuse to build fields with so many entries for each of so many points."""
    if points * entries > MOST_ENTRIES:
        raise InputError(
            f"The fields at {points:,} points would have over {MOST_ENTRIES:,} entries. "
            f"Ask for the states of at most {MOST_ENTRIES // entries:,} points at once."
        )
