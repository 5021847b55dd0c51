"""A stored diagram as the page draws it, and where a reduced model's roots lie on it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.errors import NotStoredError
from replicate.plots.diagram import UNKNOWN, diagram_rows, polylines
from replicate.plots.style import limits
from replicate.problem.base import Problem
from replicate.problem.parameters import Slice
from replicate.problem.ranges import Interval
from replicate.results import Prediction
from replicate.runs.engine.runner import REVISION
from replicate.runs.records.relabelling import under_other_outputs

if TYPE_CHECKING:
    from replicate.store import RunInfo, Store

NEAR = 0.05
"""A root lies on a branch if each output is within this share of its range in the diagram. That
allows for the straight lines between the computed points, which cut the corner of a fold."""
ROUND_OFF = 1e-6
"""An output that varies by less than this share of the largest output tells no branches apart."""


@dataclass(frozen=True)
class Line:
    """A stretch of a branch with one stability. `outputs` has a row for each value of `mu`."""

    branch: str
    stability: str
    colour: str
    mu: Vector
    outputs: Matrix

    def at(self, mu: float) -> Vector | None:
        """The outputs at mu, if the line gets there."""
        if not self.mu.min() <= mu <= self.mu.max():
            return None
        order = np.argsort(self.mu)
        return np.array([np.interp(mu, self.mu[order], y[order]) for y in self.outputs.T])


class StoredDiagram:
    """The `lines` of a `diagram` run, with all its `outputs`."""

    def __init__(self, store: Store, run: RunInfo) -> None:
        self.run = run
        self.outputs: list[str] = list(run.summary["outputs"])
        self._special = store.bifurcations(run=run)
        self.lines = []
        for polyline in polylines(diagram_rows(store, run, all_outputs=True)):
            mu = np.array([row["mu"] for row in polyline.rows])
            table = [[row["outputs"].get(name) for name in self.outputs] for row in polyline.rows]
            outputs = np.array(table, dtype=float)
            self.lines.append(
                Line(polyline.branch, polyline.stability, polyline.colour, mu, outputs)
            )
        if not self.lines:
            raise NotStoredError(f"Found no solution of {run.problem} to draw. Try another range.")
        everything = np.nan_to_num(np.concatenate([line.outputs for line in self.lines]))
        floor = ROUND_OFF * np.abs(everything).max(initial=0.0) or 1.0
        self._ranges = np.maximum(np.ptp(everything, axis=0), floor)

    def count(self, mu: float) -> int:
        """How many branches there are at mu."""
        return len({line.branch for line in self.lines if line.at(mu) is not None})

    def place(self, root: Prediction) -> tuple[Line | None, str]:
        """The line that a root lies on, if any, and its stability.

        The outputs decide, since a model may number its branches otherwise than the diagram.
        """
        outputs = np.array([root.outputs.get(name) for name in self.outputs], dtype=float)
        near = []
        for line in self.lines:
            on_line = line.at(root.mu)
            if on_line is not None:
                distance = np.nan_to_num(np.abs(on_line - outputs) / self._ranges).max(initial=0.0)
                if distance <= NEAR:
                    near.append((distance, line))
        if not near:
            return None, UNKNOWN
        near = [item for item in near if item[1].branch == root.branch] or near
        _, nearest = min(near, key=lambda item: item[0])
        is_clear = all(line.stability == nearest.stability for _, line in near)
        return nearest, nearest.stability if is_clear else UNKNOWN

    def described(self) -> dict[str, Any]:
        """The `lines`, the `special` points and the `ranges` of the outputs, for the page."""
        special = [
            {"kind": p.kind, "mu": p.mu, "outputs": [p.outputs.get(name) for name in self.outputs]}
            for p in self._special
        ]
        outputs = np.concatenate([line.outputs for line in self.lines])
        ranges = [limits(values) for values in outputs.T]
        return {"lines": [vars(line) for line in self.lines], "special": special, "ranges": ranges}


def find_diagram(
    stores: Iterable[Store], problem: Problem, interval: Interval
) -> StoredDiagram | None:
    """A finished diagram that covers the interval: the hardest searched of the first store."""
    for store in stores:
        runs = store.runs(problem.name, None, "diagram", problem.definition, finished=True)
        current = [run for run in runs if store.shipped or run.settings["revision"] == REVISION]
        best = _best_covering(current, problem, interval)
        if best:
            return StoredDiagram(store, best)
    return None


def searched_before(
    stores: Iterable[Store], problem: Problem, interval: Interval
) -> tuple[Interval, float] | None:
    """The interval and the effort of the diagram that would have served under other outputs."""
    runs = [r for store in stores for r in store.runs(problem.name, None, "diagram", finished=True)]
    best = _best_covering(under_other_outputs(runs, problem), problem, interval)
    if best is None or "search" not in best.settings:
        return None
    low, high = best.settings["search"]["interval"]
    return (low, high), best.settings["search"]["effort"]


def _best_covering(runs: Iterable[RunInfo], problem: Problem, interval: Interval) -> RunInfo | None:
    at = dict(problem.at) if isinstance(problem, Slice) else {}

    def search_of(run: RunInfo) -> Any:
        return run.settings.get("search") or run.settings["survey"]

    def serves(run: RunInfo) -> bool:
        low, high = search_of(run)["interval"]
        covers: bool = low <= interval[0] and interval[1] <= high
        has_stability: bool = run.settings.get("stability", True)
        return covers and has_stability and run.settings.get("at", {}) == at

    def preference(run: RunInfo) -> tuple[float, int]:
        return search_of(run).get("effort", 0.0), run.id

    return max(filter(serves, runs), key=preference, default=None)
