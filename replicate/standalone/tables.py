"""Results for points that each have a few roots or special points, as an xarray Dataset."""

from __future__ import annotations

from collections import defaultdict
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
    """Collects batches of points. The things of a point fill the first places of one dimension."""

    def __init__(self, dimension: str) -> None:
        self._dimension = dimension
        self._counts: list[Indices] = []
        self._doubtful: list[Mask] = []
        self._columns: dict[str, list[Any]] = defaultdict(list)
        self._axes: dict[str, Sequence[str]] = {}

    def add_points(self, owners: Indices, doubtful: Mask) -> None:
        """Begin a batch. `owners` has the point of each thing, and rises."""
        self._counts.append(np.bincount(owners, minlength=len(doubtful)))
        self._doubtful.append(doubtful)

    def add(self, name: str, values: Any, axes: Sequence[str] = ()) -> None:
        """A row for each thing of the batch. `axes` names its further dimensions."""
        self._columns[name].append(values)
        self._axes[name] = axes

    def dataset(self, coordinates: Mapping[str, Any]) -> xr.Dataset:
        import xarray as xr

        counts = np.concatenate(self._counts)
        is_filled = np.arange(counts.max(initial=0)) < counts[:, None]
        variables: dict[str, Any] = {
            "count": ("point", counts),
            "doubtful": ("point", np.concatenate(self._doubtful)),
        }
        for name, axes in self._axes.items():
            values = np.concatenate(self._columns.pop(name))
            padded = np.full((*is_filled.shape, *values.shape[1:]), np.nan, dtype=values.dtype)
            padded[is_filled] = values
            variables[name] = ("point", self._dimension, *axes), padded
        return xr.Dataset(variables, coordinates)


def require_room(points: int, entries: int) -> None:
    """Refuse to build fields with so many entries for each of so many points."""
    if points * entries > MOST_ENTRIES:
        raise InputError(
            f"The fields at {points:,} points would have over {MOST_ENTRIES:,} entries. "
            f"Ask for the states of at most {MOST_ENTRIES // entries:,} points at once."
        )
