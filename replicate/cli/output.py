"""What all commands share: common options, reading mu, and printing rows and notes."""

from __future__ import annotations

import codecs
import csv as csv_format
import io
import json as json_format
import math
import os
import re
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import Annotated, Any

import typer

from replicate.cli.tables import Exact, RowSource, print_table
from replicate.errors import InputError

StoreOption = Annotated[
    Path | None,
    typer.Option(
        "--store",
        envvar="REPLICATE_STORE",
        metavar="DIR",
        help="Folder of results.",
        show_default="database/local",
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print a JSON list of objects.")]
CsvOption = Annotated[bool, typer.Option("--csv", help="Print comma-separated values.")]

IN_ASCII = {
    "≤": "<=", "≥": ">=", "±": "+/-", "≈": "~", "×": "x", "·": "*", "−": "-", "–": "-", "…": "...",
    "²": "^2", "³": "^3", "‖": "||", "→": "->", "Δ": "Delta", "μ": "mu", "τ": "tau",
}  # fmt: skip


def make_streams_safe() -> None:
    """Spell out what the encoding of standard output or error lacks, instead of failing on it."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replicate.spell")


def _spell(error: UnicodeError) -> tuple[str | bytes, int]:
    """A sign of ours in ASCII, the byte of a file name as it came, and all else as an escape."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    letter = error.object[error.start]
    if "\udc80" <= letter <= "\udcff" and not error.encoding.startswith(("utf-16", "utf-32")):
        return letter.encode(errors="surrogateescape"), error.start + 1
    return IN_ASCII.get(letter, ascii(letter)[1:-1]), error.start + 1


codecs.register_error("replicate.spell", _spell)


def note(text: str) -> None:
    """Tell the user something, on standard error."""
    print(text, file=sys.stderr, flush=True)


def parse_mu(text: str, name: str = "mu") -> float:
    """A finite number, written with a decimal point or a decimal comma."""
    value = _number(text, name)
    if not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {text.strip()!r}.")
    return value + 0.0


def parse_positive(text: str, name: str) -> float:
    """As `parse_mu`, for a quantity that must be positive."""
    value = _number(text, name)
    if not 0 < value < math.inf:
        raise InputError(
            f"{name} must be a positive, finite number such as 0.7, not {text.strip()!r}."
        )
    return value


def _number(text: str, name: str) -> float:
    """NaN for what is no number."""
    text = text.strip()
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text):
        readings = f"{text.replace(',', '.')} or {text.replace(',', '')}"
        raise InputError(f"{name} = {text} is ambiguous. Write {readings}.")
    try:
        return math.nan if "_" in text else float(text.replace(",", "."))
    except ValueError:
        return math.nan


def parse_settings(texts: Iterable[str] | None) -> dict[str, str]:
    """The values of `--set NAME=X` options by name, still as text."""
    settings: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name:
            raise InputError(f"--set {text!r} names no parameter. Write NAME=X, as in width=2.5.")
        if not value:
            raise InputError(f"--set {text!r} has no value. Write NAME=X, as in width=2.5.")
        if name in settings:
            raise InputError(f"--set gives {name} twice. Give it once.")
        settings[name] = value
    return settings


def row_of(item: object, *names: str) -> dict[str, Any]:
    """A result as a row. It has `parameters` only for a problem with several."""
    row = {name: getattr(item, name) for name in names}
    several = getattr(item, "parameters", None)
    return row | ({"parameters": several} if several else {})


def print_rows(
    rows: Iterable[Mapping[str, Any]],
    json: bool = False,
    csv: bool = False,
    columns: Sequence[str] = (),
    importance: Callable[[str], float] | None = None,
) -> int:
    """Print rows as a table, JSON or CSV, and return how many there were.

    `columns` chooses and orders them. Otherwise a table is fitted to the terminal, if the
    `importance` of each column is given. The rows are spooled first, so that the header has
    every column, a failure prints no half document, and memory stays bounded.
    """
    from replicate.store.values import plain, without_nan

    if json and csv:
        raise InputError("--json and --csv exclude each other. Choose one.")
    with SpooledTemporaryFile(max_size=2**20, mode="w+") as spool:
        count = 0
        known: dict[str, Any] = {}
        for row in map(plain if json else without_nan, rows):
            if columns:
                known |= _flatten(row) | row
            shown = _chosen(row, columns) if columns else row
            spool.write(json_format.dumps(shown, allow_nan=not json) + "\n")
            count += 1
        if count:
            _require_columns(columns, known)
        exact = {name for name, value in known.items() if isinstance(value, Exact)}

        def flat_rows() -> Iterator[dict[str, Any]]:
            spool.seek(0)
            for line in spool:
                row = _flatten(json_format.loads(line))
                yield row | {name: Exact(row[name]) for name in exact if row.get(name) is not None}

        try:
            if json:
                spool.seek(0)
                _print_json(spool)
            elif csv:
                _print_csv(flat_rows)
            else:
                left_out = print_table(flat_rows, None if columns else importance)
                sys.stdout.flush()
                if left_out:
                    note(f"No room for {', '.join(left_out)}. Use --columns, --csv or --json.")
            sys.stdout.flush()
        except BrokenPipeError:
            # The reader has seen enough. Give Python's last flush somewhere to go.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return count


def _chosen(row: dict[str, Any], columns: Sequence[str]) -> dict[str, Any]:
    """A column is a key of the row, or the name that a table gives to a parameter or an output."""
    values = _flatten(row) | row
    return {name: values.get(name) for name in columns}


def _require_columns(columns: Sequence[str], known: Collection[str]) -> None:
    for name in columns:
        if name not in known:
            raise InputError(f"There is no column {name!r}. Choose from {', '.join(known)}.")


def _flatten(row: dict[str, Any]) -> dict[str, Any]:
    """Each parameter and output in a column of its own, and other nested values as JSON."""
    from replicate.store.values import plain

    flat: dict[str, Any] = {}
    taken = {*row, *(row.get("parameters") or ())}
    for name, value in row.items():
        if name == "parameters" and isinstance(value, dict):
            for position, (key, item) in enumerate(value.items()):
                free = key not in row or (position, key) == (0, "mu")
                flat[key if free else f"parameters.{key}"] = None if item is None else Exact(item)
        elif name == "outputs" and isinstance(value, dict):
            flat |= {f"outputs.{key}" if key in taken else key: x for key, x in value.items()}
        elif name in ("minimum", "maximum", "mean") and isinstance(value, dict):
            flat |= {f"{name}.{key}": x for key, x in value.items()}
        elif name == "output_bounds":
            flat |= {f"bound.{key}": (value or {}).get(key) for key in row["outputs"]}
        elif isinstance(value, dict | list):
            flat[name] = json_format.dumps(plain(value), ensure_ascii=False) if value else None
        else:
            flat[name] = value
    return flat


def _print_json(lines: Iterable[str]) -> None:
    sys.stdout.write("[")
    for index, line in enumerate(lines):
        sys.stdout.write((",\n " if index else "") + line.rstrip())
    print("]")


def _print_csv(rows: RowSource) -> None:
    def inert(value: Any) -> Any:
        """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
        risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{value}" if risky else value

    names = list(dict.fromkeys(name for row in rows() for name in row))
    if names:
        writer = csv_format.writer(sys.stdout, lineterminator="\n")
        writer.writerow(map(inert, names))
        writer.writerows([inert(row.get(name)) for name in names] for row in rows())
