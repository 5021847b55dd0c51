"""Compressed netCDF-4, written by this file run as a child process.

The netCDF4 library brings an HDF5 of its own, which must not meet dolfin's in one process.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from replicate.store.files.naming import Entry

ARRAYS = "arrays.npz"
DRAFT = "draft.nc"


def write_netcdf4(
    path: Path, variables: Mapping[str, Entry], attributes: Mapping[str, Any]
) -> None:
    """Write a file in which every numeric array is compressed without loss."""
    from replicate.errors import ReplicateError
    from replicate.store.files.netcdf import coordinates
    from replicate.store.values import to_json

    def described(entry: Entry) -> dict[str, str]:
        """CF's attribute `coordinates` lists those along a variable's own dimensions."""
        along = [n for n in coordinates(variables) if set(variables[n].dims) <= set(entry.dims)]
        listed = {"coordinates": " ".join(along)} if along and not entry.is_coordinate else {}
        return entry.attributes | listed

    layout = [(name, entry.dims, described(entry)) for name, entry in variables.items()]
    used = {name for _, _, about in layout for name in about.get("coordinates", "").split()}
    unused = [name for name in coordinates(variables) if name not in used]
    if unused:
        attributes = {**attributes, "coordinates": " ".join(unused)}  # Where xarray looks for them.
    with TemporaryDirectory(dir=path.parent) as scratch:
        np.savez(Path(scratch, ARRAYS), *(entry.values for entry in variables.values()))
        child = subprocess.run(
            [sys.executable, "-P", __file__],
            input=to_json([layout, attributes]).encode(),
            capture_output=True,
            cwd=scratch,
            env=os.environ | {"HDF5_USE_FILE_LOCKING": "FALSE"},  # Nobody else sees the draft.
        )
        if child.returncode:
            reasons = child.stderr.decode(errors="replace").splitlines() or ["it crashed"]
            raise ReplicateError(
                f"The netCDF4 library could not write {path.name} ({reasons[-1]}). "
                "--format netcdf does without it."
            )
        Path(scratch, DRAFT).replace(path)


def _serve() -> None:
    import netCDF4

    layout, attributes = json.load(sys.stdin)
    with np.load(ARRAYS) as arrays, netCDF4.Dataset(DRAFT, "w", format="NETCDF4") as file:
        file.setncatts(attributes)
        for index, (name, dims, described) in enumerate(layout):
            values = arrays[f"arr_{index}"]
            for dimension, length in zip(dims, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, length)
            if values.dtype.kind == "b":
                values = values.astype(np.int8)
                described["dtype"] = "bool"  # As xarray marks it.
            if values.dtype.kind == "U":
                values = values.astype(object)
                variable = file.createVariable(name, str, dims)
            else:
                variable = file.createVariable(name, values.dtype, dims, compression="zlib")
            variable.setncatts(described)
            if values.size:
                variable[...] = values


if __name__ == "__main__":
    _serve()
