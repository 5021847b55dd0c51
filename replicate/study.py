"""The way in from Python: one problem, one store, and the four things to ask of them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from math import inf
from numbers import Real
from pathlib import Path

import numpy as np

from replicate.arrays import Vector
from replicate.catalogue.loading import load_problem
from replicate.errors import InputError, NotStoredError
from replicate.problem.base import Problem
from replicate.problem.validation import (
    checked_count,
    checked_interval,
    checked_mu,
    require_inner_product,
    validate,
)
from replicate.runs.assessment import Errors, certified
from replicate.runs.cluster import Cluster
from replicate.runs.defaults import METHODS, Sizes, default_reduction
from replicate.runs.diagrams import Diagram
from replicate.runs.full_order import Solutions, Survey, Sweep, solutions
from replicate.runs.lab import Lab, Plan, Reporter
from replicate.runs.models import StoredModel
from replicate.runs.reduction import Greedy, require_lipschitz
from replicate.store import BifurcationRecord, RunInfo, Store, default_path
from replicate.store.locations import readable_stores

Interval = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Solution:
    """A full-order solution. `problem.fields(u)` gives its nodal values."""

    mu: float
    branch: str
    residual: float
    outputs: Mapping[str, float]
    u: Vector = field(repr=False)


@dataclass(frozen=True, eq=False)
class Prediction:
    """A root of a reduced model. `certified` is None unless a certificate was asked for."""

    mu: float
    branch: str
    outputs: Mapping[str, float]
    extrapolated: bool
    certified: bool | None = None
    bound: float | None = None
    reason: str = ""
    u: Vector | None = field(default=None, repr=False)


class Study:
    """Computes what the store lacks, and reads the rest from it.

    `problem` is a `Problem`, or a name for `load_problem`. `interval` stands in for its range of
    mu. More than one worker needs a script's usual `if __name__ == "__main__":` guard.
    """

    def __init__(
        self,
        problem: Problem | str,
        store: str | os.PathLike[str] | None = None,
        *,
        interval: Interval | None = None,
        workers: int | None = 1,
        scheduler: str | None = None,
        reporter: Reporter | None = None,
    ) -> None:
        self.problem = load_problem(problem) if isinstance(problem, str) else problem
        self._has_inner_product = type(self.problem).__module__.startswith("replicate.catalogue.")
        if not type(self.problem).__module__.startswith("replicate."):
            validate(self.problem)
        self.interval = checked_interval(
            self.problem.parameter_range if interval is None else interval
        )
        self.path = Path(store) if store else default_path()
        self._cluster, self._reporter = Cluster(workers, scheduler), reporter or Reporter()

    @property
    def store(self) -> Store:
        """The store, for reading."""
        return Store(self.path)

    def solve(self, mu: float) -> list[Solution]:
        """Every solution that deflated continuation finds at mu; there may be none."""
        mu = checked_mu(mu)
        run = self._ensure(Solutions(survey=Survey.reaching(self.interval, mu), mu=mu))
        return [
            Solution(mu, s.branch, s.residual or 0.0, s.outputs, self.problem.state(s.fields or {}))
            for s in solutions(self.store, run, arrays=True)
        ]

    def diagram(self, picture: str | os.PathLike[str] | None = None) -> list[BifurcationRecord]:
        """Trace every branch, and return the special points. `picture` is a file to draw to."""
        if picture and not isinstance(picture, str | os.PathLike):
            raise InputError(f"`picture` must be a file name such as 'a.png', not {picture!r}.")
        run = self._ensure(Diagram(survey=Survey(interval=self.interval)))
        if run.summary["reach"] is None:
            raise NotStoredError(
                f"Found no solution of {self.problem.name} in {self.interval}. "
                "Try another range, or give the problem a better `guess`."
            )
        self._reporter.note(
            f"Stability rests on the eigenvalues within {run.summary['reach']:.3g} of zero."
        )
        if picture:
            from replicate.plots.diagram import draw_diagram

            draw_diagram(self.store, run, Path(picture))
        return sorted(self.store.bifurcations(run=run), key=lambda point: point.mu)

    def reduce(
        self,
        method: str = "deflated",
        *,
        size: int | None = None,
        tolerance: float | None = None,
        training: int | None = None,
        errors: bool = False,
    ) -> RunInfo:
        """Build a reduced model, with the paper's settings where none is given.

        `size` is N or N_max, and `training` the number of training values.
        With `errors`, every size of it is also compared with full-order solutions at 151 values.
        """
        plan = default_reduction(method, self.interval, Sizes())
        if size is not None:
            plan = replace(plan, size=checked_count("size", size, 1))
        if training is not None:
            plan = replace(plan, points=checked_count("training", training, 2))
        if tolerance is not None:
            if not (
                isinstance(plan, Greedy) and isinstance(tolerance, Real) and 0 < tolerance < inf
            ):
                raise InputError("A tolerance must be positive, and is for the greedy methods.")
            plan = replace(plan, tolerance=tolerance)
        if method == "certified":
            require_lipschitz(self.problem)
        if errors:
            truth = Sweep(survey=Survey(interval=self.interval), points=Sizes().test)
            self._ensure(Errors(method=method, model=plan, truth=truth))
        run = self._ensure(plan)
        if run.summary["n"] == 0:
            advice = "" if method in METHODS[:2] else " The method `deflated` seeks other branches."
            self._reporter.note(f"Every snapshot is trivial, so the basis is empty.{advice}")
        return run

    def predict(
        self,
        mu: float | Iterable[float],
        *,
        certify: bool = False,
        method: str | None = None,
        states: bool = False,
    ) -> list[Prediction]:
        """Every branch at each mu, from the best stored model, or else from the shipped record.

        `certify` adds the Newton-Kantorovich bound, and `states` the full-order vector `u`.
        """
        given = [*mu] if isinstance(mu, Iterable) and not isinstance(mu, str) else mu
        values = sorted(set(map(checked_mu, np.ravel(given).tolist())))
        if certify:
            require_lipschitz(self.problem)
        model = self._best_model(method, values)
        low, high = model.run.settings["interval"]
        if outside := [value for value in values if not low <= value <= high]:
            self._reporter.note(
                f"mu = {outside[0]:g} is outside the trained range [{low:g}, {high:g}]. "
                "The model is extrapolating, and may be wrong or miss branches."
            )
        roots = model.roots(values) if values else []
        predictions = [
            Prediction(
                root.mu,
                name,
                outputs,
                root.mu in outside,
                u=model.basis.state(root.u) if states else None,
            )
            for root, (name, outputs) in model.labels(roots).items()
        ]
        if certify:
            with self._cluster, self._reporter.task("certifying"):
                estimates = certified(model, self._cluster.executor(self.problem), roots)
            predictions = [
                replace(p, certified=False, reason=e.objection)
                if e.objection
                else replace(p, certified=True, bound=e.bound)
                for p, e in zip(predictions, estimates, strict=True)
            ]
        return sorted(predictions, key=lambda prediction: (prediction.mu, prediction.branch))

    def _ensure(self, plan: Plan) -> RunInfo:
        store = Store.create(self.path)
        if not (self._has_inner_product or store.find(plan.spec(self.problem))):
            require_inner_product(self.problem)
            self._has_inner_product = True
        with self._cluster:
            return Lab(store, self._cluster, self._reporter).ensure(self.problem, plan)

    def _best_model(self, method: str | None, values: list[float]) -> StoredModel:
        """Prefer a model that covers the values, then a better, newer or larger one."""
        problem = self.problem
        if method is not None and method not in METHODS:
            default_reduction(method, self.interval, Sizes())

        def merit(run: RunInfo) -> tuple[int, ...]:
            low, high = run.settings["interval"]
            finished = run.summary["stop"] == "converged" and run.method in METHODS[:2]
            covers = all(low <= value <= high for value in values)
            rank = -METHODS.index(run.method)
            return covers, finished, rank, run.settings["revision"], run.summary["n"]

        for store in readable_stores(self.path):
            runs = store.runs(problem.name, method, "reduce", problem.definition, finished=True)
            runs = [run for run in runs if run.method in METHODS]
            if best := max(reversed(runs), key=merit, default=None):
                source = "the shipped record" if store.shipped else f"run {best.id}"
                caveat = "" if best.method in METHODS[:2] else " It was trained on one branch."
                model = f"{best.method} model with N = {best.summary['n']}"
                self._reporter.note(f"Using the {model} from {source}.{caveat}")
                return StoredModel(store, best, problem)
        raise NotStoredError(
            f"{self.path} holds no {method or 'reduced'} model of {problem.name} "
            "as it is defined now. "
            f"Build one with `reduce --method {method or 'deflated'}` and the same options."
        )
