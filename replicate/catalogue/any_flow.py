"""The problem `flow`: Navier-Stokes on a user's mesh."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from math import hypot, inf, isfinite
from pathlib import Path

import numpy as np

from replicate.arrays import Indices, Matrix, Vector
from replicate.catalogue.closed_flow import ClosedFlow
from replicate.catalogue.flow import Flow
from replicate.catalogue.inflow import Velocities, inflows, inlets, mirrored_ends
from replicate.catalogue.observables import Force, Probe
from replicate.errors import InputError
from replicate.mesh import boundary_group, read_mesh, tag_boundaries
from replicate.mesh.boundaries import moving_role
from replicate.mesh.groups import labelled
from replicate.mesh.triangles import Mesh

REYNOLDS = (156.25, 39.0625)
"""The paper's range, which is the default for any flow: peak times inlet width over mu."""
_ACROSS = 0.1
"""The share of its velocity that points inwards, from which a moving boundary is an inflow."""


def any_flow(
    mesh: str | os.PathLike[str] | None,
    engine: str = "auto",
    *,
    peak: float = 1.0,
    inlet: Sequence[str] = (),
    outlet: Sequence[str] = (),
    wall: Sequence[str] = (),
    slip: Sequence[str] = (),
    moving: Velocities | None = None,
    facets: str | os.PathLike[str] | None = None,
    probes: Mapping[str, tuple[float, float]] | None = None,
    forces: Sequence[str] = (),
) -> Flow:
    """Flow in the domain of a mesh file. See docs/meshes.md for the options and the defaults."""
    if mesh is None:
        raise InputError("The problem `flow` needs a mesh. Give --mesh FILE.")
    if not 0 < peak < inf:
        raise InputError(f"The peak inflow must be a positive, finite number, not {peak}.")
    given = _velocities(moving)
    tagged = read_mesh(Path(mesh), None if facets is None else Path(facets))
    grid = tag_boundaries(tagged, _tags(inlet), _tags(outlet), _tags(wall), _tags(slip), [*given])
    velocities = {moving_role(k): velocity for k, velocity in enumerate(given.values())}
    for tag, role in zip(given, velocities, strict=True):
        if role not in grid.boundaries:
            raise InputError(f"--moving {tag} names no edge of the fluid that has no other role.")
    remarks = [*grid.remarks, *_joined_inlets(tagged, grid)]
    if not len(grid.boundaries["inlet"]):
        if peak != 1:
            remarks.append("The peak inflow is not used, since there is no inlet.")
        peak = max(hypot(*velocity) for velocity in velocities.values())
        if not peak:
            raise InputError("Nothing drives the flow: there is no inlet, and nothing moves.")
    observables: dict[str, Probe | Force] = {}
    for name, (x, y) in (probes or {}).items():
        if Probe("p", x, y).is_on_plate(grid):
            remarks.append(f"The probe {name} lies on a plate, and has the pressure of one side.")
        observables |= {f"{name}_{q}": Probe(q, x, y) for q in ("vy", "vx", "p")}
    for tag in _tags(forces):
        nodes = _wall_nodes(tagged, grid, tag)
        observables |= {f"{tag}_fx": Force(0, nodes), f"{tag}_fy": Force(1, nodes)}
    flux, default = _driver(grid, peak, velocities)
    low, high = (float(f"{flux / re:.2g}") for re in REYNOLDS)
    kind = Flow if len(grid.boundaries["outlet"]) else ClosedFlow
    if kind is ClosedFlow:
        remarks.append("There is no outlet, so the pressure has zero mean.")
    grid = replace(grid, remarks=tuple(remarks))
    return kind(grid, float(peak), (low, high), observables or default, engine, "flow", velocities)


def _tags(given: Sequence[str]) -> list[str]:
    """One tag may stand alone, and a number for its digits."""
    return [str(given)] if isinstance(given, str | int) else [str(tag) for tag in given]


