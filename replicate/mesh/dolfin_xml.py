"""dolfin's XML meshes, with facet tags inside or in NAME_facet_region.xml."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from xml.parsers import expat

from replicate.errors import InputError
from replicate.mesh.companions import dolfin_regions
from replicate.mesh.raw import SOLIDS, RawMesh, unsupported
from replicate.mesh.source import (
    MAX_CELLS,
    as_text,
    blame,
    declared_count,
    unpacked,
)

_REFUSED = {"tetrahedron": SOLIDS, "hexahedron": SOLIDS}
_MISMATCH = "its facets are not those of the mesh. Save the two files together again."


@dataclass
class _Document:
    """The rows of one file. Facet tags are listed by cell and side, or by edge number."""

    raw: RawMesh = field(default_factory=RawMesh)
    cells: dict[int, list[int]] = field(default_factory=dict)
    side_tags: list[tuple[int, int, int]] = field(default_factory=list)
    edge_tags: dict[int, int] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)
    other_tags: defaultdict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    """The values that vertices and cells are given, by dimension."""
    dimension: str = ""

    def element(self, name: str, values: dict[str, str]) -> None:
        """Take in one XML element."""
        match name:
            case "mesh" if values["celltype"] == "quadrilateral":
                raise InputError("quadrilaterals are not read from dolfin XML. Save them as XDMF.")
            case "mesh" if values["celltype"] != "triangle":
                cell = values["celltype"]
                raise unsupported(_REFUSED.get(cell, f"cells of type {cell!r}"))
            case "vertices" | "cells":
                self.sizes[name] = declared_count(int(values["size"]), name, MAX_CELLS)
            case "vertex":
                self.raw.numbers.append(int(values["index"]))
                point = values["x"], values["y"], values.get("z", "0")
                self.raw.points.append(tuple(map(float, point)))
            case "triangle":
                corners = values["v0"], values["v1"], values["v2"]
                self.cells[int(values["index"])] = sorted(map(int, corners))
            case "mesh_function" | "meshfunction" | "mesh_value_collection":
                declared_count(int(values.get("size", 0)), "values")
                self.dimension = values.get("dim", "")
            case "value" if self.dimension == "1":
                row = values["cell_index"], values["local_entity"], values["value"]
                self.side_tags.append((int(row[0]), int(row[1]), int(row[2])))
            case "entity" if self.dimension == "1":
                self.edge_tags[int(values["index"])] = int(values["value"])
            case "value" | "entity":
                self.other_tags[self.dimension].add(values.get("value", ""))


def read_dolfin(data: bytes, path: Path, facets: Path | None = None) -> RawMesh:
    """The mesh in `data`, with the tags of `facets`, of a facet file beside it, or its own."""
    mesh = _parse(data)
    if not mesh.sizes:
        raise InputError("this dolfin file holds no mesh. Give the mesh, not its facet file.")
    if mesh.sizes != {"vertices": len(mesh.raw.points), "cells": len(mesh.cells)}:
        raise ValueError("its vertices and cells are not as many as it declares")
    for corners in mesh.cells.values():
        mesh.raw.add("triangle", corners)
    remarks = mesh.raw.remarks
    source = facets or dolfin_regions(path, "facet")
    if source:
        with blame(facets or Path(source.name)):
            _tag_facets(mesh, _parse(unpacked(source)))
            if facets and not mesh.raw.lines:
                raise InputError("it holds no tags of facets. Give the facet file.")
        instead = ", not the mesh file's own" if mesh.side_tags or mesh.edge_tags else ""
        remarks.append(f"The boundary tags are those of {source.name}{instead}.")
    else:
        _tag_facets(mesh, mesh)
    if mesh.other_tags["0"]:
        remarks.append("The tags of vertices are not used.")
    if len(mesh.other_tags["2"]) > 1 or dolfin_regions(path, "physical"):
        remarks.append("The tags of cells are not used.")
    return mesh.raw


def _parse(data: bytes) -> _Document:
    document = _Document()
    parser = expat.ParserCreate()
    parser.StartElementHandler = document.element
    parser.Parse(as_text(data), True)
    return document


def _tag_facets(mesh: _Document, facets: _Document) -> None:
    """Follow dolfin's numbering, which sorts the vertices of each cell.

    Side k lies opposite vertex k, and edges are numbered in lexicographic order.
    """
    for cell, side, tag in facets.side_tags:
        if cell not in mesh.cells or side not in range(3):
            raise InputError(_MISMATCH)
        corners = mesh.cells[cell]
        mesh.raw.add("line", corners[:side] + corners[side + 1 :], [tag])
    if facets.edge_tags:
        edges = sorted({edge for cell in mesh.cells.values() for edge in combinations(cell, 2)})
        if facets.edge_tags.keys() != set(range(len(edges))):
            raise InputError(_MISMATCH)
        for number, tag in facets.edge_tags.items():
            mesh.raw.add("line", edges[number], [tag])
