"""The edges that a tag, a name or a line such as `x=0` stands for, and how messages list them."""

import re
from collections.abc import Iterable

import numpy as np

from replicate.arrays import Indices
from replicate.errors import InputError
from replicate.mesh.checks import place
from replicate.mesh.triangles import Mesh

_LINE = re.compile(r"([xy])\s*=\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)", re.IGNORECASE)
_NEAR = 1e-6
"""How far from a line its nodes may lie, relative to the mesh's size: single precision."""
_PARALLEL = 1e-3
"""The slope up to which an edge runs along a line, and does not merely end near it."""


def boundary_group(mesh: Mesh, tag_or_name: str) -> Indices:
    """The vertex pairs of a group, or of the boundary on a line such as `x=0`."""
    return mesh.edges[selected(mesh, tag_or_name)]


def selected(mesh: Mesh, tag: str) -> Indices:
    """The same as positions in `mesh.edges`, with those of a group that lie inside the domain."""
    names = matching(mesh, tag)
    if names:
        return edges_of(mesh, names)
    line = _LINE.fullmatch(tag.strip())
    if line:
        return _on_line(mesh, line[1].lower(), float(line[2]))
    raise InputError(f"The mesh has no boundary group {tag!r}. {listing(mesh)}")


def matching(mesh: Mesh, tag: str) -> list[str]:
    """The groups that a tag names. Letter case counts only where it tells two of them apart."""
    wanted = tag.strip()
    names = group_names(mesh)
    if wanted in names:
        return [wanted]
    return [name for name in names if name.casefold() == wanted.casefold()]


def group_names(mesh: Mesh) -> list[str]:
    return list({**mesh.boundaries, **mesh.interior})


def edges_of(mesh: Mesh, names: Iterable[str]) -> Indices:
    """Positions in `mesh.edges` of the union of some groups."""
    parts = [g[name] for name in names for g in (mesh.boundaries, mesh.interior) if name in g]
    return np.unique(mesh.edge_index(np.vstack([np.empty((0, 2), dtype=int), *parts])))


def labelled(mesh: Mesh) -> dict[str, Indices]:
    """The groups' edges, with the tag and the name of the same ones shown as one: "1 = inlet"."""
    aliases: dict[bytes, list[str]] = {}
    for name in group_names(mesh):
        aliases.setdefault(edges_of(mesh, [name]).tobytes(), []).append(name)
    return {" = ".join(names): edges_of(mesh, names[:1]) for names in aliases.values()}


def located(mesh: Mesh, edges: Indices) -> str:
    return f"{len(edges)} in all, one at {place(mesh.points[mesh.edges[edges[0]]])}"


def listing(mesh: Mesh) -> str:
    """The sentences that end a message on groups."""
    groups = labelled(mesh)
    if groups:
        return f"The groups are: {', '.join(groups)}."
    x = mesh.points[:, 0]
    return " ".join(
        [
            "It has no boundary groups: no physical curves of Gmsh, and no --facets FILE.",
            *mesh.remarks,
            "Boundaries without groups are named by position, as in "
            f"--inlet x={x.min():.9g} --outlet x={x.max():.9g} --wall rest.",
        ]
    )


def _on_line(mesh: Mesh, axis: str, value: float) -> Indices:
    edges = np.flatnonzero(mesh.on_boundary)
    k = "xy".index(axis)
    ends = mesh.points[mesh.edges[edges]]
    near = np.abs(ends[:, :, k] - value).max(axis=1) <= _NEAR * np.ptp(mesh.points, axis=0).max()
    sides = np.abs(ends[:, 1] - ends[:, 0])
    on = near & (sides[:, k] <= _PARALLEL * sides[:, 1 - k])
    if not on.any():
        raise InputError(
            f"No boundary edge lies on the line {axis}={value:.9g}. The mesh reaches from "
            f"{axis}={ends[:, :, k].min():.9g} to {axis}={ends[:, :, k].max():.9g}."
        )
    return np.asarray(edges[on])
