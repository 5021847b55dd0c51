"""The command `explore`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from replicate.cli.options import OUTPUT
from replicate.cli.output import note
from replicate.cli.problem_commands import Opener, takes_a_problem


@takes_a_problem
def explore(
    opened: Opener,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The page to write.", show_default="output/explore-PROBLEM.html"
        ),
    ] = None,
) -> None:
    """Write a web page with a slider over the stored reduced model. It works offline."""
    from replicate.plots.files import safe_name

    with opened() as study:
        name = safe_name(f"explore-{study.problem.name}") + ".html"
        if out is None:
            out = OUTPUT / name
        elif out.expanduser().is_dir() or not out.suffix:  # Other commands take a folder here.
            out = out / name
        note(f"Wrote {study.explore(out)}. Open it in a browser.")
