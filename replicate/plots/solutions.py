"""The fields of coexisting solutions, side by side on shared scales."""

from __future__ import annotations

from collections.abc import Sequence
from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from replicate.arrays import Variables, Vector
from replicate.catalogue.flow import Flow
from replicate.catalogue.width import VariableWidth
from replicate.errors import InputError
from replicate.linalg.inner_product import norm_in
from replicate.plots.choice import Choice, chosen
from replicate.plots.deformed import Deformed, deformed
from replicate.plots.files import checked_format, write
from replicate.plots.modes import Disturbance
from replicate.plots.style import BLUE, WIDTH, label, limits, render
from replicate.plots.views import Curves, Maps, outer_views, views
from replicate.problem.base import Problem, is_replaced
from replicate.problem.ranges import ranges, whole
from replicate.results import Prediction, Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

Found = Sequence[Solution | Prediction]
View = Curves | Maps | Deformed

SLENDEREST = 12
"""A domain whose sides are in a larger ratio is not drawn to scale."""
PANEL = 6.0
"""Square inches: a panel may have this much, and more columns are taken while it keeps half."""
BAR = 0.16
"""Inches: about the width of a colour bar."""
FEW = 24
"""Up to so many values of a curve are marked one by one."""
MODE_STEP = 1e-5
"""Of the difference that gives a mode's fields, relative to the solution."""


def draw_solutions(
    problem: Problem,
    found: Found,
    path: Path,
    fields: Choice | None = None,
    deform: str | None = None,
) -> None:
    """Write the picture of some solutions at one mu, in the format that the path's suffix names."""
    write(path, solutions_picture(problem, found, path.suffix.removeprefix("."), fields, deform))


def solutions_picture(
    problem: Problem,
    found: Found,
    format: str = "png",
    fields: Choice | None = None,
    deform: str | None = None,
) -> bytes:
    """The content of that file."""
    return render(
        lambda figure: plot_solutions(figure, problem, found, fields, deform),
        checked_format(format),
    )


def plot_solutions(
    figure: Figure,
    problem: Problem,
    found: Found,
    fields: Choice | None = None,
    deform: str | None = None,
) -> None:
    """A block for each field, with a panel for each solution."""
    problem = whole(problem)
    if not found:
        raise InputError(f"There is no solution of {problem.name} to draw.")
    point = found[0].parameters or {next(iter(ranges(problem))): found[0].mu}
    shown = _views(problem, drawn_geometry(problem, dict(point)), found, fields, deform)
    if not shown:
        raise InputError(f"`fields` of {problem.name} returns no numbers to draw.")
    layouts = [_layout(view, len(found)) for view in shown]
    across = min(len(shown), _columns(len(shown), _ratio(shown[0]))) if len(found) == 1 else 1
    if across > 1:
        layouts = [_layout(view, 1, WIDTH / across) for view in shown]
    widths, heights = np.array([size for _, size in layouts]).T
    rows = [heights[k : k + across].max() for k in range(0, len(shown), across)]
    figure.set_size_inches(widths.max() * across, sum(rows) + 0.3)
    engine = figure.get_layout_engine()
    if engine:
        engine.set(w_pad=0.08)  # type: ignore[call-arg]
    blocks = figure.subfigures(len(rows), across, squeeze=False, height_ratios=rows)
    for block, view, (columns, _) in zip(blocks.flat, shown, layouts, strict=False):
        panels = _panels(block, [_title(problem, one) for one in found], columns, view)
        if isinstance(view, Curves):
            _plot_curves(panels, view)
        else:
            _plot_maps(block, panels, view, isinstance(problem, Flow) and fields is None)
    words = [problem.name, *(f"{_symbol(name)} = {x:.10g}" for name, x in point.items())]
    words += {f"cut at {view.plane}": 0 for view in shown if isinstance(view, Maps) and view.plane}
    if any(isinstance(view, Deformed) for view in shown):
        words.append(f"deformed by {deform}")
    if isinstance(found[0], Prediction):
        words.append("reduced model" + " (extrapolated)" * found[0].extrapolated)
    figure.suptitle(label(", ".join(words), figure.get_figwidth()), size=10, parse_math=False)


