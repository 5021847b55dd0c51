"""The command `prove`."""

from __future__ import annotations

from dataclasses import asdict
from typing import Annotated

import typer

from replicate.cli.output import CsvOption, JsonOption, print_rows
from replicate.cli.problem_commands import Opener, takes_a_problem
from replicate.errors import ReplicateError


@takes_a_problem
def prove(
    opened: Opener,
    method: Annotated[str | None, typer.Option(help="Prove this method's model.")] = None,
    json: JsonOption = False,
    csv: CsvOption = False,
) -> None:
    """Certify the best stored reduced model for every mu, and list the covered intervals."""
    with opened() as study:
        covered = study.prove(method=method)
    if not print_rows(map(asdict, covered), json, csv):
        raise ReplicateError(
            f"No branch of the model of {study.problem.name} could be proved. "
            "`reduce --method certified` builds a model that is accurate enough."
        )
