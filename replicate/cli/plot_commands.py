"""The command `plot`."""

from __future__ import annotations

from typing import Annotated

import typer

from replicate.cli.options import OUTPUT, Format, Out
from replicate.cli.output import CsvOption, JsonOption, note, parse_mu, print_rows, row_of
from replicate.cli.problem_commands import Opener, takes_a_problem
from replicate.errors import ReplicateError


@takes_a_problem
def plot(
    opened: Opener,
    mu: Annotated[list[str], typer.Option(metavar="X", help="A value; may be repeated.")],
    reduced: Annotated[
        bool, typer.Option("--reduced", help="Draw the roots of the best stored reduced model.")
    ] = False,
    field: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Draw only this; may be repeated.")
    ] = None,
    deform: Annotated[
        str | None,
        typer.Option(metavar="FIELD", help="Move the mesh by a vector, or lift it by a scalar."),
    ] = None,
    mode: Annotated[
        int | None, typer.Option(metavar="K", help="Draw this mode of each; 0 grows fastest.")
    ] = None,
    out: Out = OUTPUT,
    format: Format = "png",
    json: JsonOption = False,
    csv: CsvOption = False,
) -> None:
    """Draw the fields of every coexisting solution, side by side."""
    from replicate.plots.files import picture_path
    from replicate.plots.modes import checked_mode, with_mode
    from replicate.plots.solutions import Found, draw_solutions

    found: dict[float, Found] = {value: [] for value in sorted(map(parse_mu, mu))}
    with opened() as study:
        stem = f"plot-{study.problem.name}"
        picture_path(out, stem, format)
        checked_mode(mode, reduced)
        for value in found:
            found[value] = study.predict(value, states=True) if reduced else study.solve(value)
            if found[value]:
                point = found[value][0].parameters or {"mu": value}
                tag = [f"{name}{x:.12g}" for name, x in point.items()] + ["reduced"] * reduced
                tag += [f"mode{mode}"] * (mode is not None)
                picture = picture_path(out, stem, format, "-".join(tag))
                shown = with_mode(found[value], mode, study.modes)
                draw_solutions(study.problem, shown, picture, field or None, deform)
                note(f"Wrote {picture}.")
    rows = (row_of(one, "mu", "branch", "outputs") for some in found.values() for one in some)
    print_rows(rows, json, csv)
    missing = ", ".join(f"{value:g}" for value, some in found.items() if not some)
    if missing:
        what = "root of the reduced model" if reduced else "solution"
        raise ReplicateError(
            f"Found no {what} of {study.problem.name} at mu = {missing}, so there is nothing to "
            "draw. `diagram` shows where the branches end."
        )
