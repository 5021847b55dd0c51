"""The bifurcation diagram of any problem."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import cycle, groupby, pairwise
from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING

from replicate.errors import InputError
from replicate.plots.diagram_axes import scale_axes
from replicate.plots.files import checked_format, write
from replicate.plots.orbits import orbit_rows, shade_orbits
from replicate.plots.rows import Row, Rows, columns, drawable, grouped
from replicate.plots.style import BRANCHES, COLOURS, MU, WIDTH, label, legend_above, render

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from replicate.store import BifurcationRecord, RunInfo, SolveRecord, Store

_MARKERS = {
    "fold": "s",
    "pitchfork": "o",
    "transcritical": "D",
    "hopf": "^",
    "cycle-fold": "p",
    "period-doubling": "v",
    "torus": "P",
}
_LABELS = {"hopf": "Hopf", "cycle-fold": "fold of cycles", "period-doubling": "period doubling"}
UNKNOWN = "stability unknown"
_LINES = {"stable": "-", "unstable": "--", UNKNOWN: ":"}

SAME = 1e-3
"""Points at one mu coincide if their outputs differ by less than this share of the axis."""


def draw_diagram(
    store: Store, run: RunInfo, path: Path, output: str | None = None, orbits: RunInfo | None = None
) -> None:
    """Write the picture of a `diagram` run, in the format that the path's suffix names.

    `orbits` is the run that has followed those of its Hopf points.
    """
    write(path, diagram_picture(store, run, path.suffix.removeprefix("."), output, orbits))


def diagram_picture(
    store: Store,
    run: RunInfo,
    format: str = "png",
    output: str | None = None,
    orbits: RunInfo | None = None,
) -> bytes:
    """The content of that file."""
    format = checked_format(format)
    output = checked_output(run, output)
    rows = _all_rows(store, run, output, orbits)

    def plot(figure: Figure) -> None:
        figure.set_size_inches(WIDTH, 4.4)
        axes = figure.subplots()
        _plot_with_labels(axes, rows, run, output)
        entries = len(axes.get_legend_handles_labels()[1])
        if entries:
            legend_above(figure, entries if entries <= 6 else ceil(entries / 2))

    return render(plot, format)


def draw_into(
    axes: Axes, store: Store, run: RunInfo, output: str | None = None, orbits: RunInfo | None = None
) -> None:
    """Draw a `diagram` run into a caller's axes. The rest of their figure is left alone."""
    output = checked_output(run, output)
    _plot_with_labels(axes, _all_rows(store, run, output, orbits), run, output)
    lines, labels = axes.get_legend_handles_labels()
    entries = dict(zip(labels, lines, strict=True))  # A second diagram repeats the labels.
    if entries:
        axes.legend(entries.values(), entries)


def _all_rows(store: Store, run: RunInfo, output: str | None, orbits: RunInfo | None) -> Rows:
    rows = diagram_rows(store, run, output=output)
    return [*rows, *orbit_rows(store, orbits, output)] if orbits and output else rows


def _plot_with_labels(axes: Axes, rows: Rows, run: RunInfo, output: str | None) -> None:
    plot_diagram(axes, rows, run.settings.get("stability", True))
    axes.set_ylabel(label(output or "no output", 3.4), parse_math=False)
    fixed = "".join(f", {name} = {x:g}" for name, x in run.settings.get("at", {}).items())
    axes.set_title(label(run.problem + fixed, WIDTH - 1), parse_math=False)
    if run.summary.get("along", "mu") != "mu":
        axes.set_xlabel(label(run.summary["along"], WIDTH - 1), parse_math=False)
    scale_axes(axes, rows)


def checked_output(run: RunInfo, output: str | None) -> str | None:
    """One of the outputs of a `diagram` run: by default the first, if it has any."""
    names = list(run.summary["outputs"])
    if output is None:
        return next(iter(names), None)
    if output not in names:
        raise InputError(
            f"{run.problem} has no output {output!r}. It has {', '.join(names) or 'none'}."
        )
    return output


def diagram_rows(
    store: Store, run: RunInfo, all_outputs: bool = False, output: str | None = None
) -> Rows:
    """One output along each branch. `special` is the kind of a special point.

    With `all_outputs`, each row also has `outputs`.
    """
    from replicate.store.values import by_number

    output = checked_output(run, output) or ""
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
            "output": drawable(solve.outputs).get(output),
            "unstable": solve.unstable,
            "special": special.get((place(solve), solve.branch), ""),
        }
        | ({"outputs": drawable(solve.outputs)} if all_outputs else {})
        for solve in sorted(solves, key=lambda s: (by_number(s.branch), s.iteration))
    ]