def _velocities(moving: Velocities | None) -> dict[str, tuple[float, float]]:
    try:
        given = {str(tag): (float(x), float(y)) for tag, (x, y) in dict(moving or {}).items()}
        if all(isfinite(hypot(*velocity)) for velocity in given.values()):
            return given
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"A moving boundary needs two finite numbers, as in {{'lid': (1, 0)}}, not {moving!r}."
    )


def _places(mesh: Mesh, pairs: Indices) -> Vector:
    """What tells edges apart in any numbering. The two sides of a plate have the same."""
    return np.asarray(mesh.points[pairs].mean(axis=1) @ [1, 1j])


def _wall_nodes(tagged: Mesh, grid: Mesh, tag: str) -> Indices:
    wanted = _places(tagged, boundary_group(tagged, tag))
    pairs = grid.boundary_edges[np.isin(_places(grid, grid.boundary_edges), wanted)]
    nodes = grid.with_boundaries({tag: pairs}).boundary_nodes(tag)
    if not (len(nodes) and np.isin(nodes, grid.boundary_nodes("wall")).all()):
        raise InputError(f"Forces are computed on walls, and {tag!r} is not one.")
    return nodes


def _joined_inlets(tagged: Mesh, grid: Mesh) -> Iterator[str]:
    groups = {name: _places(tagged, tagged.edges[e]) for name, e in labelled(tagged).items()}
    for nodes, _, _ in inlets(grid):
        middles = grid.nodes[nodes[nodes >= len(grid.points)]] @ [1, 1j]
        parts = [name for name, own in groups.items() if 0 < np.isin(middles, own).mean() < 1]
        if len(parts) > 1:
            yield f"The inlets {' and '.join(parts)} touch, so they carry one parabola together."


def _driver(mesh: Mesh, peak: float, moving: Velocities) -> tuple[float, dict[str, Probe | Force]]:
    """Speed times width of what drives the flow, and the outputs for a user who names none."""
    pieces = list(inlets(mesh))
    if pieces:
        nodes, corner, span = max(pieces, key=lambda piece: np.linalg.norm(piece[2]))
        halved = sum(map(len, mirrored_ends(mesh, nodes, span))) == 1
        flux = peak * float(np.linalg.norm(span)) * (2 if halved else 1)
        return flux, {"p_inlet": Probe("p", *(corner + span / 2).tolist())}
    sweeps = {}
    entering = {}
    for name, velocity in moving.items():
        edges = mesh.directed(name)
        lengths = np.linalg.norm(mesh.vectors(edges), axis=1)
        sweeps[name] = hypot(*velocity) * float(lengths.sum())
        entering[name] = inflows(mesh, np.broadcast_to(velocity, mesh.nodes.shape), edges).sum()
    name = max(moving, key=lambda name: entering[name])
    if entering[name] > _ACROSS * sweeps[name]:
        points = mesh.nodes[mesh.boundary_nodes(name)]
        middle = _nearest(points, _middle(points))
        return float(entering[name]), {"p_inlet": Probe("p", *middle.tolist())}
    x, y = _centre(mesh).tolist()
    return max(sweeps.values()), {f"centre_{q}": Probe(q, x, y) for q in ("vy", "vx", "p")}


def _centre(mesh: Mesh) -> Vector:
    """The middle of the mesh's extent or, if no fluid is there, that of the nearest triangle."""
    centre = _middle(mesh.points)
    try:
        Probe("p", *centre).locate(mesh)
    except InputError:
        return _nearest(mesh.points[mesh.triangles].mean(axis=1), centre)
    return centre


def _middle(points: Matrix) -> Vector:
    return np.asarray((points.min(axis=0) + points.max(axis=0)) / 2)


def _nearest(points: Matrix, target: Vector) -> Vector:
    return np.asarray(points[np.linalg.norm(points - target, axis=1).argmin()])
