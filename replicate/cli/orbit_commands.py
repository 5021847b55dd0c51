"""The command `orbits`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

import typer

from replicate.cli.output import CsvOption, JsonOption, note, parse_mu, print_rows, row_of
from replicate.cli.problem_commands import Opener, takes_a_problem

if TYPE_CHECKING:
    from replicate.results import Orbit


@takes_a_problem
def orbits(
    opened: Opener,
    mu: Annotated[list[str], typer.Option(metavar="X", help="A value; may be repeated.")],
    json: JsonOption = False,
    csv: CsvOption = False,
) -> None:
    """Find the periodic orbits on the branches that Hopf points give rise to."""
    with opened() as study:
        found = {value: study.orbits(value) for value in sorted(set(map(parse_mu, mu)))}
    print_rows((_row(orbit, json) for some in found.values() for orbit in some), json, csv)
    missing = ", ".join(f"{value:g}" for value, some in found.items() if not some)
    if missing:
        note(
            f"Found no orbit of {study.problem.name} at mu = {missing}. Only those are sought "
            "that a Hopf point within the range gives rise to."
        )


def _row(orbit: Orbit, is_json: bool) -> dict[str, Any]:
    """A table has room for the modulus of the leading multiplier only."""
    row = row_of(orbit, "mu", "branch", "period", "unstable", "minimum", "maximum", "mean")
    if is_json:
        pairs = [(value.real, value.imag) for value in orbit.multipliers.tolist()]
        return row | {"multipliers": pairs, "error": orbit.error}
    return row | {"multiplier": max(abs(orbit.multipliers[1:]), default=None)}
