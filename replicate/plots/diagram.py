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

    from replicate.store import RunInfo, Store

_MARKERS = {"fold": "s", "pitchfork": "o", "transcritical": "D", "hopf": "^"}


def draw_diagram(store: Store, run: RunInfo, path: Path) -> None:
    """Write the picture of a `diagram` run, in the format that the path's suffix names."""
    format, rows = checked_format(path.suffix.removeprefix(".")), diagram_rows(store, run)

    def plot(figure: Figure) -> None:
        figure.set_size_inches(WIDTH, 4.4)
        axes = figure.subplots()
        plot_diagram(axes, rows)
        axes.set_ylabel(next(iter(run.summary["outputs"]), "no output"), parse_math=False)
        axes.set_title(run.problem, parse_math=False)
        legend_above(figure)

    write(path, render(plot, format))


def diagram_rows(store: Store, run: RunInfo) -> Rows:
    """The first output along each branch. `special` is the kind of a special point."""
    output = next(iter(run.summary["outputs"]), "")
    solves = [solve for solve in store.solves(run=run) if solve.branch]
    special = {}
    for point in store.bifurcations(run=run):
        along = (solve.mu for solve in solves if solve.branch == point.branch)
        special[min(along, key=lambda mu: abs(mu - point.mu)), point.branch] = point.kind
    return [
        {
            "branch": solve.branch,
            "mu": solve.mu,
            "output": solve.outputs.get(output),
            "unstable": solve.unstable,
            "special": special.get((solve.mu, solve.branch), ""),
        }
        for solve in sorted(solves, key=lambda s: (s.branch, s.iteration))
    ]


def plot_diagram(axes: Axes, rows: Rows) -> None:
    """Stable stretches solid and unstable ones dashed, with a marker on each special point."""
    special = [row for row in rows if row["special"]]
    critical = {row["mu"] for row in special}

    def is_unstable(segment: tuple[Row, Row]) -> bool:
        """A special point has an eigenvalue on the axis, so the other end decides."""
        regular = [row for row in segment if row["mu"] not in critical]
        return all(row["unstable"] for row in regular or segment)

    for index, (branch, points) in enumerate(grouped(rows, "branch").items()):
        colour = BRANCHES.get(branch, COLOURS[index % len(COLOURS)])
        for unstable, segments in groupby(pairwise(points), is_unstable):
            starts, ends = zip(*segments, strict=True)
            curve = columns([starts[0], *ends], "mu", "output")
            axes.plot(*curve, "--" if unstable else "-", color=colour, linewidth=1.5)
    axes.plot([], [], "k-", label="stable")
    axes.plot([], [], "k--", label="unstable")
    for kind, points in grouped(special, "special").items():
        axes.plot(
            *columns(points, "mu", "output"),
            f"k{_MARKERS.get(kind, '*')}",
            markerfacecolor="white",
            markersize=5.5,
            label="Hopf" if kind == "hopf" else kind,
        )
    axes.set_xlabel(MU)