def drawn_geometry(problem: Problem, point: dict[str, float]) -> Variables:
    """The geometry at a point of the parameters, which may stretch it."""
    if isinstance(problem, VariableWidth):
        width = point.get("width", problem.parameter_defaults["width"])
        return problem.stretched(width).variables()
    return problem.geometry()


def drawn_fields(
    problem: Problem, solution: Solution | Prediction, choice: Choice | None = None
) -> Variables:
    """The fields that a picture of a solution shows. Of a flow, by default, only the velocity."""
    u = solution.u
    if u is None:
        raise InputError("A prediction has fields only if it was made with `states=True`.")
    if choice is None and isinstance(problem, Flow):
        choice = "velocity"
    fields = _fields(problem, u)
    if isinstance(solution, Disturbance):
        fields = _change_of_fields(problem, solution)
    if choice is not None:
        return chosen(fields, choice)
    return {name: field for name, field in fields.items() if np.ndim(field[1])} or fields


def _fields(problem: Problem, u: Vector) -> Variables:
    if is_replaced(problem, "fields"):
        return problem.fields(u)
    return {name: (("node",), u[block]) for name, block in problem.blocks.items()}


def _change_of_fields(problem: Problem, mode: Disturbance) -> Variables:
    """By a central difference, in which the boundary values cancel."""
    step = MODE_STEP * (norm_in(problem.product, mode.u) or 1.0)
    ahead, behind = (_fields(problem, mode.u + h * mode.change) for h in (step, -step))
    return {
        name: (dims, (values - behind[name][1]) / (2 * step))
        for name, (dims, values) in ahead.items()
        if np.asarray(values).dtype.kind == "f"
    }


def _views(
    problem: Problem, geometry: Variables, found: Found, choice: Choice | None, deform: str | None
) -> Sequence[View]:
    fields = [drawn_fields(problem, one, choice) for one in found]
    if deform is None:
        return views(geometry, fields)
    if not isinstance(deform, str):
        raise InputError(f"`deform` must be the name of a field, not {deform!r}.")
    moving = [drawn_fields(problem, one, deform) for one in found]
    return deformed(*outer_views(geometry, fields, moving))


def _symbol(name: str) -> str:
    return "μ" if name == "mu" else name


def _title(problem: Problem, solution: Solution | Prediction) -> str:
    """With each unknown number, since that has no panel beside the fields."""
    if isinstance(solution, Disturbance):
        return solution.title
    words = [solution.branch]
    if isinstance(solution, Solution) and solution.unstable is not None:
        words.append("unstable" if solution.unstable else "stable")
    if solution.u is not None:
        fields = problem.fields(solution.u).items()
        words += [f"{name} = {x:.4g}" for name, (axes, x) in fields if not axes and np.isreal(x)]
    return ", ".join(words)


def _ratio(view: View) -> float:
    """A panel's width over its height."""
    if isinstance(view, Curves):
        return 1.4
    width, height = view.extent if isinstance(view, Deformed) else np.ptp(view.points, axis=0)
    return float(np.clip(width / height, 1 / SLENDEREST, SLENDEREST)) if width * height else 1.0


def _columns(count: int, ratio: float) -> int:
    """As many as leave the panels large enough, or make the block a little wider than tall."""
    roomy = int(WIDTH / np.sqrt(PANEL / 2 * ratio))
    most = min(max(roomy, round(np.sqrt(1.3 * count / ratio)), 1), count)
    return ceil(count / ceil(count / most))


def _layout(view: View, count: int, room: float = WIDTH) -> tuple[int, tuple[float, float]]:
    """The number of columns of a block, and its size in inches with the room for its labels."""
    ratio = _ratio(view)
    columns = _columns(count, ratio)
    margins = (0.55 if isinstance(view, Curves) else 1.25) + 0.2 * columns
    width = min((room - margins) / columns, np.sqrt(PANEL * ratio))
    height = ceil(count / columns) * (width / ratio + 0.3) + 0.42
    return columns, (max(columns * width + margins, min(room, 3.4)), height)


