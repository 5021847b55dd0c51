"""Results in a notebook: tables, pictures and progress bars. In a script nothing shows."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from html import escape
from importlib import import_module
from numbers import Real
from time import monotonic
from typing import Any, TypeVar

from replicate.results import Eigenmode, Orbit, Prediction, Solution
from replicate.runs.engine.runner import Reporter
from replicate.store import BifurcationRecord, RunInfo
from replicate.words import counted

T = TypeVar("T")

MOST_ROWS = 40
"""A longer table shows its two ends."""
EXACT = ("mu", "low", "high")
"""Columns that keep enough digits to be typed back."""
RANGES = ("minimum", "maximum", "mean")
"""An orbit has each output three times."""
REDRAW_SECONDS = 0.2


class ResultList(list[T]):
    """A list of results, which a notebook shows as a table."""

    def _repr_html_(self) -> str:
        return table_html(self)


class Warnings(Reporter):
    """The default in a script: silent, but for what may be missing or wrong."""

    def warn(self, text: str) -> None:
        frame = sys._getframe()
        level = 1
        while frame.f_back and frame.f_globals.get("__name__", "").startswith("replicate."):
            frame = frame.f_back
            level += 1
        warnings.warn(text, stacklevel=level)


class NotebookReporter(Warnings):
    """The default in a notebook: notes too, and a bar for each task while it lasts."""

    def note(self, text: str) -> None:
        _display({"text/html": f"<small>{escape(text)}</small>", "text/plain": text})

    @contextmanager
    def task(self, title: str) -> Iterator[Callable[[float, str], None]]:
        def bar(value: str, words: str) -> dict[str, str]:
            text = f"{title}: {words}" if words else title
            return {"text/html": f"<progress{value}></progress> {escape(text)}", "text/plain": text}

        handle = _display(bar("", ""), display_id=True)
        drawn = -float("inf")

        def report(fraction: float, words: str) -> None:
            nonlocal drawn
            if monotonic() - drawn > REDRAW_SECONDS:
                drawn = monotonic()
                handle.update(bar(f' value="{min(fraction, 0.99):.2f}"', words), raw=True)

        try:
            yield report
        finally:
            handle.update({"text/html": "", "text/plain": ""}, raw=True)


def default_reporter() -> Reporter:
    """The one that suits the place. A notebook also learns here to show single results."""
    formatter = _html_formatter()
    if formatter is None:
        return Warnings()
    formatter.for_type(RunInfo, run_html)
    for kind in (Solution, Prediction, BifurcationRecord, Eigenmode, Orbit):
        formatter.for_type(kind, lambda result: table_html([result]))
    return NotebookReporter()


def show(picture: Callable[[], bytes]) -> None:
    """Draw a PNG and show it, if this is a notebook."""
    if _html_formatter() is not None:
        from replicate.plots.style import DPI

        content = picture()
        width = int.from_bytes(content[16:20]) * 100 // DPI
        display = import_module("IPython.display")
        display.display(display.Image(content, format="png", width=width))


def table_html(results: Sequence[Any]) -> str:
    """A row for each result, and a column for each of its values that is not empty throughout."""
    if not results:
        return "<small>No rows.</small>"
    half = MOST_ROWS // 2
    is_long = len(results) > MOST_ROWS
    rows = [_row(item) for item in ([*results[:half], *results[-half:]] if is_long else results)]
    names = list(dict.fromkeys(name for row in rows for name, text in row.items() if text))
    lines = [_line([row.get(name, "") for name in names]) for row in rows]
    if is_long:
        gap = f"… {counted(len(results) - MOST_ROWS, 'more row')}"
        lines.insert(half, f'<tr><td colspan="{len(names)}">{gap}</td></tr>')
    header = _line([name for _, name in names], "th")
    return _table(f"<thead>{header}</thead><tbody>{''.join(lines)}</tbody>")


def run_html(run: RunInfo) -> str:
    """What a run is and what it found, without its hashes, settings and provenance."""
    about = {
        "run": run.id,
        "problem": run.problem,
        "kind": run.kind,
        "method": run.method,
        "range": run.settings.get("interval"),
        "at": run.settings.get("at"),
        "finished": None if run.finished else False,
    }
    costs = {"factorisations": run.factorisations, "seconds": round(run.seconds, 1)}
    texts = ((name, _text(value)) for name, value in (about | dict(run.summary) | costs).items())
    return _table("".join(_line(pair) for pair in texts if pair[1]))


def _row(result: Any) -> dict[tuple[str, str], str]:
    """Cells by the field that they come from and their heading: an output may be called `mu`."""
    if not hasattr(result, "__dataclass_fields__"):
        return {("", "value"): _text(result)}
    values = {field.name: getattr(result, field.name) for field in fields(result) if field.repr}
    several = values.pop("parameters", None) or {}
    row = {("parameters", name): _text(x, 12) for name, x in several.items()}
    for name, value in values.items():
        if isinstance(value, Mapping):
            taken = {*values, *several}
            for key, item in value.items():
                row[name, f"{name}.{key}" if key in taken or name in RANGES else key] = _text(item)
        elif not (name == "mu" and several):
            row["", name] = _text(value, 12 if name in EXACT else 6)
    return row


def _text(value: Any, digits: int = 6) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, complex):
        return f"{value:.{digits}g}"
    if isinstance(value, Real) and not isinstance(value, int):
        return format(value, f".{digits}g")
    if isinstance(value, Mapping):
        return _text([f"{name} = {_text(item)}" for name, item in value.items()])
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value[:8])) + f", … ({len(value)} in all)" * (len(value) > 8)
    return "" if value is None else str(value)


def _line(cells: Sequence[str], tag: str = "td") -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"


def _table(content: str) -> str:
    """The classes keep MathJax from reading a user's dollar signs."""
    return f'<table class="tex2jax_ignore mathjax_ignore">{content}</table>'


def _html_formatter() -> Any:
    """That of the running IPython, if it shows HTML, as one in a terminal does not."""
    shell = sys.modules["IPython"].get_ipython() if sys.modules.get("IPython") else None
    if shell is None or "text/html" not in shell.display_formatter.active_types:
        return None
    return shell.display_formatter.formatters["text/html"]


def _display(bundle: Mapping[str, str], **options: Any) -> Any:
    return import_module("IPython.display").display(bundle, raw=True, **options)
