"""The command `regimes`."""

from __future__ import annotations

from typing import Annotated

import typer

from replicate.cli.options import OUTPUT, Format, Out
from replicate.cli.output import CsvOption, JsonOption, note, print_rows
from replicate.cli.problem_commands import Opener, takes_a_problem


@takes_a_problem
def regimes(
    opened: Opener,
    reduced: Annotated[
        bool, typer.Option("--reduced", help="Use the stored reduced model.")
    ] = False,
    plane: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="The parameters to vary, if not the first two."),
    ] = None,
    out: Out = OUTPUT,
    format: Format = "png",
    json: JsonOption = False,
    csv: CsvOption = False,
) -> None:
    """Map a plane of two parameters, and list its bifurcation curves."""
    from replicate.plots.files import picture_path

    names = None if plane is None else [name.strip() for name in plane.split(",")]
    with opened() as study:
        stem = "regimes-reduced" if reduced else "regimes"
        picture = picture_path(out, f"{stem}-{study.problem.name}", format)
        points = study.regimes(picture, reduced=reduced, plane=names)
    rows = ({"kind": p.kind, "curve": p.curve, "parameters": p.parameters} for p in points)
    if not print_rows(rows, json, csv):
        note("No bifurcation curve was found in this plane.")
    note(f"Wrote {picture}.")
