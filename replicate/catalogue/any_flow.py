"""The problem `flow`: Navier-Stokes on a user's mesh."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from math import inf
from pathlib import Path

import numpy as np

from replicate.catalogue.flow import Flow
from replicate.catalogue.inflow import inlets
from replicate.catalogue.observables import Force, Probe
from replicate.errors import InputError
from replicate.mesh import boundary_group, read_mesh, tag_boundaries

REYNOLDS = (156.25, 39.0625)
"""The paper's range, which is the default for any flow: peak times inlet width over mu."""


def any_flow(
    mesh: str | os.PathLike[str] | None,
    engine: str = "auto",
    *,
    peak: float = 1.0,
    inlet: Sequence[str] = (),
    outlet: Sequence[str] = (),
    wall: Sequence[str] = (),
    probes: Mapping[str, tuple[float, float]] | None = None,
    forces: Sequence[str] = (),
) -> Flow:
    """Flow in the domain of a mesh file. Without probes or forces, the output is `p_inlet`."""
    if mesh is None:
        raise InputError("The problem `flow` needs a mesh. Give --mesh FILE.")
    if not 0 < peak < inf:
        raise InputError(f"The peak inflow must be a positive, finite number, not {peak}.")
    tagged = read_mesh(Path(mesh))
    grid = tag_boundaries(tagged, inlet, outlet, wall)
    observables: dict[str, Probe | Force] = {}
    for name, (x, y) in (probes or {}).items():
        Probe("p", x, y).locate(grid)
        observables |= {f"{name}_{q}": Probe(q, x, y) for q in ("vy", "vx", "p")}
    for tag in forces:
        nodes = grid.with_boundaries({tag: boundary_group(tagged, tag)}).boundary_nodes(tag)
        if not np.isin(nodes, grid.boundary_nodes("wall")).all():
            raise InputError(f"Forces are computed on walls, and {tag!r} is not one.")
        observables |= {f"{tag}_fx": Force(0, nodes), f"{tag}_fy": Force(1, nodes)}
    _, corner, span = max(inlets(grid), key=lambda piece: np.linalg.norm(piece[2]))
    observables = observables or {"p_inlet": Probe("p", *(corner + span / 2).tolist())}
    low, high = (float(f"{peak * np.linalg.norm(span) / re:.2g}") for re in REYNOLDS)
    return Flow(grid, float(peak), (low, high), observables, engine)
