"""From a mesh as it was saved to its canonical form."""

from collections.abc import Sequence

import numpy as np

from replicate.arrays import Indices, Matrix
from replicate.errors import InputError
from replicate.mesh.checks import check_triangulation
from replicate.mesh.raw import RawMesh
from replicate.mesh.source import MAX_CELLS, checked_count
from replicate.mesh.triangles import Mesh


def clean(raw: RawMesh) -> Mesh:
    """Drop what a plane triangulation does not need, renumber the rest, and check it."""
    if not checked_count(len(raw.triangles), "triangles", MAX_CELLS):
        raise InputError("the file has no triangles. Mesh the domain in 2D and save it again.")
    numbers = np.array(raw.numbers, dtype=np.int64)
    order = np.argsort(numbers)
    if np.any(np.diff(numbers[order]) == 0):
        raise ValueError("two nodes have the same number")

    def rows(cells: Sequence[Sequence[int]]) -> Indices:
        nodes = np.array(cells, dtype=np.int64)
        if len(unknown := nodes[~np.isin(nodes, numbers)]):
            raise ValueError(f"a cell uses node {unknown[0]}, which is not listed")
        return np.asarray(order[np.searchsorted(numbers, nodes, sorter=order)])

    triangles = rows(raw.triangles)
    used = np.unique(triangles)
    vertex = np.full(len(numbers), -1)
    vertex[used] = np.arange(len(used))
    lines = {str(tag): vertex[rows(pairs)] for tag, pairs in sorted(raw.lines.items())}
    lines = {tag: pairs[pairs.min(axis=1) >= 0] for tag, pairs in lines.items()}
    mesh = Mesh(_plane(np.array(raw.points)[used]), vertex[triangles], lines).canonical()
    check_triangulation(mesh)
    tagged = _on_boundary(mesh)
    return mesh.with_boundaries(tagged | _named(tagged, raw.names))


def _plane(points: Matrix) -> Matrix:
    """x and y to the 16 digits that text formats keep, so that binary files give the same."""
    if not np.all(np.abs(points) < 1e100):
        raise InputError("a coordinate is not finite or is absurdly large. Mesh the domain again.")
    extent = np.ptp(points, axis=0)
    if np.any(extent[2:] > 1e-10 * extent.max()):
        raise InputError(
            f"the mesh is not planar in x and y: z varies by {extent[2]:g}. "
            "Mesh a 2D domain in the plane z = 0."
        )
    return np.array([float(f"{x:.16g}") for x in points[:, :2].ravel().tolist()]).reshape(-1, 2)


def _on_boundary(mesh: Mesh) -> dict[str, Indices]:
    """The groups without their interior lines, and without those that have no others."""
    key = [len(mesh.points), 1]
    boundary = np.sort(mesh.boundary_edges) @ key
    kept = {tag: pairs[np.isin(pairs @ key, boundary)] for tag, pairs in mesh.boundaries.items()}
    return {tag: pairs for tag, pairs in kept.items() if len(pairs)}


def _named(tagged: dict[str, Indices], names: dict[int, str]) -> dict[str, Indices]:
    """The groups under their names. Those that share a name are joined."""
    named: dict[str, list[Indices]] = {}
    for tag, pairs in tagged.items():
        if name := names.get(int(tag)):
            if name in tagged and name != tag:
                raise InputError(f"group {tag} is named {name}, another group's tag. Rename it.")
            named.setdefault(name, []).append(pairs)
    return {name: np.unique(np.vstack(parts), axis=0) for name, parts in named.items()}
