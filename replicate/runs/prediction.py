"""Choosing a stored model, and getting every branch from it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from replicate.branches.full import workspace
from replicate.problem.base import Problem
from replicate.problem.parameters import Slice
from replicate.rom.branches import ReducedBranch, guesses_at, roots_near
from replicate.rom.galerkin import ReducedSystem
from replicate.rom.reduced import reduced_system
from replicate.runs.defaults import METHODS
from replicate.runs.models import StoredModel, coefficients
from replicate.runs.translate import Numbered
from replicate.store import RootRecord, RunInfo, Store
from replicate.store.locations import readable_stores

EVERY_BRANCH = METHODS[:2]
"""The methods that train on more than one branch."""


def best_run(
    path: Path, problem: Problem, method: str | None, values: Sequence[float]
) -> tuple[Store, RunInfo] | None:
    """Prefer the user's store, a model that covers the values, and a better, newer, larger one."""
    at = dict(problem.at) if isinstance(problem, Slice) else None

    def merit(run: RunInfo) -> tuple[float, ...]:
        (low, high), settings = run.settings["interval"], run.settings
        covers = all(low <= value <= high for value in values)
        finished = run.summary["stop"] == "converged" and run.method in EVERY_BRANCH
        effort = settings["search"]["effort"] if "search" in settings else 0.0
        return (
            covers,
            finished,
            effort,
            -METHODS.index(run.method),
            settings["revision"],
            run.summary["n"],
        )

    for store in readable_stores(path):
        runs = store.runs(problem.name, method, "reduce", problem.definition, finished=True)
        runs = [run for run in runs if run.method in METHODS and run.settings.get("at") == at]
        if best := max(reversed(runs), key=merit, default=None):
            return store, best
    return None


class Predictor:
    """The roots of a stored model. One that was built on a search knows where to start."""

    def __init__(self, store: Store, run: RunInfo, problem: Problem) -> None:
        if "scale" in run.summary:  # Measuring it again would take full-order solves.
            workspace(problem).scale = run.summary["scale"]
        self.model, self.run = StoredModel(store, run, problem), run

    def roots(self, values: Sequence[float]) -> Numbered:
        """Where a branch has no reduced root, its projection stands in, marked as failed."""
        low, high = self.run.settings["interval"]
        guided = [mu for mu in values if low <= mu <= high] if self._branches else []
        others = sorted({*values} - {*guided})
        roots = [*self.model.roots(others)] if others else []
        for mu in guided:
            guesses = guesses_at(self._system, self._branches, mu)
            roots += roots_near(self._system, mu, guesses, self.model.newton).items()
        return roots

    @cached_property
    def _system(self) -> ReducedSystem:
        return reduced_system(self.model.problem, self.model.model(self.model.size))

    @cached_property
    def _branches(self) -> dict[int, ReducedBranch]:
        points: dict[str, list[RootRecord]] = defaultdict(list)
        for record in self.model.store.roots(run=self.run, iteration=0, arrays=True):
            points[record.branch].append(record)
        return {
            number: ReducedBranch(
                [point.mu for point in points[name]],
                np.array([coefficients(point.coefficients) for point in points[name]]),
            )
            for number, name in enumerate(self.run.summary.get("branches", ()))
        }
