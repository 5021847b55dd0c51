"""XDMF with inline or HDF5 data, as meshio, dolfin and DOLFINx write it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from replicate.arrays import Matrix
from replicate.errors import InputError
from replicate.mesh.companions import only_companion, xdmf_facets
from replicate.mesh.hdf5 import read_datasets
from replicate.mesh.raw import SOLIDS, RawMesh, unsupported
from replicate.mesh.source import (
    MAX_CELLS,
    MAX_ENTRIES,
    as_text,
    blame,
    declared_count,
    unpacked,
)

_SHAPES = {
    "polyvertex": ("point", 1),
    "polyline": ("line", 2),
    "edge_3": ("line", 3),
    "triangle": ("triangle", 3),
    "triangle_6": ("triangle", 6),
    "tri_6": ("triangle", 6),
    "quadrilateral": ("quadrilateral", 4),
    "quadrilateral_8": ("quadrilateral", 8),
    "quad_8": ("quadrilateral", 8),
    "quadrilateral_9": ("quadrilateral", 9),
    "quad_9": ("quadrilateral", 9),
}
_MIXED_CODES = {
    1: "polyvertex",
    2: "polyline",
    4: "triangle",
    5: "quadrilateral",
    6: "tetrahedron",
    7: "pyramid",
    8: "wedge",
    9: "hexahedron",
    34: "edge_3",
    35: "quadrilateral_9",
    36: "triangle_6",
    37: "quadrilateral_8",
    38: "tetrahedron_10",
}
_SURFACES = ("triangle", "quadrilateral")
_MAX_NUMBERS = 3 * MAX_ENTRIES
SAME_NODE = 1e-9
"""Nodes of two grids are the same if they are within this share of the mesh's extent."""


@dataclass(frozen=True)
class _Grid:
    """Cells as (shape, nodes), a tag for each if the file has any, and the nodes' coordinates."""

    cells: list[tuple[str, list[int]]]
    tags: list[int] | None
    points: Matrix | None
    unread: list[str]
    """The names of the other data on its cells."""

    def is_surface(self) -> bool:
        return any(shape in _SURFACES for shape, _ in self.cells)


def read_xdmf(data: bytes, path: Path, facets: Path | None = None) -> RawMesh:
    """The first grid of 2D cells, with the tags of `facets`, its own, or a facet file's."""
    grids = _grids(data, path.parent)
    domain = next((grid for grid in grids if grid.is_surface()), None)
    if domain is None or domain.points is None:
        raise InputError("the file has no triangles. Give the mesh, not its facet file.")
    raw = RawMesh(list(range(len(domain.points))), domain.points.tolist())
    tags = [[]] * len(domain.cells) if domain.tags is None else [[tag] for tag in domain.tags]
    for (shape, nodes), tag in zip(domain.cells, tags, strict=True):
        if shape != "line":
            raw.add(shape, nodes, tag)
    _tag_lines(raw, grids)
    source = facets or (None if raw.lines else xdmf_facets(path))
    if source:
        instead = ", not the mesh file's own" if raw.lines else ""
        raw.lines.clear()
        with blame(facets or Path(source.name)):
            _tag_lines(raw, _grids(unpacked(source), source.parent))
            if facets and not raw.lines:
                raise InputError("it holds no tagged lines. Give the facet file.")
        raw.remarks.append(f"The boundary tags are those of {source.name}{instead}.")
    if any(grid.is_surface() and grid.cells != domain.cells for grid in grids):
        raw.remarks.append("Of the file's grids of 2D cells, only the first is used.")
    unread = dict.fromkeys(name for grid in grids for name in grid.unread)
    if unread:
        raw.remarks.append(f"The data on the cells is not used: {', '.join(unread)}.")
    return raw


def _tag_lines(raw: RawMesh, grids: list[_Grid]) -> None:
    for grid in grids:
        if grid.tags is None:
            continue
        lines = [
            (nodes[:2], tag)
            for (shape, nodes), tag in zip(grid.cells, grid.tags, strict=True)
            if shape == "line"
        ]
        pairs = np.array([pair for pair, _ in lines], dtype=int).reshape(-1, 2)
        if grid.points is not None and not np.array_equal(grid.points, raw.points, equal_nan=True):
            pairs = _nearest(np.array(raw.points)[:, :2], grid.points[pairs, :2])
        for pair, (_, tag) in zip(pairs.tolist(), lines, strict=True):
            raw.add("line", pair, [tag])


def _nearest(points: Matrix, wanted: Matrix) -> NDArray[Any]:
    """The mesh's numbers for nodes that a grid of lines numbers in its own way."""
    distance, index = KDTree(points).query(wanted)
    if np.any(distance > SAME_NODE * np.ptp(points, axis=0).max()):
        raise InputError("its lines do not lie on the mesh. Save the two together again.")
    return np.asarray(index)


