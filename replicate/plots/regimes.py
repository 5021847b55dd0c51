"""The map of regimes of any problem."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage

from replicate.branches.two_parameter.regions import PIXELS, Partition
from replicate.plots.files import checked_format, write
from replicate.plots.style import BLUE, GREEN, MU, RED, WIDTH, legend_above, render
from replicate.problem.ranges import Axis
from replicate.runs.records.regime_records import in_order

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from replicate.store import BifurcationRecord, RunInfo, Store

_CURVES: dict[str, dict[str, Any]] = {
    "fold": {"label": "fold", "color": "black", "linestyle": "-"},
    "pitchfork": {"label": "pitchfork", "color": BLUE, "linestyle": "-"},
    "transcritical": {"label": "transcritical", "color": GREEN, "linestyle": "-."},
    "hopf": {"label": "Hopf", "color": RED, "linestyle": "--"},
}
_TINTS = ("#f7f7f7", "#d9ebf7", "#fbe8c8", "#d5eee2", "#f1dde9", "#faf6c8", "#dedede")
"""Pale enough for black text. Every region is labelled, so none is told by its tint alone."""

ROOMY = 0.03
"""A label fits where the nearest curve or edge is this share of the picture away."""


def draw_regimes(store: Store, run: RunInfo, path: Path) -> None:
    """Write the picture of a `regimes` run, in the format that the path's suffix names."""
    write(path, regimes_picture(store, run, path.suffix.removeprefix(".")))


def regimes_picture(store: Store, run: RunInfo, format: str = "png") -> bytes:
    """The picture of a `regimes` run."""
    format = checked_format(format)
    points = in_order(store, run)

    def plot(figure: Figure) -> None:
        figure.set_size_inches(WIDTH, 5.0)
        plot_regimes(figure.subplots(), run, points)
        if points:
            legend_above(figure)

    return render(plot, format)


def plot_regimes(axes: Axes, run: RunInfo, points: Sequence[BifurcationRecord]) -> None:
    """The curves, and in each region the number of solutions with that of the stable ones."""
    names = run.summary["names"]
    scales = [Axis(*ends) for ends in run.settings["intervals"]]

    def place(parameters: Mapping[str, float]) -> list[float]:
        return [scale.share(parameters[name]) for name, scale in zip(names, scales, strict=True)]

    def draw(chosen: Sequence[BifurcationRecord], **style: Any) -> None:
        if chosen:
            axes.plot(*([point.parameters[name] for point in chosen] for name in names), **style)

    curves = defaultdict(list)
    for point in points:
        curves[point.curve].append(point)
    for curve in curves.values():
        draw(
            curve,
            linewidth=1.5,
            **_CURVES["hopf" if curve[0].frequency is not None else curve[0].kind],
        )
    marker = {"linestyle": "", "color": "black", "markerfacecolor": "white", "markersize": 5.5}
    draw([p for p in points if p.kind == "cusp"], marker="o", label="cusp", **marker)
    draw([p for p in points if p.frequency == 0], marker="s", label="Bogdanov-Takens", **marker)
    regions = [(place(region["parameters"]), region) for region in run.summary["regions"]]
    partition = Partition(np.array([place(p.parameters) for p in c]) for c in curves.values())
    _fill(axes, scales, partition, regions)
    for scale, name, axis in zip(scales, names, "xy", strict=True):
        set_scale = getattr(axes, f"set_{axis}scale")
        if scale.logarithmic and scale.low > 0:
            set_scale("log")
        elif scale.logarithmic:
            set_scale("symlog", linthresh=min(abs(scale.low), abs(scale.high)))
        getattr(axes, f"set_{axis}lim")(scale.low, scale.high)
        getattr(axes, f"set_{axis}label")(MU if name == "mu" else name, parse_math=name == "mu")
    held = "".join(f", {name} = {x:g}" for name, x in run.settings["held"].items())
    axes.set_title(f"{run.problem}{held}: solutions (stable ones)", parse_math=False)
    axes.grid(False)


def _fill(
    axes: Axes,
    scales: Sequence[Axis],
    partition: Partition,
    regions: Sequence[tuple[Sequence[float], Mapping[str, Any]]],
) -> None:
    """Equal counts get equal tints. A region whose count is unknown stays white."""
    distance, nearest = ndimage.distance_transform_edt(partition.labels == 0, return_indices=True)
    labels = partition.labels[tuple(nearest)]
    x, y = ([scale.value(share) for share in np.linspace(0, 1, PIXELS)] for scale in scales)
    counts = [(region["solutions"], region["stable"]) for _, region in regions]
    known = sorted({pair for pair in counts if None not in pair})
    spots = partition.spots([centre for centre, _ in regions], ROOMY)
    for (centre, _), pair, spot in zip(regions, counts, spots, strict=True):
        if pair in known:
            inside = (labels == partition.label(centre)) & (distance < 3)
            tint = _TINTS[known.index(pair) % len(_TINTS)]
            axes.contourf(x, y, inside.T.astype(float), [0.5, 1.5], colors=[tint], zorder=0)
        text = "{} ({})".format(*("?" if count is None else count for count in pair))
        line = {"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 0}
        axes.annotate(
            text,
            (centre[0], centre[1]),
            spot,
            xycoords="axes fraction",
            ha="center",
            va="center",
            arrowprops=line if partition.label(spot) != partition.label(centre) else None,
        )
