"""Solutions as VTU files for ParaView."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from replicate.arrays import Variables
from replicate.errors import InputError
from replicate.store.records import SolveRecord

TRIANGLES = {3: "triangle", 6: "triangle6"}


def write_vtu(path: Path, geometry: Variables, solves: Sequence[SolveRecord]) -> None:
    """One solution goes to `path`. Several get a numbered file each, and a `.pvd` over them.

    There ParaView's time is mu, and its parts are the branches.
    """
    if len(solves) == 1:
        _mesh(geometry, solves[0]).write(path, file_format="vtu")
        return
    document = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(document, "Collection")
    branches = sorted({solve.branch for solve in solves})
    for index, solve in enumerate(solves):
        name = f"{path.stem}-{index:04d}-{_safe(solve.branch)}.vtu"
        _mesh(geometry, solve).write(path.with_name(name), file_format="vtu")
        part = str(branches.index(solve.branch))
        ElementTree.SubElement(collection, "DataSet", timestep=repr(solve.mu), part=part, file=name)
    ElementTree.indent(document)
    ElementTree.ElementTree(document).write(path.with_suffix(".pvd"), "utf-8", True)


def _mesh(geometry: Variables, solve: SolveRecord) -> Any:
    import meshio

    arrays = {name: values for name, (_, values) in geometry.items()}
    if {"x", "y", "cells"} <= arrays.keys() and arrays["cells"].shape[1] in TRIANGLES:
        cells = arrays["cells"]
        kind = TRIANGLES[cells.shape[1]]
    elif "x" in arrays and "y" not in arrays:
        order = np.argsort(arrays["x"])
        cells, kind = np.column_stack([order[:-1], order[1:]]), "line"
    else:
        raise InputError(
            "VTU needs a geometry with x alone, or with x, y and triangular cells, and this "
            "problem has neither. Export to netCDF instead."
        )
    points = _in_space(np.column_stack([arrays[name] for name in "xy" if name in arrays]))
    data = {
        _safe(name): _at_nodes(name, values, cells, len(points))
        for name, (_, values) in (solve.fields or {}).items()
    }
    return meshio.Mesh(points, [(kind, cells)], point_data=data)


def _at_nodes(name: str, values: NDArray[Any], cells: NDArray[Any], nodes: int) -> NDArray[Any]:
    """A field at every node. One that is given at the vertices is linear along each side."""
    if values.ndim and cells.shape[1] == 6 and len(values) == cells[:, :3].max() + 1 < nodes:
        corners = values[cells[:, :3]]
        values = np.concatenate([values, np.zeros((nodes - len(values), *values.shape[1:]))])
        values[cells[:, 3:]] = (corners + np.roll(corners, -1, axis=1)) / 2
    if values.shape[:1] != (nodes,):
        raise InputError(f"The field {name} is not given at the nodes. Export to netCDF instead.")
    return _in_space(values) if values.shape[1:] == (2,) else values


def _in_space(vectors: NDArray[Any]) -> NDArray[Any]:
    """ParaView's points and vectors have three components."""
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _safe(name: str) -> str:
    """A name fit for a file, and for meshio, which does not escape XML."""
    return re.sub(r"[^\w.+-]", "_", name)
