"""The search as a plan, its branches in the store, and the solutions cut from them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, replace
from time import perf_counter

import numpy as np

from replicate.branches.continuation.approach import Approach
from replicate.branches.continuation.arclength import Point
from replicate.branches.continuation.branch_tracer import BranchTracer
from replicate.branches.continuation.crossings import BranchPoint
from replicate.branches.continuation.curves import Branch, bracket
from replicate.branches.continuation.special_points import Trace
from replicate.branches.continuation.stepping import Stepper
from replicate.branches.continuation.switching import Crossing
from replicate.branches.newton.method import UNIT_FREE, NewtonSettings
from replicate.branches.search.at_one_value import Cut, solutions_at
from replicate.branches.search.branch_search import BranchSearch
from replicate.branches.search.progress import Findings, GrowingCurve, Progress
from replicate.branches.stability.growth import Spectrum, spectrum_at
from replicate.branches.systems.interface import NOT_FINITE, Solve, State
from replicate.branches.tasks import VALUES_PER_TASK, batches
from replicate.branches.units import scaled_system
from replicate.problem.base import Problem
from replicate.problem.ranges import Axis, Interval
from replicate.rom.greedy.training import SearchedLine
from replicate.runs.engine.runner import Plan, Run, Summary
from replicate.runs.records.caveats import caveats
from replicate.runs.records.convert import solve_records
from replicate.runs.records.names import branch_names, label_roots
from replicate.runs.records.relabelling import relabelled_solves, with_new_outputs
from replicate.runs.records.searches import (
    describe_findings,
    renamed_findings,
    stored_branches,
    with_stability,
)
from replicate.store import RunInfo, Step
from replicate.store.lineage import original_key
from replicate.store.sql.steps import stored_steps
from replicate.words import counted

CHECKPOINT_SECONDS = 3.0
OVERHEAD = 0.03
"""Checkpoints are rarer where they would take more than this share of the time."""

PARTS = (
    Progress,
    Findings,
    GrowingCurve,
    BranchTracer,
    Approach,
    Stepper,
    Trace,
    Point,
    BranchPoint,
    Crossing,
    Solve,
)
"""The classes that the progress of a search consists of."""


@dataclass(frozen=True, kw_only=True)
class Search(Plan):
    """Every branch that can be found in an interval. All other plans for a problem draw on it."""

    kind = "search"
    interval: Interval
    effort: float = 1.0
    newton: NewtonSettings = UNIT_FREE

    def compute(self, run: Run) -> Summary:
        if run.recall("search") is None:
            start = self.first_progress()
            if start.starts:
                start.seeds += other_guesses(run.problem, self.interval)
            found, log = searched(run, self.interval, self.effort, start)
            step = describe_findings(run.problem, found, log)
            run.commit("search", step.records, step.note)
        return run.notes("search")

    def relabel(self, run: Run, twin: RunInfo) -> Summary:
        branches = stored_branches(run.store, run.problem, twin)
        names = branch_names(run.problem, branches)
        renaming = dict(zip(twin.summary["names"], names, strict=True))
        for name, step in stored_steps(run.store, twin):
            records = with_new_outputs(run.problem, step.records, renaming)
            run.commit(name, records, renamed_findings(step.note, renaming))
        return run.notes("search")

    def first_progress(self) -> Progress:
        """What the search starts from."""
        return Progress()


@dataclass(frozen=True, kw_only=True)
class SeededSearch(Search):
    """The search of one line of a box or a plane, from solutions on the lines around it."""

    seeds: str
    """A hash of whatever the guesses came from."""
    from_guess: bool = True
    """Whether the problem's own guess is tried as well."""
    starts: InitVar[Sequence[State]]

    def __post_init__(self, starts: Sequence[State]) -> None:
        vars(self)["_starts"] = starts

    def first_progress(self) -> Progress:
        progress = Progress(seeds=list(vars(self)["_starts"]), detached=True)
        return progress if self.from_guess else replace(progress, starts=[])


