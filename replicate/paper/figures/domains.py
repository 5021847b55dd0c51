"""Figures 3 and 10: the meshes that the experiments use, with their boundaries."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from replicate.plots.rows import Rows, grouped
from replicate.plots.style import GREEN, PURPLE, WIDTH, legend_above

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from replicate.mesh.triangles import Mesh
    from replicate.paper.experiments import Results

_BOUNDARIES = {
    "inlet": (r"inlet $\Gamma_\mathrm{in}$", PURPLE, (0, (2, 1))),
    "wall": (r"wall $\Gamma_\mathrm{w}$", GREEN, "-"),
    "outlet": (r"outlet $\Gamma_\mathrm{out}$", "black", ":"),
}


def domain_rows(problem: str, results: Results) -> Rows:
    """The straight sides of the boundary, each with the sizes of the mesh."""
    mesh = _mesh(problem, results)
    sizes = {"triangles": len(mesh.triangles), "unknowns": mesh.unknowns}
    rows: Rows = []
    for name in _BOUNDARIES:
        ends = mesh.points[mesh.boundaries[name]]
        directions = np.sign(ends[:, 1] - ends[:, 0])
        # Edges of one side have the same direction and the same offset across it.
        lines = np.column_stack([directions, ends[:, 0] * (directions == 0)])
        for line in np.unique(lines, axis=0):
            side = ends[(lines == line).all(axis=1)].reshape(-1, 2)
            x0, y0 = side.min(axis=0).tolist()
            x1, y1 = side.max(axis=0).tolist()
            rows.append({"boundary": name, "x0": x0, "y0": y0, "x1": x1, "y1": y1} | sizes)
    return rows


def plot_domain(problem: str, figure: Figure, rows: Rows, results: Results) -> None:
    figure.set_size_inches(WIDTH, 2.15)
    axes = figure.subplots()
    mesh = _mesh(problem, results)
    axes.triplot(*mesh.points.T, mesh.triangles, color="#999999", linewidth=0.2, rasterized=True)
    for name, sides in grouped(rows, "boundary").items():
        label, colour, dashes = _BOUNDARIES[name]
        for side in sides:
            x = (side["x0"], side["x1"])
            y = (side["y0"], side["y1"])
            axes.plot(x, y, color=colour, linestyle=dashes, linewidth=1.8, label=label)
    ends = [(row[f"x{k}"], row[f"y{k}"]) for row in rows if row["boundary"] != "wall" for k in "01"]
    steps = [(row["x0"], row["y0"]) for row in rows if row["y0"] == row["y1"] and row["x0"] > 0]
    for x, y in [*ends, *steps]:
        above = y > mesh.points[mesh.points[:, 0] == x, 1].mean()
        axes.text(x, y + (0.8 if above else -0.9), f"({x:g}, {y:g})", ha="center", va="center")
    axes.text(
        25, -2.2, "{triangles:,} triangles, {unknowns:,} unknowns".format(**rows[0]), ha="center"
    )
    axes.set(aspect="equal", xlim=(-2.5, 52.5), ylim=(-2.8, 9.2))
    axes.set_axis_off()
    legend_above(figure)


def _mesh(problem: str, results: Results) -> Mesh:
    return {"coanda": results.experiments.coanda, "step": results.experiments.step}[problem].mesh
