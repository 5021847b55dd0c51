"""Solutions as VTU files for ParaView."""

from __future__ import annotations

import re
import zlib
from base64 import b64encode
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from replicate.arrays import Variables
from replicate.errors import InputError
from replicate.store.exports.cells import Grid, grid_of
from replicate.store.exports.stacking import solve_entries, varying
from replicate.store.files.naming import Entry, arrange, entries
from replicate.store.records import SolveRecord
from replicate.store.values import by_number, to_json


def write_vtu(
    path: Path, geometry: Variables, solves: Sequence[SolveRecord], attributes: Mapping[str, Any]
) -> None:
    """One solution goes to `path`. Several get a numbered file each, and a `.pvd` over them."""
    grid = grid_of(geometry)
    if len(solves) == 1:
        _write_solution(path, grid, solves[0], attributes)
        return
    document = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(document, "Collection")
    for index, (solve, place) in enumerate(zip(solves, _places(solves), strict=True)):
        branch = re.sub(r"[^\w.+-]", "_", solve.branch)[:40]
        name = f"{path.stem}-{index:04d}-{branch}.vtu"
        _write_solution(path.with_name(name), grid, solve, attributes)
        ElementTree.SubElement(collection, "DataSet", place, file=name)
    ElementTree.indent(document)
    ElementTree.ElementTree(document).write(path.with_suffix(".pvd"), "utf-8", True)


def _places(solves: Sequence[SolveRecord]) -> Iterator[dict[str, str]]:
    """ParaView's time is the first parameter that varies. A part is a branch of one slice."""
    along, *others = varying(solves) or [""]
    times = []
    parts = []
    seen = Counter[Any]()
    for solve in solves:
        times.append(float(solve.parameters[along] if along else solve.mu))
        part = tuple(float(solve.parameters[name]) for name in others), by_number(solve.branch)
        seen[times[-1], part] += 1  # A branch may pass one value twice.
        parts.append((*part, seen[times[-1], part]))
    numbers = {part: number for number, part in enumerate(sorted(set(parts)))}
    for time, solve, key in zip(times, solves, parts, strict=True):
        fixed = (f"{name}={solve.parameters[name]:.12g}" for name in others)
        name = _printable(", ".join([solve.branch, *fixed]))
        yield {"timestep": repr(time), "part": str(numbers[key]), "name": name}


def _write_solution(
    path: Path, grid: Grid, solve: SolveRecord, attributes: Mapping[str, Any]
) -> None:
    """meshio writes the arrays. It escapes no name and leaves out field data, so those follow."""
    import meshio

    numbers = solve_entries([replace(solve, fields=None)], "solution", {})
    fields = entries("field", solve.fields or {})
    numbers += [field for field in fields if not field.values.ndim]
    # A field that is not nodal comes twice: at the nodes, and as the dofs that VTK cannot show.
    twins = {f"{field.name}_dofs" for field in fields}
    twins &= {field.name for field in fields if field.dims and field.dims[0].endswith("_dof")}
    fields = [field for field in fields if field.dims and field.name not in twins]
    named = arrange(fields, _printable)
    point_data = {}
    cell_data = {}
    for index, field in enumerate(fields):
        if field.dims[0] == "cell" and len(field.values) == len(grid.cells):
            cell_data[str(index)] = [_components(field.values)]
            continue
        nodal = grid.at_nodes(field.values)
        if nodal is None:
            raise InputError(
                f"The field {field.name} is not given at the nodes. Export to netCDF instead."
            )
        point_data[str(index)] = _components(nodal)
    # meshio takes a wedge in Gmsh's order, and mirrors it for VTK.
    order = [0, 2, 1, 3, 5, 4] if grid.shape.name == "wedge" else slice(None)
    cells = [(grid.shape.name, grid.cells[:, order])]
    meshio.Mesh(_in_space(grid.points), cells, point_data, cell_data).write(
        path, "vtu", compression="zlib", header_type="UInt32"
    )

    document = ElementTree.parse(path)
    for group in ("PointData", "CellData"):
        for array in document.iterfind(f"*/Piece/{group}/DataArray"):
            array.set("Name", list(named)[int(array.attrib["Name"])])
    described = arrange(numbers, _printable)
    document.getroot()[0].insert(0, _field_data(described))
    renamed = {k: e.attributes for k, e in (*named.items(), *described.items()) if k != e.name}
    about = to_json({**attributes, "branch": solve.branch, "renamed": renamed})
    document.getroot().insert(0, ElementTree.Comment(about.replace("--", r"-\u002d")))
    document.write(path, "utf-8", True)


def _field_data(numbers: Mapping[str, Entry]) -> ElementTree.Element:
    """Compressed like the other arrays. As text, a NaN would make VTK read no mesh at all."""
    element = ElementTree.Element("FieldData")
    for name, entry in numbers.items():
        array = ElementTree.SubElement(
            element, "DataArray", type="Float64", Name=name, NumberOfTuples="1", format="binary"
        )
        number = entry.values.astype(np.float64)
        block = zlib.compress(number.tobytes())
        sizes = np.array([1, number.nbytes, number.nbytes, len(block)], np.uint32)
        array.text = (b64encode(sizes.tobytes()) + b64encode(block)).decode()
    return element


def _components(values: NDArray[Any]) -> NDArray[Any]:
    """A scalar or a row of numbers for each node."""
    values = values.astype(np.uint8) if values.dtype.kind == "b" else values
    if values.shape[1:] == (2,):
        return _in_space(values)
    return values.reshape(len(values), -1) if values.ndim > 2 else values


def _in_space(vectors: NDArray[Any]) -> NDArray[Any]:
    """ParaView's points and vectors have three components."""
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _printable(name: str) -> str:
    """A name that XML can hold."""
    return "".join(letter if letter.isprintable() else "_" for letter in name) or "_"
