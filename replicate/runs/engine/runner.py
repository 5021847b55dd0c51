"""Plans, and the runner that computes the part of a plan that the store lacks."""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, fields
from functools import partial
from time import perf_counter
from typing import Any, ClassVar, TypeVar, cast

from replicate.branches.newton.method import NewtonSettings
from replicate.errors import NotStoredError
from replicate.linalg.lu.factorisation import Tally, counting
from replicate.problem.base import Problem
from replicate.problem.fingerprint.equations import equations_hash
from replicate.problem.parameters import Slice
from replicate.problem.recall import remembering
from replicate.runs.engine.cluster import Cluster
from replicate.runs.engine.turns import side_by_side, waiting
from replicate.runs.records.convert import placed
from replicate.runs.records.relabelling import under_other_outputs
from replicate.store import Record, RunInfo, RunSpec, RunWriter, Step, Store
from replicate.store.lineage import CAUSED, COPY_OF, EQUATIONS, original_key, under
from replicate.store.values import plain, run_key

T = TypeVar("T")
Summary = Mapping[str, Any]

REVISION = 2
"""Raise it when results change. Runs are then computed anew on request; none is hidden."""
COARSE = "coarse"
"""The method of a run on a coarser mesh. It is stored under the name NAME-coarse, so that whoever
asks a store for the solutions of NAME never gets it."""


@dataclass(frozen=True, kw_only=True)
class Plan(ABC):
    """What to compute for a problem. Its fields are the run's settings."""

    kind: ClassVar[str]
    has_fields: ClassVar[bool] = True
    method: str = "full"
    newton: NewtonSettings = field(default_factory=NewtonSettings)

    def needs(self) -> Sequence[Plan]:
        """The plans whose results this one reads, as `run.inputs`: those among its fields."""
        values = (getattr(self, setting.name) for setting in fields(self))
        return [value for value in values if isinstance(value, Plan)]

    def subject(self, problem: Problem) -> Problem:
        """The problem that this plan runs on, when a plan for `problem` needs it."""
        return problem

    @abstractmethod
    def compute(self, run: Run) -> Summary:
        """Commit the steps that are missing, and return the run's summary."""

    def find_twin(
        self, store: Store, problem: Problem, inputs: Sequence[RunInfo]
    ) -> RunInfo | None:
        """A finished run of this plan for the same equations, under other outputs or names.

        It must have read the same solutions as `inputs` hold.
        """
        spec = self.spec(problem)
        runs = store.runs(spec.problem, spec.method, spec.kind, finished=True, engine=spec.engine)
        for run in reversed(under_other_outputs(runs, problem)):
            if run.key != run_key(under(spec, run.definition)):
                continue
            read = [store.find(under(own, run.definition)) for own in inputs]
            pairs = zip(read, inputs, strict=True)
            if all(old and original_key(old) == original_key(new) for old, new in pairs):
                return run
        return None

    def relabel(self, run: Run, twin: RunInfo) -> Summary | None:
        """In place of `compute`: commit the steps of `twin` with today's outputs and names.

        A plan that solves nothing at full order need not be able to, and returns None.
        """
        return None

    def spec(self, problem: Problem) -> RunSpec:
        place = (
            {"along": problem.along, "at": dict(problem.at)} if isinstance(problem, Slice) else {}
        )
        return RunSpec(
            problem=f"{problem.name}-{COARSE}" if self.method == COARSE else problem.name,
            definition=problem.definition,
            engine=problem.engine,
            kind=self.kind,
            method=self.method,
            settings=plain(asdict(self)) | place | {"revision": REVISION, "seed": 0},
        )

    def find(self, store: Store, problem: Problem) -> RunInfo | None:
        """The finished run of this plan: of the newest revision, and if possible this engine."""
        spec = self.spec(problem)
        runs = store.runs(spec.problem, spec.method, spec.kind, spec.definition, finished=True)
        wanted = {name: value for name, value in spec.settings.items() if name != "revision"}
        alike = [run for run in runs if {name: run.settings.get(name) for name in wanted} == wanted]
        alike.sort(key=lambda run: (run.settings["revision"], run.engine == spec.engine))
        return alike[-1] if alike else None


class Reporter:
    """Receives notes and progress. This one is silent."""

    def note(self, text: str) -> None:
        """Something that the user should know."""

    def warn(self, text: str) -> None:
        """Something that may be missing from a result, or wrong in it."""
        self.note(f"Warning: {text}")

    @contextmanager
    def task(self, title: str) -> Iterator[Callable[[float, str], None]]:
        """Long work, which reports the fraction done and a few words."""
        yield lambda fraction, words: None