def _panels(block: SubFigure, titles: list[str], columns: int, view: View) -> list[Axes]:
    """Only the outer ones have labelled axes."""
    widths = [1.0] * columns
    if not isinstance(view, Curves):
        widths.append(columns * BAR * block.dpi / block.bbox.width)
    grid = block.add_gridspec(ceil(len(titles) / columns), len(widths), width_ratios=widths)
    panels = []
    names = (view.axis, view.name) if isinstance(view, Curves) else view.axes
    room = block.bbox.width / block.dpi / (columns + 0.7)
    for k, title in enumerate(titles):
        axes = block.add_subplot(grid[divmod(k, columns)])
        panels.append(axes)
        axes.set_title(label(title, room), size=9, pad=4, parse_math=False)
        is_lowest = k + columns >= len(titles)
        is_first = k % columns == 0
        axes.tick_params(labelbottom=is_lowest, labelleft=is_first, labelsize=8, length=2)
        axes.locator_params(nbins=4, steps=[1, 2, 5, 10])
        axes.set_xlabel(label(names[0], room) * is_lowest, parse_math=False, labelpad=1)
        axes.set_ylabel(label(names[1], 1.2) * is_first, parse_math=False, labelpad=2)
        axes.xaxis.offsetText.set_visible(is_lowest)
        axes.yaxis.offsetText.set_visible(is_first)
    return panels


def _plot_curves(panels: list[Axes], curves: Curves) -> None:
    low, high = limits(curves.values)
    look: dict[str, Any] = {"marker": "o", "ms": 4} if len(curves.x) <= FEW else {}
    for axes, values in zip(panels, curves.values, strict=True):
        axes.plot(curves.x, values, color=BLUE, **look)
        axes.set_ylim(low - 0.07 * (high - low), high + 0.07 * (high - low))
        if curves.axis == "index":
            axes.locator_params("x", integer=True, min_n_ticks=1)
            if look:  # Separate unknowns, with nothing between them.
                axes.lines[0].set_linestyle("none")
                axes.set_xlim(-0.5, len(values) - 0.5)


def _plot_maps(block: SubFigure, panels: list[Axes], view: Maps | Deformed, is_flow: bool) -> None:
    from matplotlib.transforms import Bbox

    from replicate.plots.maps import Painter
    from replicate.plots.shapes import ShapePainter

    painter = Painter(view) if isinstance(view, Maps) else ShapePainter(view)
    maps = view if isinstance(view, Maps) else view.maps
    ratio = _ratio(view)
    for index, axes in enumerate(panels):
        axes.set_box_aspect(1 / ratio)
        painter.draw(axes, index)
        axes.locator_params("y" if ratio > 1 else "x", nbins=2 if abs(np.log2(ratio)) > 1 else 4)
    name = "speed" if is_flow else f"|{maps.name}|" if maps.is_vector else maps.name
    grid = panels[0].get_gridspec()
    assert grid
    side = block.add_subplot(grid[:, -1])

    def beside_the_panels(*_: object) -> Bbox:
        box = side.get_position(True)
        top = panels[0].get_position()
        bottom = panels[-1].get_position()
        return Bbox.from_extents(box.x0, bottom.y0, box.x1, top.y1)

    side.set_axes_locator(beside_the_panels)
    bar = block.colorbar(painter.scale, side)
    bar.set_label(label(name, block.bbox.height / block.dpi), parse_math=False)
    bar.ax.tick_params(labelsize=8, length=2)
    extent = painter.extent if isinstance(painter, Painter) else painter.view.extent
    if not np.isclose(extent[0], ratio * extent[1], atol=0):
        panels[-1].set_xlabel(f"{maps.axes[0]} (not to scale)", parse_math=False)
