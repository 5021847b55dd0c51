"""Options that several computing commands share."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from replicate.limits import MOST_WORKERS

Engine = Annotated[
    str, typer.Option(metavar="auto|fenics|skfem", help="auto takes FEniCS where it is installed.")
]
Workers = Annotated[
    int | None,
    typer.Option(
        min=1,
        max=MOST_WORKERS,
        metavar="N",
        help="Local worker processes.",
        show_default="one a core, up to 4",
    ),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Join this Dask scheduler instead.")
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="Folder to write to.")]
Format = Annotated[str, typer.Option(metavar="png|pdf|svg", help="Format of the pictures.")]
OUTPUT = Path("output")
