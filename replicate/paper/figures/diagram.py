"""Figure 4: the channel's diagram beside its three flows."""

from __future__ import annotations

from typing import TYPE_CHECKING

from replicate.paper.figures.flows import FieldKey, Raster
from replicate.plots.diagram import diagram_rows, plot_diagram
from replicate.plots.rows import Rows
from replicate.plots.style import BRANCHES, WIDTH, legend_above

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from replicate.paper.experiments import Results

_FLOWS_AT = 0.5


def pitchfork_rows(results: Results) -> Rows:
    return diagram_rows(results.store, results["diagram"])


def pitchfork_fields(results: Results) -> list[FieldKey]:
    """The flows that coexist at the lowest viscosity, from the top of the diagram down."""
    solves = [s for s in results.store.solves(run=results["sweep"], mu=_FLOWS_AT) if s.branch]
    solves.sort(key=lambda solve: -solve.outputs["vy"])
    return [(results["sweep"].id, solve.mu, solve.branch) for solve in solves]


def plot_pitchfork(figure: Figure, rows: Rows, results: Results) -> None:
    figure.set_size_inches(WIDTH, 3.0)
    keys = pitchfork_fields(results)
    raster = Raster(results.experiments.coanda)
    grid = figure.add_gridspec(len(keys), 3, width_ratios=(2, 3, 0.07))
    axes = figure.add_subplot(grid[:, 0])
    plot_diagram(axes, rows)
    axes.set_ylabel("$v_y$ at (14, 3.75)")
    for row in rows:
        if row["special"]:
            at = row["mu"], row["output"]
            axes.annotate(rf"$\mu^* = {at[0]:.4f}$", at, (6, 6), textcoords="offset points")
    for k, key in enumerate(keys):
        panel = figure.add_subplot(grid[k, 1])
        image = raster.show(panel, results, key)
        panel.set_title(
            rf"{key[2]}, $\mu = {key[1]:g}$", color=BRANCHES.get(key[2], "black"), pad=3
        )
    figure.colorbar(image, figure.add_subplot(grid[:, 2]), label="speed")
    legend_above(figure)