class Once(Reporter):
    """Passes on each note and warning the first time only."""

    def __init__(self, reporter: Reporter) -> None:
        self._reporter = reporter
        self._said: set[str] = set()

    def note(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self._reporter.note(text)

    def warn(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            getattr(self._reporter, "warn", self._reporter.note)(text)

    @contextmanager
    def task(self, title: str) -> Iterator[Callable[[float, str], None]]:
        with self._reporter.task(title) as report:
            yield report


class Runner:
    """A writable store, and the workers that fill it.

    `spent` counts the factorisations of all that it computes, in whichever run. `coarser` has the
    problems on coarser meshes that its plans may name.
    """

    def __init__(
        self,
        store: Store,
        cluster: Cluster,
        reporter: Reporter,
        spent: Tally | None = None,
        coarser: Sequence[Problem] = (),
    ) -> None:
        self.coarser = coarser
        self.spent = spent or Tally()
        self.store = store
        self.cluster = cluster
        self.reporter = reporter
        self._claims: defaultdict[str, threading.Lock] = defaultdict(threading.Lock)

    def ensure(self, problem: Problem, plan: Plan) -> RunInfo:
        """The plan's finished run, computed or resumed if need be."""
        spec = plan.spec(problem)
        with ExitStack() as locks:
            locks.enter_context(remembering())
            with waiting():
                locks.enter_context(self._claims[repr(spec)])
            found = self.store.find(spec)
            if found:
                return found
            inputs = self.ensure_all([(need.subject(problem), need) for need in plan.needs()])
            geometry = problem.geometry() if plan.has_fields else {}
            with waiting():
                opening = self.store.open_run(spec, geometry, self.reporter.note)
                writer = locks.enter_context(opening)
            if not writer.finished:
                _require_stored(self.store, inputs)
                title = f"{problem.name}: {plan.kind} {plan.method}".removesuffix(" full")
                with counting() as tally, self.reporter.task(title) as report:
                    run = Run(self, problem, inputs, writer, tally, report)
                    run.complete(plan)
            return writer.info

    def ensure_all(self, jobs: Sequence[tuple[Problem, Plan]]) -> list[RunInfo]:
        """Several runs. With a cluster they go side by side, so that no worker is left idle."""
        if len(jobs) < 2 or not any(self.cluster.takes(problem) for problem, _ in jobs):
            return [self.ensure(*job) for job in jobs]
        return side_by_side([partial(self.ensure, *job) for job in jobs])

    def with_head_start(self, job: tuple[Problem, Plan], work: Callable[[], T]) -> T:
        """Do some work that will ask for a long run. With a cluster, that run begins at once."""
        if not self.cluster.takes(job[0]):
            return work()
        jobs: list[Callable[[], Any]] = [work, partial(self.ensure, *job)]
        return cast(T, side_by_side(jobs)[0])


def _require_stored(store: Store, inputs: Sequence[RunInfo]) -> None:
    """`remove` leaves a problem alone while one of its runs is open, but not between two runs."""
    for run in inputs:
        if store.find(run) is None:
            raise NotStoredError(f"Run {run.id} was removed meanwhile. Repeat the command.")


class Run:
    """A run in progress. Each step is committed with the time and factorisations it took."""

    def __init__(
        self,
        runner: Runner,
        problem: Problem,
        inputs: Sequence[RunInfo],
        writer: RunWriter,
        tally: Tally,
        report: Callable[[float, str], None],
    ) -> None:
        self.store = runner.store
        self.problem = problem
        self.coarser = runner.coarser
        self.inputs = inputs
        self.report = report
        self.cluster = runner.cluster
        self.executor = runner.cluster.executor(problem)
        self.id = writer.info.id
        self.recall = writer.recall
        self.notes = writer.note
        self._writer = writer
        self._tally = tally
        self._clock = perf_counter()
        self._spent = runner.spent
        self._own_share = 0

    def complete(self, plan: Plan) -> None:
        """Finish the run: as a copy if only outputs or names are new, and else by computing."""
        origin: dict[str, Any] = {EQUATIONS: equations_hash(self.problem)}
        twin = plan.find_twin(self.store, self.problem, self.inputs)
        summary = plan.relabel(self, twin) if twin else None
        if twin and summary is not None:
            origin[COPY_OF] = original_key(twin)
        else:
            summary = plan.compute(self)
        self._spent.count += self._tally.count
        if plan.kind == "reduce":
            origin[CAUSED] = self._spent.count - self._own_share
        self._writer.finish(summary, origin)

    def commit(self, name: str, records: Iterable[Record], note: Summary | None = None) -> None:
        records = [placed(self.problem, record) for record in records]
        now = perf_counter()
        self._writer.commit(name, records, note, self._tally.count, now - self._clock)
        self._spent.count += self._tally.count
        self._own_share += self._tally.count
        self._tally.count = 0
        self._clock = now

    def require(self, jobs: Sequence[tuple[Problem, Plan]]) -> list[RunInfo]:
        """Runs that this one has only now found that it needs. Each counts its own cost."""
        started = perf_counter()
        runner = Runner(self.store, self.cluster, Reporter(), self._spent, self.coarser)
        runs = runner.ensure_all(jobs)
        self._clock += perf_counter() - started
        return runs

    def checkpoint(self, state: object) -> float:
        """Save the state of the step in progress, and return the seconds that this took."""
        started = perf_counter()
        self._writer.checkpoint.save((state, self._tally.count, started - self._clock))
        return perf_counter() - started

    def restore(self, classes: Iterable[type]) -> Any:
        """The state that an interrupted step saved last, if it did, with what it had cost."""
        state, factorisations, seconds = self._writer.checkpoint.load(classes) or (None, 0, 0.0)
        self._tally.count += factorisations
        self._clock -= seconds
        return state

    def steps(
        self,
        function: Callable[..., T],
        tasks: Mapping[str, Sequence[Any]],
        describe: Callable[[str, T], Step],
    ) -> None:
        """Run the named tasks that are not stored yet, and commit each as it returns."""
        missing = [name for name in tasks if self.recall(name) is None]
        results = self.executor.map(function, (tasks[name] for name in missing))
        for done, (name, result) in enumerate(zip(missing, results, strict=True), 1):
            step = describe(name, result)
            self.commit(name, step.records, step.note)
            self.report(done / len(missing), "")
