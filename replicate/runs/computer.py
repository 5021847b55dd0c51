"""What computes the runs of one `Study`: its store, its workers, and whom it reports to."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from replicate.branches.tasks import Executor
from replicate.catalogue.flow import Flow
from replicate.errors import NotStoredError
from replicate.linalg.lu.factorisation import Tally
from replicate.problem.base import Problem
from replicate.problem.conserving import Conserving, with_its_totals
from replicate.problem.fingerprint.definition import refresh
from replicate.problem.ranges import Interval
from replicate.problem.recall import remembering
from replicate.problem.validation import is_built_in, require_inner_product
from replicate.results import Orbit
from replicate.runs.engine.cluster import Cluster
from replicate.runs.engine.runner import COARSE, Plan, Reporter, Runner, Summary
from replicate.runs.plans.coarser.branches import coarse_searches, search_plan
from replicate.runs.plans.coarser.levels import mesh_keys
from replicate.runs.plans.coarser.mesh_error import with_mesh_errors
from replicate.runs.plans.coarser.roots import CorrectedSolutions
from replicate.runs.plans.diagrams import BareDiagram, Diagram
from replicate.runs.plans.models import CopiedModel
from replicate.runs.plans.orbits import OrbitBranches, OrbitsAt
from replicate.runs.plans.search import Search, Solutions
from replicate.runs.predict.model_choice import StoredModels
from replicate.runs.records.caveats import caveats, escape_notes
from replicate.runs.records.orbit_records import orbit_from
from replicate.runs.records.special_points import with_criticality
from replicate.runs.records.stored_model import StoredModel
from replicate.store import BifurcationRecord, RunInfo, RunSpec, Store
from replicate.store.lineage import CAUSED
from replicate.store.locations import existing_store
from replicate.store.values import by_number
from replicate.words import counted


class Computer:
    """Runs plans for one problem, and passes on what the user should know of their results."""

    def __init__(
        self,
        problem: Problem,
        path: Path,
        cluster: Cluster,
        reporter: Reporter,
        models: StoredModels,
        coarser: Sequence[Problem] = (),
    ) -> None:
        self.coarser = [as_solved(level, Reporter()) for level in coarser]
        self.path = path
        self.cluster = cluster
        self.reporter = reporter
        self._models = models
        self._has_inner_product = is_built_in(problem)
        self._spent: Tally | None = None

    def with_all_its_work(self, train: Callable[[], RunInfo]) -> RunInfo:
        """The run that `train` gives, with the factorisations of every run that this computed.

        Each is stored with its own run, so that the rows of a store add up. A model that was
        stored before counts what its training caused then, and so reads the same each time.
        """
        self._spent = spent = Tally()
        before = existing_store(self.path)
        stored = before.runs(kind="reduce") if before and not before.shipped else []
        try:
            run = train()
        finally:
            self._spent = None
        for earlier in stored:
            if earlier.key == run.key:
                spent.count += earlier.factorisations + earlier.provenance.get(CAUSED, 0)
        return replace(run, factorisations=spent.count)

    def ensure(self, problem: Problem, plan: Plan) -> RunInfo:
        """The finished run of a plan, for the problem as it is now."""
        refresh(problem)
        self._models.forget()
        stored = self._stored(plan.spec(problem))
        if stored:
            return stored
        store = Store.create(self.path)
        if not self._has_inner_product:
            require_inner_product(problem)
            self._has_inner_product = True
        with self.cluster:
            runner = Runner(store, self.cluster, self.reporter, self._spent, self.coarser)
            return runner.ensure(problem, plan)

    def adopt(self, model: StoredModel) -> None:
        """Copy a model that was made under other outputs, before anything is built on it."""
        if model.arrays.has_other_outputs:
            self.ensure(model.arrays.problem, CopiedModel(method=model.run.method, model=model.run))

    def _stored(self, spec: RunSpec) -> RunInfo | None:
        """Asking needs no right to write, no workers, and no wait for other readers."""
        store = existing_store(self.path)
        if store is None or store.shipped:
            return None
        return store.find(spec)

    def search(self, problem: Problem, interval: Interval, effort: float) -> tuple[Search, RunInfo]:
        """The search of an interval, with a word on how hard it looked and what it missed."""
        for level, below in coarse_searches(problem, self.coarser, interval, effort):
            self.ensure(level, below)
        plan = self.search_plan(interval, effort)
        run = self.ensure(problem, plan)
        self._tell_of_search(run.summary, effort)
        for text in (*escape_notes(run.summary), *run.summary.get("dropped", ())):
            self.reporter.note(text)
        for text in caveats(run.summary):
            self.reporter.warn(text)
        return plan, run

    def search_plan(self, interval: Interval, effort: float) -> Search:
        return search_plan(interval, effort, mesh_keys(self.coarser))

    @remembering()
    def solutions(
        self, problem: Problem, interval: Interval, effort: float, mu: float, stability: bool
    ) -> RunInfo:
        """The run that has every solution at one value."""
        if not self.coarser:
            search, _ = self.search(problem, interval, effort)
            cut = Solutions(search=search, values=(mu,), explore=True, stability=stability)
            return self.ensure(problem, cut)
        keys = mesh_keys(self.coarser)
        plan = CorrectedSolutions(
            interval=interval, effort=effort, coarser=keys, mu=mu, stability=stability
        )
        coarsest, search = coarse_searches(problem, self.coarser, interval, effort)[0]
        self._tell_of_search(self.ensure(coarsest, search).summary, effort)
        self.ensure(coarsest, plan.on_coarsest(search))
        run = self.ensure(problem, plan)
        for text in run.summary["notes"]:
            self.reporter.note(text)
        return run

    def special_points(
        self, problem: Problem, run: RunInfo, interval: Interval, effort: float, stability: bool
    ) -> list[BifurcationRecord]:
        """Those of a diagram. The diagrams on the two next coarser meshes give `mesh_error`."""
        store = Store(self.path)
        points = store.bifurcations(run=run)
        if self.coarser and points:
            points = self._with_mesh_errors(problem, run, interval, effort, stability)
        if stability and not run.summary.get("has_criticality"):
            return [with_criticality(store, problem, run, interval, point) for point in points]
        return points

    def _with_mesh_errors(
        self, problem: Problem, run: RunInfo, interval: Interval, effort: float, stability: bool
    ) -> list[BifurcationRecord]:
        store = Store(self.path)
        kind = Diagram if stability else BareDiagram
        diagrams = [
            (level, self.ensure(level, kind(search=search, method=COARSE)))
            for level, search in coarse_searches(problem, self.coarser, interval, effort)[-2:]
        ]
        return with_mesh_errors(store, [*diagrams, (problem, run)], interval, self.reporter)

    def tell_of_coarse_mesh(self) -> None:
        """Say on which mesh searches run, if not on the problem's own."""
        if self.coarser:
            self.reporter.note(
                f"The search ran on a coarser mesh, with {self.coarser[0].size:,} unknowns. Every "
                "result is converged on the fine mesh, but a detached branch that only the fine "
                "mesh has may be missing."
            )

    def _tell_of_search(self, found: Summary, effort: float) -> None:
        self.tell_of_coarse_mesh()
        self.reporter.note(
            f"The search traced {counted(len(found['names']), 'branch')}, and deflated from "
            f"{counted(found['attempts'], 'further guess')} at effort {effort:g}. "
            "No search can promise every branch."
        )
        if found["artefacts"]:
            self.reporter.note(
                "Deflation also met roots far faster than any traced flow. They are left out as "
                "artefacts of a coarse mesh, and are among the failed solves in the store."
            )

    @remembering()
    def diagram(
        self, problem: Problem, interval: Interval, effort: float, stability: bool = True
    ) -> RunInfo:
        """The diagram of an interval, or an error that says why it would be empty."""
        search, searched = self.search(problem, interval, effort)
        if not searched.summary["names"] and searched.summary.get("excluded"):
            raise NotStoredError(
                f"{problem.name}: `admissible` excludes every solution that was found."
            )
        if not searched.summary["names"]:
            raise NotStoredError(
                f"Found no solution of {problem.name} in {interval}. "
                "Try another range, or give the problem a better `guess`."
            )
        return self.ensure(problem, (Diagram if stability else BareDiagram)(search=search))

    def orbit_branches(self, problem: Problem, interval: Interval, effort: float) -> RunInfo:
        """The orbits from the Hopf points of a diagram, with a word on where they end."""
        run = self.ensure(problem, self._orbit_plan(interval, effort))
        for text in run.summary["notes"]:
            self.reporter.note(text)
        self.warn_of(run)
        return run

    def orbits(self, problem: Problem, interval: Interval, effort: float, mu: float) -> list[Orbit]:
        """Those of them at one value."""
        self.warn_of(self.diagram(problem, interval, effort))
        self.orbit_branches(problem, interval, effort)
        run = self.ensure(problem, OrbitsAt(branches=self._orbit_plan(interval, effort), mu=mu))
        self.warn_of(run)
        records = Store(self.path).orbits(run=run, arrays=True)
        records.sort(key=lambda record: (by_number(record.branch), record.iteration))
        return [orbit_from(problem, record) for record in records]

    def _orbit_plan(self, interval: Interval, effort: float) -> OrbitBranches:
        return OrbitBranches(diagram=Diagram(search=self.search_plan(interval, effort)))

    @contextmanager
    def examining(self, problem: Problem) -> Iterator[Executor]:
        """Workers for certificates, which are stored nowhere."""
        with self.cluster, self.reporter.task("certifying"):
            yield self.cluster.executor(problem)

    def warn_of(self, run: RunInfo) -> None:
        """Repeat a run's warnings, whether it was computed now or long ago."""
        for text in run.summary.get("warnings", ()):
            self.reporter.warn(text)


def as_solved(problem: Problem, reporter: Reporter) -> Problem:
    """The problem that keeps the totals of any conservation laws. Notes say what is special."""
    if isinstance(problem, Flow):
        for remark in problem.remarks:
            reporter.note(remark)
    if is_built_in(problem):
        return problem
    for doubt in problem._doubts():
        reporter.warn(doubt)
    subject = with_its_totals(problem)
    if isinstance(subject, Conserving):
        reporter.note(
            f"{subject.name} has {counted(len(subject.laws), 'conservation law')}. "
            "Solutions keep the totals of its guess."
        )
    return subject
