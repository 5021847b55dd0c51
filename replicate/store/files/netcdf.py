"""Arrays as the bytes of a classic netCDF file (64-bit offsets), which needs no HDF5."""

from __future__ import annotations

import io
import json
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from replicate.arrays import Variables
from replicate.errors import InputError
from replicate.store.files.naming import Entry, arrange, entries

NAME_BYTES = 240
"""netCDF allows 256, of which a number that tells two names apart may need some."""
ARRAY_BYTES = 2**31 - 4
"""The most that SciPy writes as one variable."""


def legal(name: str) -> str:
    """A name as netCDF allows it: short UTF-8 with no slash, that starts like a word."""
    short = unicodedata.normalize("NFC", name).encode(errors="replace")[:NAME_BYTES]
    name = re.sub(r"[/\x00-\x1f\x7f]| \Z", "_", short.decode(errors="ignore"))
    return name if re.match(r"\w|[^\x00-\x7f]", name) else f"_{name}"


def to_bytes(variables: Mapping[str, Entry], attributes: Mapping[str, Any]) -> bytes:
    """An exported file: the same bytes for the same data. The format has no empty arrays."""
    import xarray as xr

    if any(entry.values.nbytes > ARRAY_BYTES for entry in variables.values()):
        raise InputError("Classic netCDF holds no array of 2 GiB or more. Use --format netcdf4.")
    kept = {_latin(name): entry for name, entry in variables.items() if entry.values.size}
    dataset = xr.Dataset(
        {name: ([*map(_latin, e.dims)], e.values, e.attributes) for name, e in kept.items()},
        attrs=attributes,
    )
    dataset = dataset.set_coords(coordinates(kept))
    return bytes(dataset.to_netcdf(engine="scipy", format="NETCDF3_64BIT"))


def coordinates(variables: Mapping[str, Entry]) -> list[str]:
    """The coordinates that a file can list as such: the list is ASCII, and split at spaces."""
    return [n for n, e in variables.items() if e.is_coordinate and re.fullmatch("[!-~]+", n)]


def encode(
    variables: Variables, positions: Sequence[int] = (), attributes: Mapping[str, Any] | None = None
) -> bytes:
    """The content of an array file of the store.

    The attribute `layout` keeps what the format cannot: the order of the variables, their
    exact names and types, a dimension that is used twice, and arrays without entries.
    With `positions`, the first axis of every array runs over the records at those positions.
    """
    from scipy.io import netcdf_file

    # xarray would write the same, but takes seconds to import where Dask is installed.
    given = entries("field", variables)
    index = [Entry("index", "position", ("position",), np.array(positions))] if positions else []
    stored = arrange(index + given, legal)
    layout = [
        (e.name, e.dims, e.values.shape, e.values.dtype.name, *([] if name == e.name else [name]))
        for e, name in zip(given, list(stored)[len(index) :], strict=True)
    ]
    buffer = io.BytesIO()
    with netcdf_file(buffer, "w", version=2) as file:
        file.layout = json.dumps(layout)
        for key, value in (attributes or {}).items():
            setattr(file, key, value)
        if index:
            file.shared_along = "position"
        for name, entry in stored.items():
            if not entry.values.size:
                continue
            dims = [*map(_latin, entry.dims)]
            values = _classic(entry.values)
            for dimension, length in zip(dims, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, length)
            variable = file.createVariable(_latin(name), values.dtype, dims)
            variable[...] = values
            if name != entry.name:
                variable.long_name = entry.name.encode(errors="replace")
        file.flush()
        return buffer.getvalue()


def by_position(content: bytes) -> Callable[[int], Variables]:
    """What a file holds for the record at a position of its step, as a copy."""
    variables, positions = _parse(content)
    slots = {position: slot for slot, position in enumerate(positions)}

    def of(position: int) -> Variables:
        if not slots:
            return {name: (dims, array.copy()) for name, (dims, array) in variables.items()}
        slot = slots[position]
        return {name: (dims[1:], np.array(a[slot])) for name, (dims, a) in variables.items()}

    return of


def attributes(content: bytes, names: Sequence[str]) -> dict[str, Any]:
    """Some of a file's own attributes. Text is ASCII."""
    from scipy.io import netcdf_file

    with netcdf_file(io.BytesIO(content)) as file:
        found = {name: getattr(file, name) for name in names}
    return {name: x.decode("ascii") if isinstance(x, bytes) else x for name, x in found.items()}


def _parse(content: bytes) -> tuple[Variables, list[int]]:
    from scipy.io import netcdf_file

    variables: Variables = {}
    with netcdf_file(io.BytesIO(content)) as file:
        for name, dims, shape, dtype, *renamed in json.loads(file.layout):
            # Format 1 lists no renaming, and replaced slashes alone.
            stored = _latin(renamed[0] if renamed else name.replace("/", "_"))
            values = file.variables[stored].data if all(shape) else np.empty(shape)
            variables[name] = (tuple(dims), np.array(values, dtype=dtype, order="C"))
        shared = hasattr(file, "shared_along")
        return variables, file.variables["position"].data.tolist() if shared else []


def _classic(array: NDArray[Any]) -> NDArray[Any]:
    """The format has no booleans, and no integers of more than 32 bits."""
    if array.dtype.kind == "f":
        return array
    narrow = array.astype(np.int32)
    if not np.array_equal(narrow, array):
        raise InputError("The store holds floats and 32-bit integers. Convert the array to one.")
    return narrow


def _latin(name: str) -> str:
    """netCDF names are UTF-8, and SciPy writes them as Latin-1."""
    return name.encode().decode("latin-1")
