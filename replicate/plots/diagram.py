"""The bifurcation diagram of any problem."""

from __future__ import annotations

from itertools import groupby, pairwise
from pathlib import Path
from typing import TYPE_CHECKING

from replicate.plots.files import checked_format, write
from replicate.plots.rows import Row, Rows, columns, grouped
from replicate.plots.style import BRANCHES, COLOURS, MU, WIDTH, legend_above, render

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from replicate.store import BifurcationRecord, RunInfo, SolveRecord, Store

_MARKERS = {"fold": "s", "pitchfork": "o", "transcritical": "D", "hopf": "^"}
_LINES = {"stable": "-", "unstable": "--", "stability unknown": ":"}

DECADES = 100
"""A range whose ends are in a larger ratio gets a logarithmic axis."""


def draw_diagram(store: Store, run: RunInfo, path: Path) -> None:
    """Write the picture of a `diagram` run, in the format that the path's suffix names."""
    format, rows = checked_format(path.suffix.removeprefix(".")), diagram_rows(store, run)

    def plot(figure: Figure) -> None:
        figure.set_size_inches(WIDTH, 4.4)
        axes = figure.subplots()
        plot_diagram(axes, rows)
        axes.set_ylabel(next(iter(run.summary["outputs"]), "no output"), parse_math=False)
        fixed = "".join(f", {name} = {x:g}" for name, x in run.settings.get("at", {}).items())
        axes.set_title(run.problem + fixed, parse_math=False)
        if run.summary.get("along", "mu") != "mu":
            axes.set_xlabel(run.summary["along"], parse_math=False)
        low, high = (extreme(row["mu"] for row in rows) for extreme in (min, max))
        if high > DECADES * low > 0:
            axes.set_xscale("log")
        legend_above(figure)

    write(path, render(plot, format))


def diagram_rows(store: Store, run: RunInfo) -> Rows:
    """The first output along each branch. `special` is the kind of a special point."""
    from replicate.store.values import by_number

    output = next(iter(run.summary["outputs"]), "")
    along = run.summary.get("along", "mu")
    solves = [solve for solve in store.solves(run=run) if solve.branch]

    def place(record: SolveRecord | BifurcationRecord) -> float:
        return record.parameters.get(along, record.mu)

    special = {}
    for point in store.bifurcations(run=run):
        values = (place(solve) for solve in solves if solve.branch == point.branch)
        special[min(values, key=lambda mu: abs(mu - place(point))), point.branch] = point.kind
    return [
        {
            "branch": solve.branch,
            "mu": place(solve),
            "output": solve.outputs.get(output),
            "unstable": solve.unstable,
            "special": special.get((place(solve), solve.branch), ""),
        }
        for solve in sorted(solves, key=lambda s: (by_number(s.branch), s.iteration))
    ]


def plot_diagram(axes: Axes, rows: Rows) -> None:
    """Stable stretches solid, unstable ones dashed, unknown ones dotted, and special points."""
    special = [row for row in rows if row["special"]]
    critical = {row["mu"] for row in special}

    def stability(segment: tuple[Row, Row]) -> str:
        """A special point has an eigenvalue on the axis, so the other end decides."""
        counts = [
            row["unstable"] for row in [r for r in segment if r["mu"] not in critical] or segment
        ]
        return "stability unknown" if None in counts else "unstable" if all(counts) else "stable"

    drawn = {"stable", "unstable"}
    for index, (branch, points) in enumerate(grouped(rows, "branch").items()):
        colour = BRANCHES.get(branch, COLOURS[index % len(COLOURS)])
        for label, segments in groupby(pairwise(points), stability):
            starts, ends = zip(*segments, strict=True)
            curve = columns([starts[0], *ends], "mu", "output")
            axes.plot(*curve, _LINES[label], color=colour, linewidth=1.5)
            drawn.add(label)
    for label in (label for label in _LINES if label in drawn):
        axes.plot([], [], "k" + _LINES[label], label=label)
    for kind, points in grouped(special, "special").items():
        axes.plot(
            *columns(points, "mu", "output"),
            f"k{_MARKERS.get(kind, '*')}",
            markerfacecolor="white",
            markersize=5.5,
            label="Hopf" if kind == "hopf" else kind,
        )
    axes.set_xlabel(MU)