@dataclass(frozen=True)
class Polyline:
    """Points of a branch that follow each other, with one stability between them."""

    branch: str
    stability: str
    colour: str
    rows: Rows


def polylines(rows: Rows) -> list[Polyline]:
    """Each branch, cut where its stability changes."""
    special = [row for row in rows if row["special"]]
    outputs = [row["output"] for row in rows if row["output"] is not None]
    near = SAME * (max(outputs) - min(outputs)) if outputs else 0.0

    def coincide(a: Row, b: Row) -> bool:
        return bool(a["mu"] == b["mu"] and abs((a["output"] or 0) - (b["output"] or 0)) <= near)

    branches = grouped(rows, "branch")
    ends = {name: (points[0], points[-1]) for name, points in branches.items()}
    meetings = [
        (point, [end for pair in ends.values() for end in pair if coincide(end, point)])
        for point in special
    ]
    critical = {
        id(row) for point in special for row in rows if row is point or coincide(row, point)
    }

    def stability(segment: tuple[Row, Row]) -> str:
        """A special point has an eigenvalue on the axis, so the other end decides."""
        counts = [row["unstable"] for row in segment if id(row) not in critical]
        if not counts and any(row["unstable"] for row in segment):
            return "unstable"
        if not counts or None in counts or any(counts) != all(counts):
            return UNKNOWN
        return "unstable" if all(counts) else "stable"

    groups = {name: points[0].get("group", name) for name, points in branches.items()}
    colours = _colours(groups, meetings)
    found = []
    for branch, points in branches.items():
        if len(points) == 1:
            found.append(Polyline(branch, UNKNOWN, colours[branch], points))
        for kind, segments in groupby(pairwise(points), stability):
            starts, stops = zip(*segments, strict=True)
            found.append(Polyline(branch, kind, colours[branch], [starts[0], *stops]))
    return found


def plot_diagram(axes: Axes, rows: Rows, stability: bool = True) -> None:
    """Stable polylines solid, unstable ones dashed, unknown ones dotted, and special points.

    Without `stability` all are solid, and the legend says nothing of it.
    """
    drawn = set()
    lines = polylines(rows)
    for polyline in lines:
        curve = columns(polyline.rows, "mu", "output")
        if len(polyline.rows) == 1:
            axes.plot(*curve, ".", color=polyline.colour)
        elif not stability:
            axes.plot(*curve, color=polyline.colour, linewidth=1.5)
        else:
            axes.plot(*curve, _LINES[polyline.stability], color=polyline.colour, linewidth=1.5)
            drawn.add(polyline.stability)
    for kind in (kind for kind in _LINES if kind in drawn):
        axes.plot([], [], "k" + _LINES[kind], label=kind)
    shade_orbits(axes, rows, {line.branch: line.colour for line in lines})
    for kind, points in grouped((row for row in rows if row["special"]), "special").items():
        axes.plot(
            *columns(points, "mu", "output"),
            f"k{_MARKERS.get(kind, '*')}",
            markerfacecolor="white",
            markersize=5.5,
            label=_LABELS.get(kind, kind),
        )
    axes.set_xlabel(MU)


def _colours(curve: dict[str, str], meetings: list[tuple[Row, Rows]]) -> dict[str, str]:
    """The branches of one curve share a colour, also around a fold and a pitchfork's tip."""
    branches = list(curve)
    for point, ends in meetings:
        names = [end["branch"] for end in ends if "group" not in end]
        is_tip = point["special"] == "pitchfork" and not BRANCHES.keys() & names
        if len(names) == 2 and (is_tip or point["special"] == "fold"):
            first, second = sorted((curve[name] for name in names), key=branches.index)
            curve = {branch: first if c == second else c for branch, c in curve.items()}
    curves = list(dict.fromkeys(curve.values()))
    named = {name: BRANCHES[name] for name in curves if name in BRANCHES and len(curves) > 1}
    free = cycle(sorted(COLOURS, key=lambda colour: colour in named.values()))
    colours = {name: named.get(name) or next(free) for name in curves}
    return {branch: colours[curve[branch]] for branch in branches}
