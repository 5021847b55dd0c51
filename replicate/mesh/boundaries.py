"""Which boundary groups of a mesh are its inlet, its outlet and its wall."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from replicate.arrays import Indices
from replicate.errors import InputError
from replicate.mesh.checks import place
from replicate.mesh.triangles import Mesh

_DEFAULT_NAMES = {"inlet": ("inlet",), "outlet": ("outlet",), "wall": ("wall", "walls")}


def boundary_group(mesh: Mesh, tag_or_name: str) -> Indices:
    """The vertex pairs of a group. Letter case counts only where it tells two groups apart."""
    wanted = tag_or_name.strip()
    names = [wanted] if wanted in mesh.boundaries else _named(mesh, [wanted.casefold()])
    if not names:
        raise InputError(f"The mesh has no boundary group {tag_or_name!r}. {_listing(mesh)}")
    return mesh.edges[_edges(mesh, [mesh.boundaries[name] for name in names])]


def tag_boundaries(
    mesh: Mesh, inlet: Sequence[str] = (), outlet: Sequence[str] = (), wall: Sequence[str] = ()
) -> Mesh:
    """The mesh with each boundary edge in exactly one of "inlet", "outlet" and "wall".

    A role takes the groups given by tag or name or, if none is, the groups named after it.
    """
    roles = {}
    for role, given in {"inlet": inlet, "outlet": outlet, "wall": wall}.items():
        names = given or _named(mesh, _DEFAULT_NAMES[role])
        roles[role] = _edges(mesh, [boundary_group(mesh, name) for name in names])
        if role != "wall" and not names:
            raise InputError(f"The mesh has no {role}: give it with --{role} TAG. {_listing(mesh)}")
    for first, second in combinations(roles, 2):
        if len(shared := np.intersect1d(roles[first], roles[second])):
            raise InputError(
                f"Boundary edges are both {first} and {second}: {_located(mesh, shared)}. "
                f"Give --{first} and --{second} groups that share no edge. {_listing(mesh)}"
            )
    _check_covered(mesh, np.concatenate(list(roles.values())))
    return mesh.with_boundaries({role: mesh.edges[edges] for role, edges in roles.items()})


def _check_covered(mesh: Mesh, assigned: Indices) -> None:
    left = np.setdiff1d(mesh.edge_index(mesh.boundary_edges), assigned)
    if len(untagged := np.setdiff1d(left, _edges(mesh, list(mesh.boundaries.values())))):
        raise InputError(
            f"Boundary edges are untagged: {_located(mesh, untagged)}. Put them in a group (in "
            f"Gmsh: Physical Curve) and give it to --inlet, --outlet or --wall. {_listing(mesh)}"
        )
    if len(left):
        holders = {
            name: pairs
            for name, pairs in mesh.boundaries.items()
            if np.isin(mesh.edge_index(pairs), left).any()
        }
        raise InputError(
            f"Boundary edges of {_labels(mesh.with_boundaries(holders))} have no role: "
            f"{_located(mesh, left)}. Give every group to --inlet, --outlet or --wall; "
            f"repeat an option for several. {_listing(mesh)}"
        )


def _named(mesh: Mesh, folded: Sequence[str]) -> list[str]:
    return [name for name in mesh.boundaries if name.casefold() in folded]


def _edges(mesh: Mesh, groups: list[Indices]) -> Indices:
    """Positions in `mesh.edges` of the union of some groups."""
    return np.unique(mesh.edge_index(np.vstack([np.empty((0, 2), dtype=int), *groups])))


def _located(mesh: Mesh, edges: Indices) -> str:
    return f"{len(edges)} in all, one at {place(mesh.points[mesh.edges[edges[0]]])}"


def _labels(mesh: Mesh) -> str:
    """The groups, with the tag and the name of the same edges shown as one: "1 = inlet"."""
    aliases: dict[bytes, list[str]] = {}
    for name, pairs in mesh.boundaries.items():
        aliases.setdefault(pairs.tobytes(), []).append(name)
    return ", ".join(" = ".join(names) for names in aliases.values())


def _listing(mesh: Mesh) -> str:
    if mesh.boundaries:
        return f"The groups are: {_labels(mesh)}."
    return (
        "It has no boundary groups at all: add Physical Curves in Gmsh, "
        "or put the facet file beside the mesh."
    )
