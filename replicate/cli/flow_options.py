"""The options that describe a flow on a user's mesh."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from replicate.cli.output import parse_mu
from replicate.errors import InputError

Tags = Annotated[list[str] | None, typer.Option(metavar="TAG", help="For flow; may be repeated.")]


def flow_options(
    mesh: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Gmsh, XDMF or dolfin XML.")
    ] = None,
    peak: Annotated[
        str | None, typer.Option(metavar="V", help="For flow: peak inflow.", show_default="1")
    ] = None,
    inlet: Tags = None,
    outlet: Tags = None,
    wall: Tags = None,
    force: Tags = None,
    probe: Annotated[
        list[str] | None, typer.Option(metavar="NAME=X,Y", help="For flow; may be repeated.")
    ] = None,
) -> dict[str, Any]:
    """The keyword arguments of `load_problem` that these options stand for."""
    given: dict[str, Any] = {"inlet": inlet, "outlet": outlet, "wall": wall, "forces": force}
    given |= {"peak": peak and _parse_peak(peak), "probes": dict(map(_parse_probe, probe or ()))}
    return {"mesh": mesh} | {name: value for name, value in given.items() if value}


def _parse_peak(text: str) -> float:
    try:
        return parse_mu(text)
    except InputError as error:
        raise InputError(str(error).replace("mu", "--peak", 1)) from error


def _parse_probe(text: str) -> tuple[str, tuple[float, float]]:
    name, _, place = text.rpartition("=")
    try:
        x, y = map(float, place.split(","))
    except ValueError:
        name = ""
    if not name:
        raise InputError(f"Write a probe as NAME=X,Y with decimal points, not {text!r}.")
    return name, (x, y)
