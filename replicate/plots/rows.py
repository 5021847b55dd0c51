"""The numbers of a figure as a table. Figures plot from it, so it is what they show."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from math import isfinite, nan
from typing import Any

import numpy as np

from replicate.arrays import Vector

Row = dict[str, Any]
Rows = list[Row]


def where(rows: Iterable[Row], **wanted: object) -> Rows:
    """The rows with these values."""
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]


def grouped(rows: Iterable[Row], name: str) -> dict[Any, Rows]:
    """The rows by their value in one column, in order of appearance."""
    groups = defaultdict(list)
    for row in rows:
        groups[row[name]].append(row)
    return dict(groups)


def columns(rows: Rows, *names: str) -> list[Vector]:
    """Numeric columns. None becomes NaN, which leaves a gap in a curve."""
    return [np.array([row[name] for row in rows], dtype=float) for name in names]


def drawable(outputs: Mapping[str, float]) -> dict[str, float]:
    """An infinite output leaves a gap in its line, as a missing one does."""
    return {name: x if isfinite(x) else nan for name, x in outputs.items()}
