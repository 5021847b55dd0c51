"""One look for every figure, and the same bytes on each redraw."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from replicate.arrays import Matrix

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
RED = "#D55E00"
BLUE = "#0072B2"
GREEN = "#009E73"
PURPLE = "#CC79A7"
ORANGE = "#E69F00"
SKY = "#56B4E9"
YELLOW = "#F0E442"
GREY = "#666666"
COLOURS = (BLUE, RED, GREEN, PURPLE, ORANGE, SKY, GREY)

METHODS: dict[str, dict[str, Any]] = {
    "pod": {"label": "POD", "color": RED, "marker": "o", "ms": 7, "mfc": "none"},
    "vanilla": {"label": "vanilla greedy", "color": BLUE, "marker": "^", "ms": 5.5, "mfc": "none"},
    "deflated": {"label": "deflated greedy", "color": GREEN, "marker": "s", "ms": 2.5},
    "certified": {"label": "certified greedy", "color": PURPLE, "marker": "D", "ms": 5},
    "pod-all": {"label": "POD of all branches", "color": ORANGE, "marker": "v", "ms": 5},
}
BRANCHES = {"symmetric": BLUE, "upper": RED, "lower": GREEN}
COLOUR_MAP = "viridis"
SIGNED_COLOUR_MAP = "RdBu_r"
MU = r"$\mu$"
WIDTH = 7.0
"""Inches: the text width of a journal's page."""
DPI = 200
STAMP = "coarse mesh, not the paper's size"
LETTERS = 15
"""About how many fit into an inch."""
ROUND_OFF = 1e-9
"""Values that differ by a smaller share of their size are drawn as equal."""

_SETTINGS: dict[str, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.5,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "lines.markeredgewidth": 0.8,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "legend.columnspacing": 1.4,
    "savefig.dpi": DPI,
    "pdf.fonttype": 42,
    "svg.hashsalt": "replicate",
}
_UNDATED: dict[str, dict[str, None]] = {
    "png": {"Software": None},
    "pdf": {"CreationDate": None, "Creator": None, "Producer": None},
    "svg": {"Date": None, "Creator": None},
}


def render(plot: Callable[[Figure], None], format: str, coarse: bool = False) -> bytes:
    """The file of a picture, whatever the user's matplotlibrc says."""
    from matplotlib import style
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    with style.context(["default", _SETTINGS]):
        layout = ConstrainedLayoutEngine()
        figure = Figure(layout=layout)
        plot(figure)
        if coarse:
            figure.supxlabel(STAMP, color=RED, fontweight="bold")
        layout.execute(figure)
        # The layout's last digits vary from run to run, and SVG's identifiers are hashes of them.
        for axes in figure.axes:
            left, bottom, width, height = axes.get_position(original=True).bounds
            axes.set_position((round(left, 4), round(bottom, 4), round(width, 4), round(height, 4)))
        figure.set_layout_engine(None)
        content = io.BytesIO()
        figure.savefig(content, format=format, metadata=_UNDATED[format])
    return content.getvalue()


def legend_above(figure: Figure, columns: int = 6) -> None:
    """One legend for all panels, clear of their data. Crosses come last."""
    lines = [line for axes in figure.axes for line in axes.lines]
    lines.sort(key=lambda line: line.get_marker() == "x")
    labelled = {str(line.get_label()): line for line in lines}
    entries = {label: line for label, line in labelled.items() if not label.startswith("_")}
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns)


def mark_failures(axes: Axes, at: Sequence[float], label: str, colour: str = "black") -> None:
    """Crosses along the top of a panel, at the abscissae where a value is missing."""
    if not at:
        return
    earlier = sum(line.get_gid() is not None for line in axes.lines)
    axes.plot(
        at,
        [0.97 - 0.035 * earlier] * len(at),
        "x",
        color=colour,
        markersize=4,
        gid=f"failures-{axes.figure.axes.index(axes)}-{earlier}",
        transform=axes.get_xaxis_transform(),
    )
    axes.plot([], [], "kx", markersize=4, label=label)
    axes.set_ymargin(0.1 + 0.05 * earlier)


def series(index: int) -> dict[str, Any]:
    """The colour and marker of one curve among several."""
    return {"color": COLOURS[index % len(COLOURS)], "marker": "o^sDvP"[index % 6]}


def label(text: str, inches: float) -> str:
    """A user's text, printable, in at most three lines of about this length."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return textwrap.fill(text, max(int(LETTERS * inches), 8), max_lines=3, placeholder="…")


def limits(values: Matrix) -> tuple[float, float]:
    """The range of the finite values, or one around them if they are all the same."""
    finite = values[np.isfinite(values)]
    low = float(finite.min()) if finite.size else 0.0
    high = float(finite.max()) if finite.size else 0.0
    if high - low > ROUND_OFF * abs(high):
        return low, high
    margin = abs(high) / 10 or 1.0
    return low - margin, high + margin
