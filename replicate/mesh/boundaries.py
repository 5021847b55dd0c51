"""Which edges of a mesh are inlet, outlet, wall, slip or moving, and the fluid that they bound."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from replicate.arrays import Indices
from replicate.errors import InputError
from replicate.mesh.checks import place
from replicate.mesh.cutting import cut_open, pieces
from replicate.mesh.groups import (
    edges_of,
    group_names,
    labelled,
    listing,
    located,
    matching,
    selected,
)
from replicate.mesh.names import role_of
from replicate.mesh.triangles import SOLID_OUTLINE, Mask, Mesh

_PLAIN_NAMES = {"inlet": "inlet", "outlet": "outlet", "wall": "wall", "walls": "wall"}
_OPENINGS = ("inlet", "outlet")
_OPTIONS = "--inlet, --outlet, --wall, --slip or --moving"


def moving_role(number: int) -> str:
    """The group that `tag_boundaries` makes of one of its `moving` tags, counted from 0."""
    return f"moving_{number + 1}"


def tag_boundaries(
    mesh: Mesh,
    inlet: Sequence[str] = (),
    outlet: Sequence[str] = (),
    wall: Sequence[str] = (),
    slip: Sequence[str] = (),
    moving: Sequence[str] = (),
) -> Mesh:
    """The mesh of the fluid, with each boundary edge in exactly one role.

    Its groups are "inlet", "outlet", "wall" and, if they have edges, "slip" and one for each moving
    tag. It is cut open along walls inside it, and what those seal off is left out.
    """
    given = {"inlet": inlet, "outlet": outlet, "wall": wall, "slip": slip}
    roles = _Roles(mesh, given | {moving_role(k): [tag] for k, tag in enumerate(moving)})
    if not roles.having("inlet", "moving").any():
        raise InputError(
            "The mesh has no inlet: give it with --inlet TAG, or drive the flow with "
            f"--moving TAG=VX,VY. {listing(mesh)}"
        )
    if not roles.having("outlet", "moving").any():
        raise InputError(f"The mesh has no outlet: give it with --outlet TAG. {listing(mesh)}")
    cuts = (roles.number >= 0) & ~mesh.on_boundary
    kept = _reached(roles, cuts) if cuts.any() else np.ones(len(mesh.triangles), dtype=bool)
    sides = mesh.side_edges[kept]
    _check_covered(mesh, np.unique(sides[mesh.on_boundary[sides] & (roles.number[sides] < 0)]))
    fluid = cut_open(mesh, cuts, kept) if cuts.any() else mesh
    groups = {
        role: fluid.edges[np.sort(fluid.side_edges[roles.number[sides] == k])]
        for k, role in enumerate(roles.names)
    }
    groups = {r: pairs for r, pairs in groups.items() if len(pairs) or r in (*_OPENINGS, "wall")}
    remarks = (*mesh.remarks, *_remarks(roles, cuts, kept))
    fluid = replace(fluid, boundaries=groups, interior={}, remarks=remarks)
    return fluid.canonical() if cuts.any() else fluid


class _Roles:
    """The role of each edge, as its position in `names`, or -1.

    Each of these takes only what those before it have left: the tags that are given, groups with
    the plain name of a role, groups with another usual name, a solid's outline, and `rest`.
    """

    def __init__(self, mesh: Mesh, given: Mapping[str, Sequence[str]]) -> None:
        self.mesh = mesh
        self.names = list(given)
        self.number: Indices = np.full(len(mesh.edges), -1)
        tags = [(role, tag) for role in given for tag in given[role]]
        rest = [(r, t) for r, t in tags if t.strip().lower() == "rest" and not matching(mesh, t)]
        tags = [pair for pair in tags if pair not in rest]
        self._claim([(role, selected(mesh, tag)) for role, tag in tags])
        by_name = {"wall", "slip", *(set(_OPENINGS) - {role for role, _ in tags})}
        for guess in (lambda name: _PLAIN_NAMES.get(name.casefold()), role_of):
            named = [(guess(name), name) for name in group_names(mesh)]
            self._claim([(r, self._named(r, name)) for r, name in named if r and r in by_name])
        self._claim([("wall", edges_of(mesh, [SOLID_OUTLINE]))])
        self._claim([(role, np.flatnonzero(mesh.on_boundary)) for role, _ in rest])

    def having(self, *kinds: str) -> Mask:
        """Which edges have one of these kinds of role."""
        return np.isin(self.number, [k for k, r in enumerate(self.names) if _kind(r) in kinds])

    def _named(self, role: str, name: str) -> Indices:
        """A line of symmetry inside the domain only shapes the mesh, and the flow may cross it."""
        edges = edges_of(self.mesh, [name])
        return edges if role == "wall" else edges[self.mesh.on_boundary[edges]]

    def _claim(self, claims: list[tuple[str, Indices]]) -> None:
        free = self.number < 0
        for role, edges in claims:
            edges = edges[free[edges]]
            k = self.names.index(role)
            if role in _OPENINGS:
                edges = edges[self.mesh.on_boundary[edges]]
            shared = edges[~np.isin(self.number[edges], (-1, k))]
            if len(shared):
                first, second = (_kind(self.names[n]) for n in sorted((self.number[shared[0]], k)))
                raise InputError(
                    f"Boundary edges are both {first} and {second}: {located(self.mesh, shared)}. "
                    f"Give --{first} and --{second} groups that share no edge. {listing(self.mesh)}"
                )
            self.number[edges] = k


def _kind(role: str) -> str:
    return role.partition("_")[0]


def _reached(roles: _Roles, cuts: Mask) -> Mask:
    """The triangles that an inlet or a moving boundary sets in motion."""
    mesh = roles.mesh
    piece = pieces(mesh, cuts)
    driven, drained = (
        np.unique(piece[roles.having(*kinds)[mesh.side_edges].any(axis=1)])
        for kinds in (("inlet", "moving"), ("outlet",))
    )
    closed = np.setdiff1d(driven, drained)
    if len(closed) and (len(driven) > 1 or len(drained)):
        smallest = closed[np.bincount(piece)[closed].argmin()]
        raise InputError(
            "Walls inside the domain seal off the part at "
            f"{place(mesh.points[mesh.triangles[piece == smallest][0]])}, which has an inlet or a "
            "moving boundary but no outlet. Take those lines out of the walls or, if the part "
            "holds no fluid, name its region `solid`."
        )
    return np.isin(piece, driven)


def _check_covered(mesh: Mesh, left: Indices) -> None:
    untagged = np.setdiff1d(left, edges_of(mesh, group_names(mesh)))
    if len(untagged):
        raise InputError(
            f"Boundary edges are untagged: {located(mesh, untagged)}. Give them to {_OPTIONS}: as "
            f"a group (in Gmsh: Physical Curve), as a line such as x=0, or as rest. {listing(mesh)}"
        )
    if len(left):
        holders = [name for name, edges in labelled(mesh).items() if np.isin(edges, left).any()]
        raise InputError(
            f"Boundary edges of {', '.join(holders)} have no role: {located(mesh, left)}. Give "
            f"every group to {_OPTIONS}; repeat an option for several. {listing(mesh)}"
        )


def _remarks(roles: _Roles, cuts: Mask, kept: Mask) -> Iterator[str]:
    """Which group took which role, unless every name says so, and what took none."""
    mesh = roles.mesh
    sides = np.bincount(mesh.side_edges[kept].ravel(), minlength=len(mesh.edges))
    taken = []
    plain = True
    idle = []
    for label, edges in labelled(mesh).items():
        numbers = np.unique(roles.number[edges[sides[edges] > 0]])
        kinds = " and ".join(dict.fromkeys(_kind(roles.names[k]) for k in numbers if k >= 0))
        if kinds:
            taken.append(f"{kinds} ({label})")
            plain &= _PLAIN_NAMES.get(label.rpartition(" = ")[2].casefold()) == kinds
        if -1 in numbers:
            idle.append(
                f"The lines of {label} inside the fluid are not used. Given to --wall, they would "
                "be a plate."
            )
        elif not kinds:
            idle.append(f"The group {label} is not used: it lies outside the fluid.")
    if not plain:
        yield f"The groups took these roles: {', '.join(taken)}."
    yield from idle
    plates = np.flatnonzero(cuts & (sides == 2))
    if len(plates):
        yield f"Edges inside the fluid are a thin plate: {located(mesh, plates)}."
    if not kept.all():
        yield (
            f"Walls seal off {np.sum(~kept)} triangles, which are left out of the fluid. One is at "
            f"{place(mesh.points[mesh.triangles[~kept][0]])}."
        )
