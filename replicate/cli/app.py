"""The commands, and the one place where errors become messages and exit codes."""

from __future__ import annotations

import os
import traceback
from collections.abc import Sequence
from typing import Annotated

import typer

from replicate.cli import (
    explore_commands,
    orbit_commands,
    paper_commands,
    plot_commands,
    problem_commands,
    proof_commands,
    regime_commands,
    store_commands,
)
from replicate.cli.output import make_streams_safe, note
from replicate.errors import ReplicateError
from replicate.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    paper_commands.figure,
    paper_commands.reproduce,
    paper_commands.claims,
    paper_commands.readings,
    paper_commands.crosscheck,
    paper_commands.ship,
    problem_commands.solve,
    problem_commands.diagram,
    orbit_commands.orbits,
    plot_commands.plot,
    explore_commands.explore,
    regime_commands.regimes,
    problem_commands.reduce,
    problem_commands.predict,
    proof_commands.prove,
    store_commands.query,
    store_commands.export,
    store_commands.check,
    store_commands.remove,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Deflated and adaptive greedy reduced models for bifurcating PDEs."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. REPLICATE_DEBUG=1 lets exceptions through."""
    make_streams_safe()
    try:
        app(arguments, prog_name="python -m replicate")
    except SystemExit as ending:
        if ending.code == 130:
            note("Interrupted. The same command goes on from the last stored step.")
        return ending.code if isinstance(ending.code, int) else int(ending.code is not None)
    except Exception as error:
        if os.environ.get("REPLICATE_DEBUG"):
            raise
        if isinstance(error, ReplicateError):
            note(f"Error: {error}")
            return error.exit_code
        where = traceback.extract_tb(error.__traceback__)[-1]
        note(f"Error: {type(error).__name__} in {where.filename}, line {where.lineno}: {error}")
        note("Set REPLICATE_DEBUG=1 to see the traceback.")
        return 1
    return 0
