"""Arrays as the bytes of a classic netCDF file (64-bit offsets), which needs no HDF5."""

from __future__ import annotations

import io
import json
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from replicate.arrays import Variables
from replicate.errors import InputError


def to_bytes(
    variables: Variables, attributes: Mapping[str, Any], coordinates: Collection[str] = ()
) -> bytes:
    """An exported file: the same bytes for the same data. The format has no empty arrays."""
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
    from scipy.io import netcdf_file

    # xarray would write the same, but takes seconds to import where Dask is installed.
    arrays = {name: (dims, np.asarray(values)) for name, (dims, values) in variables.items()}
    buffer = io.BytesIO()
    with netcdf_file(buffer, "w", version=2) as file:
        file.layout = json.dumps([(k, d, a.shape, a.dtype.name) for k, (d, a) in arrays.items()])
        for name, (dims, array) in arrays.items():
            if array.size:
                for dimension, length in zip(_distinct(dims), array.shape, strict=True):
                    if dimension not in file.dimensions:
                        file.createDimension(dimension, length)
                stored = _classic(array)
                file.createVariable(_spelt(name), stored.dtype, _distinct(dims))[...] = stored
        file.flush()
        return buffer.getvalue()


def decode(content: bytes) -> Variables:
    """The variables that `encode` was given."""
    from scipy.io import netcdf_file

    variables: Variables = {}
    with netcdf_file(io.BytesIO(content)) as file:
        for name, dims, shape, dtype in json.loads(file.layout):
            values = file.variables[_spelt(name)].data if all(shape) else np.empty(shape)
            variables[name] = (tuple(dims), np.array(values, dtype=dtype, order="C"))
    return variables


def _classic(array: NDArray[Any]) -> NDArray[Any]:
    """The format has no booleans, and no integers of more than 32 bits."""
    if array.dtype.kind == "f":
        return array
    narrow = array.astype(np.int32)
    if not np.array_equal(narrow, array):
        raise InputError("The store holds floats and 32-bit integers. Convert the array to one.")
    return narrow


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
