"""The range of an output on branches of periodic orbits, for a bifurcation diagram."""

from __future__ import annotations

from itertools import pairwise, product
from typing import TYPE_CHECKING

import numpy as np

from replicate.plots.rows import Rows, columns, drawable, grouped

if TYPE_CHECKING:
    from collections.abc import Mapping

    from matplotlib.axes import Axes

    from replicate.store import RunInfo, Store

SHADE = 0.13


def orbit_rows(store: Store, run: RunInfo, output: str) -> Rows:
    """Two curves for each branch, which share its `group`: the output's least and greatest."""
    along = run.settings.get("along", "mu")
    rows = []
    for name in run.summary["names"]:
        orbits = store.orbits(run=run, branch=name)
        for end, orbit in product(("minimum", "maximum"), orbits):
            row = {
                "branch": f"{name} {end}",
                "group": name,
                "mu": orbit.parameters.get(along, orbit.mu),
                "output": drawable(getattr(orbit, end)).get(output),
                "unstable": orbit.unstable,
                "special": orbit.kind,
            }
            rows.append(row)
    return rows


def shade_orbits(axes: Axes, rows: Rows, colours: Mapping[str, str]) -> None:
    """Fill between the two curves. Where orbits coexist, the shade is deeper."""
    for name, both in grouped((row for row in rows if "group" in row), "group").items():
        lows, highs = grouped(both, "branch").values()
        values, least = columns(lows, "mu", "output")
        (greatest,) = columns(highs, "output")
        turns = 1 + np.flatnonzero(np.diff(np.diff(values) > 0))
        colour = colours[f"{name} minimum"]
        for first, last in pairwise([0, *turns, len(values) - 1]):
            part = slice(first, last + 1)
            axes.fill_between(
                values[part], least[part], greatest[part], color=colour, alpha=SHADE, linewidth=0
            )
    if any("group" in row for row in rows):
        axes.plot([], [], "k", alpha=SHADE, linewidth=7, label="range of an orbit")
