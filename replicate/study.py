"""The way in from Python: one problem, one store, and the things to ask of them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from replicate.branches.tasks import Executor
from replicate.catalogue.flow import Flow
from replicate.catalogue.loading import load_problem
from replicate.errors import InputError, NotStoredError
from replicate.plots.choice import Choice
from replicate.plots.notebook import ResultList, default_reporter, show
from replicate.problem.base import Problem
from replicate.problem.conserving import Conserving, with_its_totals
from replicate.problem.fingerprint.definition import refresh
from replicate.problem.parameters import spelt
from replicate.problem.ranges import Interval, ranges
from replicate.problem.validation import (
    checked_interval,
    checked_value,
    is_built_in,
    is_positive,
    require_inner_product,
    validate,
)
from replicate.results import Prediction, Solution
from replicate.runs.engine.cluster import Cluster
from replicate.runs.engine.runner import Once, Plan, Reporter, Runner
from replicate.runs.held_parameters import At, HeldParameters, checked_values
from replicate.runs.plans.assessment import error_studies
from replicate.runs.plans.defaults import chosen_settings, require_method, user_reduction
from replicate.runs.plans.diagrams import Diagram
from replicate.runs.plans.printed_reduction import require_lipschitz
from replicate.runs.plans.proofs import ProveStored, require_provable, stored_proofs
from replicate.runs.plans.regimes.plan import Regimes, curve_points, surrogate
from replicate.runs.plans.search import Search, Solutions
from replicate.runs.predict.answers import Certifier, predictions
from replicate.runs.predict.model_choice import StoredModels
from replicate.runs.records.caveats import caveats, escape_notes
from replicate.runs.records.convert import solutions
from replicate.runs.records.proof_records import Covered, coverage
from replicate.store import BifurcationRecord, RunInfo, Store, default_path
from replicate.store.lineage import EVERY_BRANCH
from replicate.store.locations import readable_stores
from replicate.store.values import by_number
from replicate.words import counted

__all__ = ["Prediction", "Solution", "Study"]

File = str | os.PathLike[str] | None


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
        at: At = None,
    ) -> None:
        self.problem = load_problem(problem) if isinstance(problem, str) else problem
        self._has_inner_product = is_built_in(self.problem)
        if not is_built_in(self.problem):
            validate(self.problem)
        subject = self.problem
        if not type(subject).__module__.startswith("replicate."):  # Weak forms are regular.
            subject = with_its_totals(subject)
        self._subject = subject
        own_range = next(iter(ranges(self.problem).values()))
        self.interval = checked_interval(own_range if interval is None else interval, self.problem)
        if not (is_positive(effort) or effort == 0):
            raise InputError(
                f"The effort must be 0 or a positive number such as 4, not {effort!r}."
            )
        self.effort = float(effort)
        self.path = Path(store) if store else default_path()
        self._cluster = Cluster(workers, scheduler)
        self._reporter = Once(reporter or default_reporter())
        self._held = HeldParameters(subject, at, self._reporter)
        self._models = StoredModels(subject, self.path, self._reporter)
        if isinstance(subject, Conserving):
            self._reporter.note(
                f"{subject.name} has {counted(len(subject.laws), 'conservation law')}. "
                "Solutions keep the totals of its guess."
            )
        for remark in self.problem.remarks if isinstance(self.problem, Flow) else ():
            self._reporter.note(remark)

    @property
    def store(self) -> Store:
        """The store, for reading."""
        return Store(self.path)

    def solve(self, mu: float, *, stability: bool = False, at: At = None) -> list[Solution]:
        """Every solution that the search finds at mu; there may be none."""
        mu, problem = checked_value(mu, self.problem), self._held.slice(at)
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
        return ResultList(sorted(found, key=lambda solution: by_number(solution.branch)))

    def plot(
        self,
        mu: float,
        picture: File = None,
        *,
        reduced: bool = False,
        fields: Choice | None = None,
        deform: str | None = None,
        at: At = None,
    ) -> list[Solution] | list[Prediction]:
        """Draw the fields of every solution at mu, to the file `picture` or in a notebook."""
        from replicate.plots.files import checked_picture
        from replicate.plots.solutions import draw_solutions, solutions_picture

        path, problem = checked_picture(picture), self._held.slice(at)
        mu = checked_value(mu, self.problem)
        found = self.predict(mu, states=True, at=at) if reduced else self.solve(mu, at=at)
        if not found:
            raise NotStoredError(f"Found no solution to draw at {spelt(problem, mu)}.")
        if path:
            draw_solutions(problem, found, path, fields, deform)
        show(lambda: solutions_picture(problem, found, fields=fields, deform=deform))
        return found

    def diagram(
        self,
        picture: File = None,
        *,
        along: str | None = None,
        output: str | None = None,
        at: At = None,
    ) -> list[BifurcationRecord]:
        """Trace every branch, and return the special points. `picture` is a file to draw to."""
        from replicate.plots.diagram import checked_output, diagram_picture, draw_diagram
        from replicate.plots.files import checked_picture

        path, problem = checked_picture(picture), self._held.slice(at, along)
        interval = self.interval
        if along not in (None, self._held.first):
            interval = checked_interval(problem.parameter_range)
        search, searched = self._search(problem, interval)
        if not searched.summary["names"] and searched.summary.get("excluded"):
            raise NotStoredError(
                f"{problem.name}: `admissible` excludes every solution that was found."
            )
        if not searched.summary["names"]:
            raise NotStoredError(
                f"Found no solution of {problem.name} in {interval}. "
                "Try another range, or give the problem a better `guess`."
            )
        self._warn_of(run := self._ensure(problem, Diagram(search=search)))
        output = checked_output(run, output)
        if path:
            draw_diagram(self.store, run, path, output)
        show(lambda: diagram_picture(self.store, run, output=output))
        points = self.store.bifurcations(run=run)
        return ResultList(
            sorted(points, key=lambda point: point.parameters.get(along or "", point.mu))
        )

    def regimes(
        self,
        picture: File = None,
        *,
        reduced: bool = False,
        plane: Sequence[str] | None = None,
        at: At = None,
    ) -> list[BifurcationRecord]:
        """The bifurcation curves in the plane of the first two parameters, point by point."""
        from replicate.plots.files import checked_picture
        from replicate.plots.regimes import draw_regimes, regimes_picture

        path, problem, reporter = checked_picture(picture), self._subject, self._reporter
        settings = self._held.held(at)
        plan = Regimes.of(problem, self.interval, settings, self.effort, reporter, plane)
        if reduced:
            problem = surrogate(self._models.box(), plan, reporter)
        run = self._ensure(problem, plan)
        reporter.note(run.summary["note"])
        self._warn_of(run)
        points = curve_points(self.store, run)
        if path:
            draw_regimes(self.store, run, path)
        show(lambda: regimes_picture(self.store, run))
        return ResultList(points)

    def reduce(
        self,
        method: str = "deflated",
        *,
        size: int | None = None,
        tolerance: float | None = None,
        training: int | None = None,
        errors: bool = False,
        at: At = None,
    ) -> RunInfo:
        """Build a reduced model, with the paper's settings where none is given.

        `size` is N or N_max, and `training` the number of training values.
        With `errors`, every size of it is also compared with full-order solutions at 151 values.
        A problem with several parameters is trained on their whole box, unless `at` holds them.
        """
        changes = chosen_settings(method, size, tolerance, training)
        if method == "certified":
            require_lipschitz(self.problem)
        problem, others = self._held.subject_of_training(at)
        plan = replace(user_reduction(method, self.interval, others, self.effort), **changes)
        if method != "pod" and not others:
            self._search(problem, self.interval)  # For its notes. The plan would run it in silence.
        run = self._ensure(problem, plan)
        self._warn_of(run)
        if errors:
            for line, study in error_studies(problem, plan, run, self.effort):
                self._ensure(line, study)
        if run.summary["n"] == 0:
            advice = (
                "" if method in EVERY_BRANCH else " The method `deflated` seeks other branches."
            )
            self._reporter.note(f"Every snapshot is trivial, so the basis is empty.{advice}")
        return run

    def predict(
        self,
        mu: float | Iterable[float],
        *,
        certify: bool = False,
        method: str | None = None,
        states: bool = False,
        sharp: bool = False,
        at: At = None,
    ) -> list[Prediction]:
        """Every branch at each mu, from the best stored model, or else from the shipped record.

        `certify` adds a bound on the error, from a stored proof where one covers the root, and
        with `sharp` always from the mesh. `states` adds the full-order vector `u`. A parameter in
        `at` may have several values: then every combination is taken.
        """
        values = checked_values(mu, self.problem)
        if certify or sharp:
            require_lipschitz(self.problem)
        if method is not None:
            require_method(method)
        check = Certifier(self._examining, sharp) if certify or sharp else None
        slices = self._held.slices(at)
        return ResultList(predictions(self._models, slices, values, method, check, states))

    def prove(self, *, method: str | None = None, at: At = None) -> list[Covered]:
        """Certify the best stored model for every mu, and return the intervals that are covered."""
        require_provable(problem := self._held.slice(at))
        narrowed = self.interval != checked_interval(problem.parameter_range)
        predictor = self._models.predictor(problem, method, self.interval if narrowed else ())
        low, high = self.interval if narrowed else predictor.model.run.settings["interval"]
        plan = ProveStored.of(predictor.model, (low, high), predictor.roots)
        if (found := plan.proved(readable_stores(self.path))) is None:
            run = self._ensure(problem, plan)
            found = self.store, run
        if (covered := coverage(*found)).gaps:
            self._reporter.note(covered.note)
        return ResultList(covered.intervals)

    def explore(self, path: str | os.PathLike[str], *, at: At = None) -> Path:
        """Write a web page with a slider over the best stored model. It works offline.

        Parameters
        ----------
        path
            The HTML file to write.
        at
            The values of the other parameters, by name.

        Returns
        -------
        Path
            The file. The diagram that it shows is computed first, unless one is stored.
        """
        from replicate.plots.explore.branches import StoredDiagram, find_diagram
        from replicate.plots.explore.page import Model, explore_page
        from replicate.plots.files import checked_page, write

        page = checked_page(path)
        problem = self._held.slice(at)
        narrowed = self.interval != checked_interval(problem.parameter_range)
        stored = self._models.predictor(problem, None, self.interval if narrowed else ()).model
        interval = self.interval if narrowed else checked_interval(stored.run.settings["interval"])
        diagram = find_diagram(readable_stores(self.path), problem, interval)
        if diagram is None:
            search, _ = self._search(problem, interval)
            run = self._ensure(problem, Diagram(search=search))
            diagram = StoredDiagram(self.store, run)
        self._warn_of(diagram.run)

        def predict(values: Iterable[float], certify: bool) -> list[Prediction]:
            return self.predict(values, certify=certify, states=True, at=at)

        proofs = stored_proofs(readable_stores(self.path), stored)
        proved = [(piece.low, piece.high) for s, run in proofs for piece in s.proofs(run=run)]
        text = explore_page(problem, Model(stored.run, predict, proved), diagram, interval)
        return write(page, text.encode())

    def _search(self, problem: Problem, interval: Interval) -> tuple[Search, RunInfo]:
        """The search of an interval, with a word on how hard it looked and what it missed."""
        run = self._ensure(problem, plan := Search(interval=interval, effort=self.effort))
        found = run.summary
        self._reporter.note(
            f"The search traced {counted(len(found['names']), 'branch')}, and deflated from "
            f"{counted(found['attempts'], 'further guess')} at effort {self.effort:g}. "
            "No search can promise every branch."
        )
        if found["artefacts"]:
            self._reporter.note(
                "Deflation also met roots far faster than any traced flow. They are left out as "
                "artefacts of a coarse mesh, and are among the failed solves in the store."
            )
        for text in escape_notes(found):
            self._reporter.note(text)
        for text in caveats(found):
            self._reporter.warn(text)
        return plan, run

    def _ensure(self, problem: Problem, plan: Plan) -> RunInfo:
        refresh(problem)
        self._models.forget()
        store = Store.create(self.path)
        if not (self._has_inner_product or store.find(plan.spec(problem))):
            require_inner_product(problem)
            self._has_inner_product = True
        with self._cluster:
            return Runner(store, self._cluster, self._reporter).ensure(problem, plan)

    @contextmanager
    def _examining(self, problem: Problem) -> Iterator[Executor]:
        with self._cluster, self._reporter.task("certifying"):
            yield self._cluster.executor(problem)

    def _warn_of(self, run: RunInfo) -> None:
        for text in run.summary.get("warnings", ()):
            self._reporter.warn(text)
