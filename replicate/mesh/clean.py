"""From a mesh as it was saved to its canonical form."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from replicate.arrays import Indices, Matrix
from replicate.errors import InputError
from replicate.mesh.checks import check_triangulation
from replicate.mesh.names import is_solid
from replicate.mesh.quadrilaterals import triangulate
from replicate.mesh.raw import RawMesh
from replicate.mesh.source import MAX_CELLS, declared_count
from replicate.mesh.triangles import SOLID_OUTLINE, Mask, Mesh

ABSURD = 1e100
"""Products of larger coordinates could overflow."""
PLANAR = 1e-10
"""A mesh is planar if z varies by less than this share of its extent, which is round-off."""


def clean(raw: RawMesh) -> Mesh:
    """Drop what a plane triangulation of the fluid does not need, renumber the rest, check it."""
    if not declared_count(len(raw.cells), "cells", MAX_CELLS):
        raise InputError("the file has no triangles. Mesh the domain in 2D and save it again.")
    numbers = np.array(raw.numbers, dtype=np.int64)
    order = np.argsort(numbers)
    if np.any(numbers[order][1:] == numbers[order][:-1]):
        raise ValueError("two nodes have the same number")

    def rows(cells: Sequence[Sequence[int]]) -> Indices:
        nodes = np.array(cells, dtype=np.int64)
        unknown = nodes[~np.isin(nodes, numbers)]
        if len(unknown):
            raise ValueError(f"a cell uses node {unknown[0]}, which is not listed")
        return np.asarray(order[np.searchsorted(numbers, nodes, sorter=order)])

    points = np.array(raw.points)
    cells = rows(raw.cells)
    lines = {str(tag): rows(pairs) for tag, pairs in sorted(raw.lines.items())}
    mesh, stray = _meshed(points, cells, lines)
    solids, solid = _solids(raw, cells)
    if solids:
        # Only now, so that a solid that was meshed on top of the fluid has been refused.
        outline = cells[solid][:, [0, 1, 1, 2, 2, 3, 3, 0]].reshape(-1, 2)
        mesh, _ = _meshed(points, cells[~solid], lines | {SOLID_OUTLINE: outline})
    split = len(mesh.points) - len(np.unique(cells[~solid]))
    remarks = [*raw.remarks, *_on_cells(raw, solids, split)]
    remarks += _on_unused(raw, {*mesh.boundaries, *mesh.interior}, stray)
    outer = _named(mesh.boundaries, raw)
    inner = _named(mesh.interior, raw)
    return replace(mesh, boundaries=outer, interior=inner, remarks=tuple(remarks))


def _meshed(points: Matrix, cells: Indices, lines: dict[str, Indices]) -> tuple[Mesh, set[str]]:
    """The checked mesh of some cells, and the groups that have lines which are none of its edges.

    Files that give every edge a value mark the plain interior ones too: with 0, or with the value
    that most of them have.
    """
    used = np.unique(cells)
    vertex = np.full(len(points), -1)
    vertex[used] = np.arange(len(used))
    points, triangles = triangulate(_plane(points[used]), vertex[cells])
    declared_count(len(triangles), "triangles", MAX_CELLS)
    stray = {tag for tag, pairs in lines.items() if np.any(vertex[pairs] < 0)}
    lines = {tag: vertex[pairs][vertex[pairs].min(axis=1) >= 0] for tag, pairs in lines.items()}
    mesh = Mesh(points, triangles, lines).canonical()
    check_triangulation(mesh)
    outer = {}
    inner = {}
    for tag, pairs in mesh.boundaries.items():
        edges = pairs[mesh.has_edges(pairs)]
        if len(edges) < len(pairs):
            stray.add(tag)
        outside = mesh.on_boundary[mesh.edge_index(edges)]
        if outside.any():
            outer[tag] = edges[outside]
        if tag != "0" and 0 < np.sum(~outside) <= np.sum(~mesh.on_boundary) / 2:
            inner[tag] = edges[~outside]
    return replace(mesh, boundaries=outer, interior=inner), stray


def _plane(points: Matrix) -> Matrix:
    """x and y to the 16 digits that text formats keep, so that binary files give the same."""
    if not np.all(np.abs(points) < ABSURD):
        raise InputError("a coordinate is not finite or is absurdly large. Mesh the domain again.")
    extent = np.ptp(points, axis=0)
    if np.any(extent[2:] > PLANAR * extent.max()):
        raise InputError(
            f"the mesh is not planar in x and y: z varies by {extent[2]:g}. "
            "Mesh a 2D domain in the plane z = 0."
        )
    return np.array([float(f"{x:.16g}") for x in points[:, :2].ravel().tolist()]).reshape(-1, 2)


def _solids(raw: RawMesh, cells: Indices) -> tuple[list[int], Mask]:
    """The regions that are named as solid, unless they are all there is, and a mask of them."""
    tags = [tag for tag in sorted(raw.regions) if is_solid(raw.names.get((2, tag), ""))]
    solid = np.zeros(len(cells), dtype=bool)
    if tags:
        # A cell that is in several groups may be listed once for each.
        same = np.unique(np.sort(cells, axis=1), axis=0, return_inverse=True)[1].ravel()
        solid = np.isin(same, same[np.concatenate([raw.regions[tag] for tag in tags])])
    return ([], ~solid) if solid.all() else (tags, solid)


def _named(tagged: Mapping[str, Indices], raw: RawMesh) -> dict[str, Indices]:
    """The groups under their tags and their names. Those that share a name are joined."""
    named: dict[str, list[Indices]] = {}
    for tag, pairs in tagged.items():
        name = None if tag == SOLID_OUTLINE else raw.names.get((1, int(tag)))
        if name:
            if name in tagged and name != tag:
                raise InputError(f"group {tag} is named {name}, another group's tag. Rename it.")
            named.setdefault(name, []).append(pairs)
    return {**tagged, **{name: np.unique(np.vstack(p), axis=0) for name, p in named.items()}}


def _on_cells(raw: RawMesh, solids: list[int], centres: int) -> Iterator[str]:
    fluids = sorted(raw.regions.keys() - solids)
    for tag in solids:
        yield f"The region {raw.label(2, tag)} is left out of the fluid."
    if len(fluids) > 1:
        labels = ", ".join(raw.label(2, tag) for tag in fluids)
        yield f"The regions {labels} are not told apart. One named `solid` would be left out."
    elif fluids and is_solid(raw.names.get((2, fluids[0]), "")):
        yield f"The region {raw.label(2, fluids[0])} is the whole mesh, so it is taken as fluid."
    if centres:
        yield f"Quadrilaterals are cut into four triangles each ({centres} in all)."
    if raw.high_order:
        yield "Of the high-order cells only the corners are used, so curved sides become straight."


def _on_unused(raw: RawMesh, used: set[str], stray: set[str]) -> Iterator[str]:
    named = {tag for dimension, tag in raw.names if dimension == 1 and raw.lines}
    for tag in sorted({*named, *raw.lines} - {0}):
        if str(tag) in stray:
            yield (
                f"Lines of {raw.label(1, tag)} are not used where they are no sides of cells. "
                "In Gmsh, embed the curve in the surface."
            )
        elif str(tag) not in used:
            yield f"The group {raw.label(1, tag)} is not used: it marks no boundary of the fluid."
    points = sorted(raw.point_tags - {0})
    if points:
        yield f"The tagged points are not used: {', '.join(raw.label(0, tag) for tag in points)}."
