"""Arrays as the bytes of a classic netCDF file (64-bit offsets), which needs no HDF5."""

from __future__ import annotations

import io
import json
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from replicate.arrays import Variables


def to_bytes(
    variables: Variables, attributes: Mapping[str, Any], coordinates: Collection[str] = ()
) -> bytes:
    """A file's content: the same bytes for the same data. The format has no empty arrays."""
    import xarray as xr

    dataset = xr.Dataset(
        {_spelt(name): (_distinct(dims), a) for name, (dims, a) in variables.items() if a.size},
        attrs=attributes,
    )
    dataset = dataset.set_coords([name for name in coordinates if name in dataset])
    return bytes(dataset.to_netcdf(engine="scipy", format="NETCDF3_64BIT"))


def encode(variables: Variables) -> bytes:
    """The content of an array file of the store.

    The attribute `layout` keeps what the format cannot: the order of the variables, their
    exact types, a dimension that is used twice, and arrays without entries.
    """
    arrays = {name: (dims, np.asarray(values)) for name, (dims, values) in variables.items()}
    layout = [(name, dims, a.shape, a.dtype.name) for name, (dims, a) in arrays.items()]
    return to_bytes(arrays, {"layout": json.dumps(layout)})


def decode(content: bytes) -> Variables:
    """The variables that `encode` was given."""
    import xarray as xr

    dataset = xr.load_dataset(io.BytesIO(content), engine="scipy", decode_cf=False)
    variables: Variables = {}
    for name, dims, shape, dtype in json.loads(dataset.attrs["layout"]):
        values = dataset.variables[_spelt(name)].values if all(shape) else np.empty(shape)
        variables[name] = (tuple(dims), np.array(values, dtype=dtype, order="C"))
    return variables


def _distinct(dims: tuple[str, ...]) -> list[str]:
    """(mode, mode) as (mode, mode_2)."""
    counts = [dims[: axis + 1].count(name) for axis, name in enumerate(dims)]
    return [
        _spelt(name if count == 1 else f"{name}_{count}")
        for name, count in zip(dims, counts, strict=True)
    ]


def _spelt(name: str) -> str:
    """netCDF names are UTF-8 without slashes, and SciPy writes them as Latin-1."""
    return name.replace("/", "_").encode().decode("latin-1")
