"""The report's bifurcation diagram, in which each point carries a small picture of its flow."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.ticker import MaxNLocator
from PIL import Image

from replicate.arrays import Variables
from replicate.paper.figures.flows import COLOUR_MAP, STREAMLINES, Raster
from replicate.plots.style import BRANCHES
from replicate.runs.records.convert import solutions

if TYPE_CHECKING:
    from replicate.paper.experiments import Results

SHADES = colormaps[COLOUR_MAP](np.linspace(0, 1, 24), bytes=True)[:, :3]
"""Few enough colours for a flow to take a few kilobytes."""


def explorer(results: Results) -> dict[str, Any]:
    """The sweep's solutions, branch by branch, with the axes and colours to draw them in."""
    raster = Raster(results.experiments.coanda)
    solves = solutions(results.store, results["sweep"], arrays=True)
    solves.sort(key=lambda solve: (solve.branch, solve.mu))
    return {
        "points": [(solve, _picture(raster, solve.fields)) for solve in solves],
        "mu": _ticks([solve.mu for solve in solves]),
        "vy": _ticks([solve.outputs["vy"] for solve in solves]),
        "colours": BRANCHES,
        "shades": [to_hex(tuple(shade / 255)) for shade in SHADES],
        "peak": raster.flow.peak,
    }


def _ticks(values: list[float]) -> list[float]:
    """Round numbers that span the values."""
    ticks = MaxNLocator(8, steps=[1, 2, 2.5, 5, 10]).tick_values(min(values), max(values))
    return [round(float(tick), 10) for tick in ticks]


def _picture(raster: Raster, fields: Variables | None) -> bytes:
    """A PNG of the speed, white along streamlines and outside the channel."""
    speed, stream = raster.sample(fields)
    shade = np.minimum(speed / raster.flow.peak * len(SHADES), len(SHADES) - 1)
    band = np.digitize(stream, STREAMLINES)
    white = raster.outside.copy()
    white[1:] |= band[1:] != band[:-1]
    white[:, 1:] |= band[:, 1:] != band[:, :-1]
    image = Image.fromarray(np.where(white, len(SHADES), shade).astype(np.uint8)[::-1])
    image.putpalette(SHADES.tobytes() + b"\xff\xff\xff")
    content = io.BytesIO()
    image.save(content, "png")
    return content.getvalue()
