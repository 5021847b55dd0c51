"""What all commands share: common options, reading mu, and printing rows and notes."""

from __future__ import annotations

import csv as csv_format
import json as json_format
import math
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import Annotated, Any

import typer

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

Rows = Callable[[], Iterator[dict[str, Any]]]


def note(text: str) -> None:
    """Tell the user something, on standard error."""
    print(text, file=sys.stderr, flush=True)


def parse_mu(text: str) -> float:
    """A positive, finite number, written with a decimal point or a decimal comma."""
    text = text.strip()
    if re.fullmatch(r"\+?[1-9]\d{0,2},\d{3}", text):
        raise InputError(
            f"mu = {text} is ambiguous. Write {text.replace(',', '.')} or {text.replace(',', '')}."
        )
    try:
        mu = math.nan if "_" in text else float(text.replace(",", "."))
    except ValueError:
        mu = math.nan
    if not 0 < mu < math.inf:
        raise InputError(f"mu must be a positive, finite number such as 0.7, not {text!r}.")
    return mu


def print_rows(rows: Iterable[Mapping[str, Any]], json: bool = False, csv: bool = False) -> int:
    """Print rows as a table, JSON or CSV, and return how many there were.

    They are spooled first, so that the header has every column, a failure prints no half
    document, and memory stays bounded.
    """
    from replicate.store.values import plain

    if json and csv:
        raise InputError("--json and --csv exclude each other. Choose one.")
    with SpooledTemporaryFile(max_size=2**20, mode="w+") as spool:
        count = 0
        for row in rows:
            spool.write(json_format.dumps(plain(row), allow_nan=False) + "\n")
            count += 1

        def flat_rows() -> Iterator[dict[str, Any]]:
            spool.seek(0)
            return (_flatten(json_format.loads(line)) for line in spool)

        try:
            if json:
                spool.seek(0)
                _print_json(spool)
            elif csv:
                _print_csv(flat_rows)
            else:
                _print_table(flat_rows)
            sys.stdout.flush()
        except BrokenPipeError:
            # The reader has seen enough. Give Python's last flush somewhere to go.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return count


def _flatten(row: dict[str, Any]) -> dict[str, Any]:
    """Each output in a column of its own, and other nested values as JSON."""
    flat: dict[str, Any] = {}
    for name, value in row.items():
        if name == "outputs" and isinstance(value, dict):
            flat |= {f"outputs.{key}" if key in row else key: item for key, item in value.items()}
        elif isinstance(value, dict | list):
            flat[name] = json_format.dumps(value, ensure_ascii=False) if value else None
        else:
            flat[name] = value
    return flat


def _print_json(lines: Iterable[str]) -> None:
    sys.stdout.write("[")
    for index, line in enumerate(lines):
        sys.stdout.write((",\n " if index else "") + line.rstrip())
    print("]")


def _print_csv(rows: Rows) -> None:
    def inert(value: Any) -> Any:
        """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
        risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{value}" if risky else value

    if names := list(dict.fromkeys(name for row in rows() for name in row)):
        writer = csv_format.writer(sys.stdout, lineterminator="\n")
        writer.writerow(map(inert, names))
        writer.writerows([inert(row.get(name)) for name in names] for row in rows())


def _print_table(rows: Rows) -> None:
    """Aligned columns, without those that are empty throughout."""
    widths: dict[str, int] = {}
    texts: set[str] = set()
    for row in rows():
        for name, value in row.items():
            widths[name] = max(widths.get(name, 0), len(_cell(name, value)))
            if isinstance(value, str | bool):
                texts.add(name)
    widths = {name: max(width, len(name)) for name, width in widths.items() if width}

    def show(row: Mapping[str, Any]) -> None:
        cells = (
            format(_cell(name, row.get(name)), f"{'<' if name in texts else '>'}{width}")
            for name, width in widths.items()
        )
        print("  ".join(cells).rstrip())

    if widths:
        show({name: name for name in widths})
        for row in rows():
            show(row)


def _cell(name: str, value: Any) -> str:
    """A value as a table shows it. Mu keeps all its digits, so that it can be typed back."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return format(value, ".12g" if name in ("mu", "mu_min", "mu_max") else ".6g")
    text = str(value)
    return text if text.isprintable() else repr(text)[1:-1]
