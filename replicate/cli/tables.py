"""Rows as aligned columns that fit the terminal."""

from __future__ import annotations

import shutil
import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

RowSource = Callable[[], Iterator[dict[str, Any]]]

GAP = "  "
USUAL_WIDTH = 100
"""Where there is no terminal to ask, and COLUMNS is not set."""
LONGEST_TEXT = 25
"""In a table that is too wide, longer text is cut short. A date has this length."""


class Exact(float):
    """A parameter's value. A table shows all its digits, so that it can be typed back."""


def print_table(rows: RowSource, importance: Callable[[str], float] | None = None) -> list[str]:
    """Print aligned columns, without those that are empty throughout.

    With `importance`, the least important columns are left out until the table fits the terminal.
    Returns their names.
    """
    widths: dict[str, int] = {}
    texts: set[str] = set()
    for row in rows():
        for name, value in row.items():
            widths[name] = max(widths.get(name, 0), len(_cell(name, value)))
            if isinstance(value, str | bool):
                texts.add(name)
    headings = {name: _cell(name, name) for name in widths}
    widths = {name: max(width, len(headings[name])) for name, width in widths.items() if width}
    filled = list(widths)
    if importance:
        widths = _fitted(widths, texts, sorted(widths, key=importance, reverse=True))

    def show(row: Mapping[str, Any]) -> None:
        cells = []
        for name, width in widths.items():
            text = _cell(name, row.get(name))
            if len(text) > width:
                text = text[: width - 3] + "..."
            cells.append(text.ljust(width) if name in texts else text.rjust(width))
        print(GAP.join(cells).rstrip())

    if widths:
        show({name: name for name in widths})
        for row in rows():
            show(row)
    return [name for name in filled if name not in widths]


def _fitted(
    widths: dict[str, int], texts: Collection[str], by_importance: Sequence[str]
) -> dict[str, int]:
    """The widths of the most important columns that fit side by side. No number is cut."""
    room = shutil.get_terminal_size((USUAL_WIDTH, 0)).columns + len(GAP)
    if sum(width + len(GAP) for width in widths.values()) <= room:
        return widths
    kept: dict[str, int] = {}
    for name in by_importance:
        width = min(widths[name], LONGEST_TEXT) if name in texts else widths[name]
        if width + len(GAP) <= room or not kept:
            kept[name] = width
            room -= width + len(GAP)
    for name in kept:  # What room is left goes back to the text that was cut.
        more = max(min(widths[name] - kept[name], room), 0)
        kept[name] += more
        room -= more
    return {name: kept[name] for name in widths if name in kept}


def _cell(name: str, value: Any) -> str:
    """A value as a table shows it."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        exact = isinstance(value, Exact) or name in ("mu", "mu_min", "mu_max", "low", "high")
        return format(value, ".12g" if exact else ".6g")
    text = str(value)
    text = text if text.isprintable() else repr(text)[1:-1]
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "replicate.spell").decode(encoding)  # Before it is aligned.