def _grids(data: bytes, folder: Path) -> list[_Grid]:
    """Every grid with cells of its own. One that refers to another's nodes has no points."""
    root = fromstring(as_text(data))
    for series in root.findall(".//Grid[@CollectionType='Temporal']"):
        for later in series.findall("Grid")[1:]:
            series.remove(later)
    topologies = {grid: grid.find("Topology/DataItem") for grid in root.iter("Grid")}
    parts = [
        (grid, topology, _tag_item(grid), grid.find("Geometry/DataItem[@Dimensions]"))
        for grid, topology in topologies.items()
        if topology is not None
    ]
    in_pieces = root.find(".//Grid[@CollectionType='Spatial']") is not None
    if in_pieces and sum(_kind(grid) != "polyline" for grid, *_ in parts) > 1:
        raise InputError("the mesh is saved in several pieces. Save it as one grid.")
    arrays = _arrays([item for _, *items in parts for item in items if item is not None], folder)
    return [
        _Grid(
            list(_cells(_kind(grid), _integers(arrays[topology]))),
            None if tags is None else _integers(arrays[tags]),
            None if geometry is None else _points(arrays[geometry]),
            [name for name, item in _cell_data(grid).items() if item is not tags],
        )
        for grid, topology, tags, geometry in parts
    ]


def _kind(grid: Element) -> str:
    topology = grid.findall("Topology")[0]
    kind = (topology.get("Type") or topology.attrib["TopologyType"]).lower()
    if kind == "mixed" or _shape(kind)[0] in _SURFACES:
        declared_count(int(topology.get("NumberOfElements", 0)), "cells", MAX_CELLS)
    return kind


def _shape(kind: str) -> tuple[str, int]:
    if kind in _SHAPES:
        return _SHAPES[kind]
    if kind.startswith(("tet", "hex", "wedge", "pyramid")):
        raise unsupported(SOLIDS)
    raise unsupported(f"cells of type {kind}")


def _cell_data(grid: Element) -> dict[str, Element | None]:
    return {
        attribute.get("Name", ""): attribute.find("DataItem")
        for attribute in grid.findall("Attribute[@Center='Cell']")
        if attribute.get("Name") != "gmsh:geometrical"
    }


def _tag_item(grid: Element) -> Element | None:
    """The data that tags a grid's lines, if it can have any."""
    if _kind(grid) not in ("mixed", "polyline", "edge_3"):
        return None
    items = _cell_data(grid)
    if len(items) > 1 and "gmsh:physical" not in items:
        raise InputError(f"{' and '.join(items)} could each be the boundary tags. Save only one.")
    return items.get("gmsh:physical", next(iter(items.values()), None))


def _arrays(items: list[Element], folder: Path) -> dict[Element, NDArray[Any]]:
    shapes = {}
    arrays = {}
    places = {}
    for item in items:
        shapes[item] = [int(length) for length in item.attrib["Dimensions"].split()]
        declared_count(math.prod(shapes[item]), "numbers in one array", _MAX_NUMBERS)
    declared_count(sum(map(math.prod, shapes.values())), "numbers in all", 4 * _MAX_NUMBERS)
    for item in items:
        text = (item.text or "").strip()
        storage = item.get("Format", "XML")
        if storage == "XML":
            arrays[item] = np.array(text.split(), dtype=float)
        elif storage == "HDF":
            name, dataset = text.rsplit(":", 1)
            file = folder / name
            found = only_companion(file.parent, [file.name])
            if not found:
                raise InputError(f"its data file {name} is missing. Copy it along with the mesh.")
            places[item] = str(found), dataset
        else:
            raise InputError(f"data in the format {storage} is not read. Save it as HDF5 or XML.")
    try:
        arrays.update(zip(places, read_datasets(list(places.values()), _MAX_NUMBERS), strict=True))
    except ValueError as error:
        names = ", ".join(sorted({Path(file).name for file, _ in places.values()}))
        raise InputError(f"{names} cannot be read ({error}). Save the mesh again.") from None
    return {item: array.reshape(shapes[item]) for item, array in arrays.items()}


def _integers(array: NDArray[Any]) -> list[int]:
    values = array.ravel().tolist()
    integers = list(map(int, values))
    if integers != values:
        raise ValueError("a node number or a tag is not an integer")
    return integers


def _points(array: NDArray[Any]) -> Matrix:
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        raise InputError("its geometry is not a table of points. Save it as XY or XYZ rows.")
    return array.astype(float)


def _cells(kind: str, numbers: list[int]) -> Iterator[tuple[str, list[int]]]:
    """In a mixed list each cell opens with its code, and points and lines with their length too."""
    start = 0
    while start < len(numbers):
        if kind == "mixed":
            code = numbers[start]
            shape, size = _shape(_MIXED_CODES.get(code, str(code)))
            start += 2 if code in (1, 2) else 1
        else:
            shape, size = _shape(kind)
        if start + size > len(numbers):
            raise ValueError("its last cell is incomplete")
        yield shape, numbers[start : start + size]
        start += size
