"""The options that describe a flow on a user's mesh."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from replicate.cli.output import parse_positive
from replicate.errors import InputError

Tags = Annotated[
    list[str] | None,
    typer.Option(metavar="TAG", help="For flow: a group, or a line such as x=0; may be repeated."),
]


def flow_options(
    mesh: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Gmsh, XDMF or dolfin XML.")
    ] = None,
    facets: Annotated[
        Path | None, typer.Option(metavar="FILE", help="For flow: the file with the boundary tags.")
    ] = None,
    peak: Annotated[
        str | None, typer.Option(metavar="V", help="For flow: peak inflow.", show_default="1")
    ] = None,
    inlet: Tags = None,
    outlet: Tags = None,
    wall: Tags = None,
    slip: Tags = None,
    moving: Annotated[
        list[str] | None, typer.Option(metavar="TAG=VX,VY", help="For flow; may be repeated.")
    ] = None,
    force: Tags = None,
    probe: Annotated[
        list[str] | None, typer.Option(metavar="NAME=X,Y", help="For flow; may be repeated.")
    ] = None,
) -> dict[str, Any]:
    """The keyword arguments of `load_problem` that these options stand for."""
    given: dict[str, Any] = {"inlet": inlet, "outlet": outlet, "wall": wall, "slip": slip}
    given |= {"facets": facets, "moving": _pairs(moving, "--moving", "TAG=VX,VY")}
    given |= {"forces": force, "probes": _pairs(probe, "--probe", "NAME=X,Y")}
    given["peak"] = None if peak is None else parse_positive(peak, "--peak")
    return {"mesh": mesh} | {name: value for name, value in given.items() if value}


def _pairs(texts: list[str] | None, option: str, form: str) -> dict[str, tuple[float, float]]:
    """The name ends at the last `=`, since a tag such as y=1 has one of its own."""
    pairs: dict[str, tuple[float, float]] = {}
    for text in texts or ():
        name, _, numbers = text.rpartition("=")
        try:
            x, y = map(float, numbers.split(","))
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"Write {option} as {form} with decimal points, not {text!r}.")
        if name in pairs and pairs[name] != (x, y):
            raise InputError(f"{option} gives {name} two different values. Keep one.")
        pairs[name] = x, y
    return pairs