@dataclass(frozen=True, kw_only=True)
class Solutions(Plan):
    """The searched branches, cut at some values. With `explore`, deflation tries there again."""

    kind = "solve"
    search: Search
    values: tuple[float, ...]
    explore: bool = False
    stability: bool = False
    newton: NewtonSettings = UNIT_FREE

    def compute(self, run: Run) -> Summary:
        branches = stored_branches(run.store, run.problem, run.inputs[0])
        tasks = {
            f"from {part[0]}": (self, {mu: [bracket(b, mu) for b in branches] for mu in part})
            for part in batches(self.values, VALUES_PER_TASK)
        }
        run.steps(_cut, tasks, lambda _, result: describe_cuts(run.problem, *result))
        return {"warnings": [text for name in tasks for text in run.notes(name)["warnings"]]}

    def relabel(self, run: Run, twin: RunInfo) -> Summary:
        for name, step in stored_steps(run.store, twin):
            records = relabelled_solves(run.problem, step.records, step.note["numbers"])
            run.commit(name, records, step.note)
        return twin.summary


def other_guesses(problem: Problem, interval: Interval) -> list[State]:
    """Those of the problem, at both ends of the interval and in its middle.

    Its first guess goes with them, since the search skips that one wherever it knows a root.
    """
    seeds = []
    for share in (0.0, 0.5, 1.0):
        mu = Axis(*interval).value(share)
        others = problem.other_guesses(mu)
        if len(others):
            seeds += [(np.asarray(u, dtype=float), mu) for u in (problem.guess(mu), *others)]
    return seeds


def searched(
    run: Run, interval: Interval, effort: float, start: Progress
) -> tuple[Findings, list[Solve]]:
    """What the search finds, and its log. It goes on from the run's checkpoint, if any."""
    progress = continued(run, interval, effort, run.restore(PARTS) or start)
    return progress.found, progress.log


def continued(run: Run, interval: Interval, effort: float, progress: Progress) -> Progress:
    """The progress once no job is left, with checkpoints on the way."""
    seconds = CHECKPOINT_SECONDS
    while True:
        ((progress, is_done),) = run.executor.map(_search, [(interval, effort, progress, seconds)])
        if is_done:
            return progress
        run.report(0.0, counted(len(progress.found.branches), "branch"))
        seconds = max(CHECKPOINT_SECONDS, run.checkpoint(progress) / OVERHEAD)


def searched_lines(run: Run, jobs: Sequence[tuple[Problem, Search]]) -> list[SearchedLine]:
    """The searches of some slices, from the store if it has them."""
    lines = []
    for (problem, plan), search in zip(jobs, run.require(jobs), strict=True):
        found = search.summary
        branches = stored_branches(run.store, problem, search)
        # A line may well lie beyond every fold, so Newton's failure on it is no news. A NaN is.
        warnings = [text for text in found["warnings"] if branches or NOT_FINITE in text]
        remarks = [*caveats({**found, "warnings": warnings}), *found.get("dropped", ())]
        names = found["names"]
        special = [branches[names.index(name)][place] for name, place in found["special"]]
        key = original_key(search)  # The searches that this one seeds are then known again too.
        lines.append(SearchedLine(plan.interval, branches, names, special, warnings, remarks, key))
    return lines


def _search(
    problem: Problem, interval: Interval, effort: float, progress: Progress, seconds: float
) -> tuple[Progress, bool]:
    """Go on for about so long. Returns whether the search has ended."""
    system = scaled_system(problem, interval)
    started = perf_counter()
    search = BranchSearch(system, effort, progress)
    deadline = started + max(seconds, (perf_counter() - started) / OVERHEAD)
    goes_on = search.advance()
    while goes_on and perf_counter() < deadline:
        goes_on = search.advance()
    return search.pause(), not goes_on


def _cut(
    problem: Problem, plan: Solutions, arcs: Mapping[float, Sequence[Branch | None]]
) -> tuple[list[Cut], dict[Solve, Spectrum], list[Solve]]:
    system = scaled_system(problem, plan.search.interval)
    effort = plan.search.effort * plan.explore
    cuts = [solutions_at(system, around, mu, effort) for mu, around in arcs.items()]
    roots = [root for cut in cuts for root in cut.roots.values()] if plan.stability else []
    return cuts, {root: spectrum_at(problem, root.u, root.mu) for root in roots}, system.log


def describe_cuts(
    problem: Problem, cuts: Sequence[Cut], spectra: Mapping[Solve, Spectrum], log: Sequence[Solve]
) -> Step:
    roots = [item for cut in cuts for item in cut.roots.items()]
    labels = label_roots(problem, roots)
    records = solve_records(problem, labels, log)
    for k, root in enumerate(labels):  # The records of the roots come first.
        if root in spectra:
            records[k] = with_stability(records[k], spectra[root], spectra[root].unstable)
    note = {
        "warnings": [text for cut in cuts for text in cut.warnings],
        "numbers": [number for number, _ in roots],
    }
    return Step([*records], note)
