"""The way in from Python: one problem, one store, and the things to ask of them."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from math import inf
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from replicate.catalogue.flow import Flow
from replicate.catalogue.loading import load_problem
from replicate.errors import InputError, NotStoredError
from replicate.problem.base import Problem
from replicate.problem.parameters import Interval, Slice, ranges, require_parameters, sliced
from replicate.problem.validation import (
    checked_count,
    checked_interval,
    checked_value,
    is_built_in,
    require_inner_product,
    validate,
)
from replicate.results import Prediction, Solution
from replicate.rom.refinement import spread
from replicate.runs.assessment import Errors, certified
from replicate.runs.cluster import Cluster
from replicate.runs.defaults import Sizes, default_reduction, user_reduction
from replicate.runs.diagrams import Diagram
from replicate.runs.full_order import solutions
from replicate.runs.lab import Lab, Plan, Reporter
from replicate.runs.prediction import EVERY_BRANCH, Predictor, best_run
from replicate.runs.reduction import Greedy, require_lipschitz
from replicate.runs.search import Search, Solutions
from replicate.store import BifurcationRecord, RunInfo, Store, default_path
from replicate.store.values import by_number

__all__ = ["Prediction", "Solution", "Study"]

Settings = Mapping[str, float] | None
File = str | os.PathLike[str] | None


class _Warnings(Reporter):
    """The default: silent, but for what may be missing or wrong."""

    def warn(self, text: str) -> None:
        warnings.warn(text, stacklevel=4)


class Study:
    """Computes what the store lacks, and reads the rest from it.

    `problem` is a `Problem`, or a name for `load_problem`. `interval` stands in for the range of
    its first parameter, mu, and `at` sets the others, here or in any call. `effort` multiplies
    the search for distant branches.
    """

    def __init__(
        self,
        problem: Problem | str,
        store: File = None,
        *,
        interval: Interval | None = None,
        workers: int | None = 1,
        scheduler: str | None = None,
        reporter: Reporter | None = None,
        effort: float = 1,
        at: Settings = None,
    ) -> None:
        self.problem = load_problem(problem) if isinstance(problem, str) else problem
        self._has_inner_product = is_built_in(self.problem)
        if not is_built_in(self.problem):
            validate(self.problem)
        self._first, own_range = next(iter(ranges(self.problem).items()))
        self.interval = checked_interval(own_range if interval is None else interval, self.problem)
        if not _is_positive(effort):
            raise InputError(f"The effort must be a positive number such as 4, not {effort!r}.")
        self.effort, self.at = float(effort), self._checked(at)
        self.path = Path(store) if store else default_path()
        self._cluster, self._reporter = Cluster(workers, scheduler), reporter or _Warnings()
        self._said: set[str] = set()
        self._predictor: Predictor | None = None
        for remark in self.problem.remarks if isinstance(self.problem, Flow) else ():
            self._reporter.note(remark)

    @property
    def store(self) -> Store:
        """The store, for reading."""
        return Store(self.path)

    def solve(self, mu: float, *, stability: bool = False, at: Settings = None) -> list[Solution]:
        """Every solution that the search finds at mu; there may be none."""
        mu, problem = checked_value(mu, self.problem), self._slice(at)
        search, _ = self._search(problem, (min(mu, self.interval[0]), max(mu, self.interval[1])))
        run = self._ensure(
            problem, Solutions(search=search, values=(mu,), explore=True, stability=stability)
        )
        self._warn_of(run)
        found = [
            Solution(
                mu,
                s.branch,
                s.residual or 0.0,
                s.outputs,
                problem.state(s.fields or {}),
                s.unstable,
                s.parameters,
            )
            for s in solutions(self.store, run, arrays=True)
        ]
        if unknown := [s.branch for s in found if stability and s.unstable is None]:
            self._reporter.warn(f"The stability of {', '.join(unknown)} could not be settled.")
        return sorted(found, key=lambda solution: by_number(solution.branch))

    def diagram(
        self, picture: File = None, *, along: str | None = None, at: Settings = None
    ) -> list[BifurcationRecord]:
        """Trace every branch, and return the special points. `picture` is a file to draw to."""
        from replicate.plots.diagram import draw_diagram
        from replicate.plots.files import checked_picture

        path, problem = checked_picture(picture), self._slice(at, along)
        interval = self.interval
        if along not in (None, self._first):
            interval = checked_interval(problem.parameter_range)
        search, searched = self._search(problem, interval)
        if not searched.summary["names"]:
            raise NotStoredError(
                f"Found no solution of {problem.name} in {interval}. "
                "Try another range, or give the problem a better `guess`."
            )
        self._warn_of(run := self._ensure(problem, Diagram(search=search)))
        if path:
            draw_diagram(self.store, run, path)
        points = self.store.bifurcations(run=run)
        return sorted(points, key=lambda point: point.parameters.get(along or "", point.mu))

    def reduce(
        self,
        method: str = "deflated",
        *,
        size: int | None = None,
        tolerance: float | None = None,
        training: int | None = None,
        errors: bool = False,
        at: Settings = None,
    ) -> RunInfo:
        """Build a reduced model, with the paper's settings where none is given.

        `size` is N or N_max, and `training` the number of training values.
        With `errors`, every size of it is also compared with full-order solutions at 151 values.
        """
        is_greedy = isinstance(default_reduction(method, self.interval, Sizes()), Greedy)
        changes: dict[str, Any] = {}
        if size is not None:
            changes["size"] = checked_count("size", size, 1)
        if training is not None:
            changes["points"] = checked_count("training", training, 2)
        if tolerance is not None:
            if not (is_greedy and _is_positive(tolerance)):
                raise InputError("A tolerance must be positive, and is for the greedy methods.")
            changes["tolerance"] = tolerance
        if method == "certified":
            require_lipschitz(self.problem)
        problem, search, count = (
            self._slice(at),
            Search(interval=self.interval, effort=self.effort),
            0,
        )
        if is_greedy:
            count = len(self._search(problem, self.interval)[1].summary["names"])
        plan = replace(user_reduction(method, search, count), **changes)
        if errors:
            truth = Solutions(search=search, values=spread(*self.interval, Sizes.test))
            self._ensure(
                problem, Errors(method=method, model=plan, truth=truth, newton=plan.newton)
            )
        run = self._ensure(problem, plan)
        if run.summary["n"] == 0:
            advice = (
                "" if method in EVERY_BRANCH else " The method `deflated` seeks other branches."
            )
            self._reporter.note(f"Every snapshot is trivial, so the basis is empty.{advice}")
        if missing := run.summary.get("unestimated"):
            self._reporter.warn(
                f"The model has no root for some solution at {len(missing)} training values, "
                f"such as mu = {missing[0]:g}."
            )
        return run

    def predict(
        self,
        mu: float | Iterable[float],
        *,
        certify: bool = False,
        method: str | None = None,
        states: bool = False,
        at: Settings = None,
    ) -> list[Prediction]:
        """Every branch at each mu, from the best stored model, or else from the shipped record.

        `certify` adds the Newton-Kantorovich bound, and `states` the full-order vector `u`.
        """
        given = [*mu] if isinstance(mu, Iterable) and not isinstance(mu, str) else mu
        values = sorted({checked_value(x, self.problem) for x in np.ravel(given).tolist()})
        if certify:
            require_lipschitz(self.problem)
        problem = self._slice(at)
        predictor = self._best_model(problem, method, values)
        model, (low, high) = predictor.model, predictor.run.settings["interval"]
        if outside := [value for value in values if not low <= value <= high]:
            self._reporter.note(
                f"mu = {outside[0]:g} is outside the trained range [{low:g}, {high:g}]. "
                "The model is extrapolating, and may be wrong or miss branches."
            )
        roots = predictor.roots(values)
        if failed := [root.mu for _, root in roots if not root.converged]:
            self._reporter.warn(
                f"The model has no root of its own for {len(failed)} solutions, as at "
                f"mu = {failed[0]:g}. Their traced branches, projected on its basis, stand in."
            )
        predictions = [
            Prediction(
                root.mu,
                name,
                outputs,
                not low <= root.mu <= high,
                u=model.basis.state(root.u) if states else None,
                parameters=problem.point(root.mu)
                if isinstance(problem, Slice) and problem.at
                else {},
            )
            for root, (name, outputs) in model.labels(roots).items()
        ]
        if certify:
            with self._cluster, self._reporter.task("certifying"):
                estimates = certified(model, self._cluster.executor(problem), roots)
            predictions = [
                replace(p, certified=False, reason=e.objection)
                if e.objection
                else replace(p, certified=True, bound=e.bound)
                for p, e in zip(predictions, estimates, strict=True)
            ]
        return sorted(predictions, key=lambda p: (p.mu, by_number(p.branch)))

    def _checked(self, at: Settings) -> dict[str, float]:
        if not isinstance(at or {}, Mapping):
            raise InputError(f'`at` must be a dict such as {{"width": 2.0}}, not {at!r}.')
        require_parameters(self.problem, [*(at or {})])
        return {name: checked_value(x, self.problem, name) for name, x in (at or {}).items()}

    def _slice(self, at: Settings, along: str | None = None) -> Problem:
        """The problem in one parameter. A note names each of the others that was not set."""
        values = self.at | self._checked(at)
        if (along or self._first) in values:
            raise InputError(
                f"{along or self._first} is the parameter that varies, so it cannot be set."
            )
        problem = sliced(self.problem, values, along)
        for name, value in problem.at.items() if isinstance(problem, Slice) else ():
            if name not in values:
                self._note_once(f"{name} is not set, so it is {value:g}.")
        return problem

    def _search(self, problem: Problem, interval: Interval) -> tuple[Search, RunInfo]:
        """The search of an interval, with a word on how hard it looked and what it missed."""
        run = self._ensure(problem, plan := Search(interval=interval, effort=self.effort))
        found = run.summary
        self._note_once(
            f"The search traced {len(found['names'])} branches, and deflated from "
            f"{found['attempts']} further guesses at effort {self.effort:g}. "
            "No search can promise every branch."
        )
        for name in found["continua"]:
            self._warn_once(
                f"The Jacobian is singular all along {name}, as on a continuum of solutions. "
                "One of them stands for all."
            )
        self._warn_of(run)
        return plan, run

    def _ensure(self, problem: Problem, plan: Plan) -> RunInfo:
        store = Store.create(self.path)
        if not (self._has_inner_product or store.find(plan.spec(problem))):
            require_inner_product(problem)
            self._has_inner_product = True
        with self._cluster:
            return Lab(store, self._cluster, self._reporter).ensure(problem, plan)

    def _best_model(self, problem: Problem, method: str | None, values: list[float]) -> Predictor:
        if method is not None:
            default_reduction(method, self.interval, Sizes())
        if (found := best_run(self.path, problem, method, values)) is None:
            raise NotStoredError(
                f"{self.path} holds no {method or 'reduced'} model of {problem.name} "
                "as it is defined now. "
                f"Build one with `reduce --method {method or 'deflated'}` and the same options."
            )
        store, run = found
        if not (self._predictor and self._predictor.run == run):
            self._predictor = Predictor(store, run, problem)
            source = "the shipped record" if store.shipped else f"run {run.id}"
            caveat = "" if run.method in EVERY_BRANCH else " It was trained on one branch."
            self._reporter.note(
                f"Using the {run.method} model with N = {run.summary['n']} from {source}.{caveat}"
            )
            if run.method in EVERY_BRANCH and run.summary["stop"] in (
                "size limit",
                "no new snapshot",
            ):
                self._reporter.warn(
                    f"This model did not reach its tolerance ({run.summary['stop']})."
                )
            self._warn_of(run)
        return self._predictor

    def _warn_of(self, run: RunInfo) -> None:
        for text in run.summary.get("warnings", ()):
            self._warn_once(text)

    def _warn_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self._reporter.warn(text)

    def _note_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self._reporter.note(text)


def _is_positive(number: object) -> bool:
    return isinstance(number, Real) and 0 < float(number) < inf
