"""Scales and limits that show where a diagram's structure is."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from replicate.arrays import Vector
from replicate.plots.rows import Rows, columns, grouped
from replicate.plots.style import limits
from replicate.problem.ranges import Axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SQUEEZED = 0.02
"""What takes less than this share of a linear axis cannot be made out."""
ZERO = 1e-9
"""A special point within this share of the range from zero is at zero."""
TAILS = 0.02
"""The outputs that matter are those of all but this share of the branches' extent in mu."""
WIDEST = 4.0
"""If all outputs span more than so many times those, the axis is cut off."""
FEW_DECADES = 100
"""A logarithmic axis whose ends are in a smaller ratio has too few powers of ten to label."""


def scale_axes(axes: Axes, rows: Rows) -> None:
    """A branch that runs off to infinity must not flatten the rest, nor decades hide a loop."""
    values, outputs = columns(rows, "mu", "output")
    is_special = np.array([bool(row["special"]) for row in rows])
    axis = Axis(values.min(), values.max())
    distances = np.abs(values[is_special]) / (axis.high - axis.low)
    distances = distances[distances > ZERO]
    if axis.low > 0 and axis.logarithmic:
        axes.set_xscale("log")
        if axis.high < FEW_DECADES * axis.low:
            _label_plainly(axes)
    elif axis.low <= 0 <= axis.high and distances.min(initial=1.0) < SQUEEZED / 4:
        linear_part = 10 ** np.floor(np.log10(distances.min() * (axis.high - axis.low)))
        axes.set_xscale("symlog", linthresh=linear_part)
        axes.set_xlim(axis.low, axis.high)

    if not np.isfinite(outputs).any():
        return
    low, high = limits(outputs)
    if low < np.nanmin(outputs):  # A constant, whose round-off is no shape.
        axes.set_ylim(low, high)
        return
    first, middle, last = _quantiles(axes, rows, np.array([TAILS, 0.5, 1 - TAILS]))
    first = np.nanmin([first, *outputs[is_special]])
    last = np.nanmax([last, *outputs[is_special]])
    if low > ZERO * middle > 0 and middle < SQUEEZED * last:
        axes.set_yscale("log")
    elif 0 < WIDEST * (last - first) < high - low:
        margin = (last - first) / 4
        axes.set_ylim(max(first - margin, low - margin / 5), min(last + margin, high + margin / 5))


def _label_plainly(axes: Axes) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    axes.xaxis.set_major_formatter(ScalarFormatter(useMathText=True))
    axes.xaxis.set_minor_formatter(NullFormatter())


def _quantiles(axes: Axes, rows: Rows, shares: Vector) -> Vector:
    """Of the outputs, where each step of a branch counts by its width in the picture."""
    to_picture = axes.xaxis.get_transform().transform
    steps = [
        ((a["output"] + b["output"]) / 2, np.ptp(to_picture(np.array([a["mu"], b["mu"]]))))
        for points in grouped(rows, "branch").values()
        for a, b in pairwise(points)
        if a["output"] is not None and b["output"] is not None
    ]
    if not steps:
        return np.zeros(len(shares))
    outputs, widths = np.transpose(sorted(steps))
    return np.asarray(np.interp(shares * widths.sum(), np.cumsum(widths), outputs))
