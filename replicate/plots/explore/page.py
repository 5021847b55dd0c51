"""The page: a reduced model's answers at each stop of a slider, beside the stored diagram."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.resources import files
from math import ceil, floor, log10
from typing import Any

import numpy as np

from replicate.plots.explore.branches import StoredDiagram
from replicate.plots.explore.fields import FieldModes
from replicate.plots.solutions import drawn_fields, drawn_geometry
from replicate.plots.style import GREY
from replicate.problem.base import Problem
from replicate.problem.parameters import named_point
from replicate.problem.ranges import Axis, Interval, ranges, whole
from replicate.results import Prediction
from replicate.rounding import round_mu
from replicate.store import RunInfo
from replicate.store.lineage import EVERY_BRANCH
from replicate.store.values import plain

STOPS = 301
"""Of the slider: about one for each pixel that it has on a phone."""
AT_ONCE = 50
"""The full-order states of so many stops are held at a time."""
SCRIPTS = ("data.js", "maps.js", "plots.js", "page.js")
"""Each uses those before it."""


@dataclass(frozen=True)
class ShownModel:
    """A stored reduced model of a problem in one parameter."""

    run: RunInfo
    predict: Callable[[Sequence[float], bool], Sequence[Prediction]]
    """The roots at some values, with their states, and on request with their bounds."""
    proved: Sequence[Interval]
    """Where a stored proof covers some branch. Only there are bounds asked for."""


def explore_page(
    problem: Problem, model: ShownModel, diagram: StoredDiagram, interval: Interval
) -> str:
    """The text of the page, which refers to nothing outside itself."""
    from jinja2 import Environment, PackageLoader
    from plotly.offline import get_plotlyjs

    is_logarithmic = Axis(*interval).logarithmic and interval[0] > 0
    values = slider_values(interval, is_logarithmic)
    parameter = next(iter(ranges(whole(problem))))
    point = named_point(problem, values[0])
    fields = FieldModes(drawn_geometry(whole(problem), dict(point)))
    roots: dict[float, list[dict[str, Any]]] = {mu: [] for mu in values}
    count = 0
    for start in range(0, len(values), AT_ONCE):
        for root in _predictions(model, values[start : start + AT_ONCE]):
            fields.add(drawn_fields(whole(problem), root))
            roots[root.mu].append(_described(root, diagram) | {"row": count})
            count += 1
    data = {
        "parameter": "μ" if parameter == "mu" else parameter,
        "isLogarithmic": is_logarithmic,
        "outputs": diagram.outputs,
        "stops": [{"mu": mu, "roots": roots[mu], "traced": diagram.count(mu)} for mu in values],
        **diagram.described(),
        **fields.described(),
    }
    templates = Environment(loader=PackageLoader(__package__), autoescape=True)
    folder = files(__package__) / "templates"
    return templates.get_template("page.html").render(
        name=problem.name,
        held={name: value for name, value in point.items() if name != parameter},
        model=model.run,
        warnings=_warnings(model.run, diagram.run),
        data=plain(data),
        plotly=get_plotlyjs(),
        style=(folder / "page.css").read_text(encoding="utf-8"),
        scripts=[(folder / name).read_text(encoding="utf-8") for name in SCRIPTS],
    )


def slider_values(interval: Interval, is_logarithmic: bool) -> list[float]:
    """About even steps, each moved to the roundest number within half a step.

    So the page has the values that a reader is likely to type: every multiple of a power of ten
    that is longer than a step.
    """
    even = np.geomspace(*interval, STOPS) if is_logarithmic else np.linspace(*interval, STOPS)
    borders = [interval[0], *((even[:-1] + even[1:]) / 2).tolist(), interval[1]]
    rounded = map(_roundest, even.tolist(), borders[:-1], borders[1:])
    return sorted({round_mu(mu) for mu in (*interval, *rounded)})


def _roundest(value: float, low: float, high: float) -> float:
    """Of the numbers from `low` to `high` that have the fewest digits, the nearest to `value`."""
    coarsest = ceil(log10(max(abs(low), abs(high)))) + 1
    for exponent in range(coarsest, coarsest - sys.float_info.dig, -1):
        unit = 10.0**exponent
        beside = round_mu(floor(value / unit) * unit), round_mu(ceil(value / unit) * unit)
        within = [number for number in beside if low <= number <= high]
        if within:
            return min(within, key=lambda number: abs(number - value)) + 0.0
    return value


def _predictions(model: ShownModel, values: Sequence[float]) -> list[Prediction]:
    proved = [mu for mu in values if any(low <= mu <= high for low, high in model.proved)]
    others = [mu for mu in values if mu not in proved]
    roots: list[Prediction] = []
    if proved:
        roots += model.predict(proved, True)
    if others:
        roots += model.predict(others, False)
    return roots


def _warnings(model: RunInfo, diagram: RunInfo) -> list[str]:
    """Whoever is sent the page has not seen what the commands said."""
    texts = [*model.summary.get("warnings", ()), *diagram.summary.get("warnings", ())]
    if model.method not in EVERY_BRANCH:
        texts.append("This model was trained on one branch, and may lack the others.")
    elif model.summary["stop"] != "converged":
        texts.append(f"This model did not reach its tolerance ({model.summary['stop']}).")
    return list(dict.fromkeys(texts))


def _described(root: Prediction, diagram: StoredDiagram) -> dict[str, Any]:
    line, stability = diagram.place(root)
    output_bounds = (root.output_bounds or {}) if root.certified else {}
    return {
        "name": root.branch,
        "branch": line.branch if line else None,
        "colour": line.colour if line else GREY,
        "stability": stability,
        "outputs": [root.outputs.get(name) for name in diagram.outputs],
        "bound": root.bound if root.certified else None,
        "outputBounds": [output_bounds.get(name) for name in diagram.outputs],
        "isExtrapolated": root.extrapolated,
    }
