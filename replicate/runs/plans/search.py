"""The search as a plan, its branches in the store, and the solutions cut from them."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import InitVar, dataclass, replace
from time import perf_counter
from typing import Protocol, runtime_checkable

from replicate.arrays import Vector
from replicate.branches.continuation.arclength import Point
from replicate.branches.continuation.crossings import BranchPoint
from replicate.branches.continuation.curves import Branch, bracket
from replicate.branches.continuation.special_points import Trace
from replicate.branches.continuation.switching import Crossing
from replicate.branches.continuation.tracer import Tracer
from replicate.branches.newton.method import UNIT_FREE, NewtonSettings
from replicate.branches.search.at_one_value import Cut, solutions_at
from replicate.branches.search.branch_search import BranchSearch, Findings, GrowingCurve, Progress
from replicate.branches.search.distant import ARTEFACT
from replicate.branches.stability.growth import Spectrum, spectrum_at
from replicate.branches.systems.interface import NOT_FINITE, Solve, State
from replicate.branches.tasks import batches
from replicate.branches.units import scaled_system, solution_scale
from replicate.problem.base import Problem
from replicate.problem.parameters import named_point
from replicate.problem.ranges import Interval, whole
from replicate.rom.greedy.training import SearchedLine
from replicate.runs.engine.runner import Plan, Run, Summary
from replicate.runs.records.convert import solve_from, solve_records
from replicate.runs.records.names import branch_names, label_roots
from replicate.store import Record, RunInfo, RunSpec, SolveRecord, Step, Store
from replicate.words import counted

CHECKPOINT_SECONDS = 3.0
OVERHEAD = 0.03
"""Checkpoints are rarer where they would take more than this share of the time."""

PARTS = Progress, Findings, GrowingCurve, Tracer, Trace, Point, BranchPoint, Crossing, Solve
"""The classes that the progress of a search consists of."""


ROUGH = 0.2
"""The mesh does not resolve a solution whose gradient has a larger relative error."""
TINY = 1e-6
"""A solution below this share of a typical one is zero, and the rest of it round-off."""


@runtime_checkable
class OnMesh(Protocol):
    """A problem that can estimate the relative error that its mesh leaves in a solution."""

    def _roughness(self, u: Vector) -> float: ...


@dataclass(frozen=True, kw_only=True)
class Search(Plan):
    """Every branch that can be found in an interval. All other plans for a problem draw on it."""

    kind = "search"
    interval: Interval
    effort: float = 1.0
    newton: NewtonSettings = UNIT_FREE

    def compute(self, run: Run) -> Summary:
        if run.recall("search") is None:
            found, log = searched(run, self.interval, self.effort, self.first_progress())
            step = describe_findings(run.problem, found, log)
            run.commit("search", step.records, step.note)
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

    def needs(self) -> Sequence[Plan]:
        return [self.search]

    def spec(self, problem: Problem) -> RunSpec:
        """Release 916805c named the solutions of a slice otherwise, so its runs are not reused."""
        spec = super().spec(problem)
        if named_point(problem, 0.0):
            return replace(spec, settings={**spec.settings, "names": "by output"})
        return spec

    def compute(self, run: Run) -> Summary:
        branches = stored_branches(run.store, run.problem, run.inputs[0])
        tasks = {
            f"from {part[0]}": (self, {mu: [bracket(b, mu) for b in branches] for mu in part})
            for part in batches(self.values, 16)
        }
        run.steps(_cut, tasks, lambda _, result: _describe_cuts(run.problem, *result))
        return {"warnings": [text for name in tasks for text in run.notes(name)["warnings"]]}


def searched(
    run: Run, interval: Interval, effort: float, start: Progress
) -> tuple[Findings, list[Solve]]:
    """What the search finds, and its log. It goes on from the run's checkpoint, if any."""
    progress, seconds = run.restore(PARTS) or start, CHECKPOINT_SECONDS
    while True:
        ((progress, is_done),) = run.executor.map(_search, [(interval, effort, progress, seconds)])
        if is_done:
            return progress.found, progress.log
        run.report(0.0, counted(len(progress.found.branches), "branch"))
        seconds = max(CHECKPOINT_SECONDS, run.checkpoint(progress) / OVERHEAD)


def caveats(found: Summary) -> list[str]:
    """All that a user of a search's results must be warned of."""
    texts = []
    if found["continua"]:
        texts.append(
            f"The Jacobian is singular all along {_listed(found['continua'])}, as on a continuum "
            "of solutions. One solution stands for each continuum."
        )
    if found.get("unresolved"):
        texts.append(
            f"The mesh does not resolve {_listed(found['unresolved'])}, which may be an artefact. "
            "Refine the mesh, or leave such solutions out with `admissible` or with `--effort 0`."
        )
    if found.get("excluded") and not found["names"]:
        texts.append("Every solution that was found is excluded by the problem's `admissible`.")
    return [*texts, *found["warnings"]]


def escape_notes(found: Summary) -> list[str]:
    """Where branches were left on their way to infinity."""
    return [
        f"A branch runs off to infinity, and was left at mu = {mu:.10g}."
        for mu in sorted(set(found.get("escapes", ())))
    ]


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def searched_lines(run: Run, jobs: Sequence[tuple[Problem, Search]]) -> list[SearchedLine]:
    """The searches of some slices, from the store if it has them."""
    lines = []
    for (problem, plan), search in zip(jobs, run.require(jobs), strict=True):
        found = search.summary
        branches = stored_branches(run.store, problem, search)
        # A line may well lie beyond every fold, so Newton's failure on it is no news. A NaN is.
        warnings = [text for text in found["warnings"] if branches or NOT_FINITE in text]
        remarks = caveats({**found, "warnings": warnings})
        names = found["names"]
        special = [branches[names.index(name)][place] for name, place in found["special"]]
        lines.append(
            SearchedLine(plan.interval, branches, names, special, warnings, remarks, search.key)
        )
    return lines


def once_for_all_lines(warnings: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """Each kind of warning once, with the first line that it concerns. The keys name the lines."""
    alike = defaultdict(list)
    for place, texts in warnings.items():
        for text in texts:
            alike[re.sub(r"-?\d[\d.e+-]*", "", text)].append((place, text))
    for (place, text), *rest in alike.values():
        others = len({other for other, _ in rest} - {place})
        more = f", and on {others} more" if others else ""
        yield f"On the line {place}{more}: {text}"


def stored_branches(store: Store, problem: Problem, search: RunInfo) -> list[Branch]:
    """The branches of a finished search, in the order of their numbers."""
    marks = {(name, place): rest for name, place, *rest in search.summary["marks"]}
    branches: dict[str, list[Point]] = {name: [] for name in search.summary["names"]}
    for record in store.solves(run=search, arrays=True):
        if record.branch and record.tangent:
            kind, kernel = marks.get((record.branch, record.iteration), ("", 0))
            point = Point(solve_from(problem, record), record.tangent["z"][1], kind, kernel)
            branches[record.branch].append(point)
    return list(branches.values())


def describe_findings(problem: Problem, found: Findings, log: Sequence[Solve]) -> Step:
    """Each branch point by point. The note has what the records cannot hold."""
    names = branch_names(problem, found.branches)
    records: list[Record] = []
    marks: list[tuple[str, int, str, int]] = []
    special: dict[Solve, tuple[str, int] | None] = {point.root: None for point in found.special}
    for name, branch in zip(names, found.branches, strict=True):
        for place, point in enumerate(branch):
            record = point_record(problem, point, name, place)
            records.append(replace(record, tangent={"z": (("unknown_and_mu",), point.tangent)}))
            marks += [(name, place, point.kind, point.kernel)] if point.kernel else []
            # A special point is listed with the first branch that has it.
            if point.root in special and not special[point.root]:
                special[point.root] = (name, place)
    kept = {point.root for branch in found.branches for point in branch}
    records += solve_records(problem, {}, (solve for solve in log if solve not in kept))
    continua = [
        n for n, b in zip(names, found.branches, strict=True) if any(p.on_continuum for p in b)
    ]
    note = {
        "names": names,
        "marks": marks,
        "special": [place for place in special.values() if place],
        "continua": continua,
        "unresolved": [
            n for n, b in zip(names, found.branches, strict=True) if _is_rough(problem, b)
        ],
        "escapes": found.escapes,
        "excluded": found.excluded,
        "warnings": found.warnings,
        "attempts": found.attempts,
        "artefacts": sum(solve.failure == ARTEFACT for solve in log),
    }
    return Step(records, note)


def _is_rough(problem: Problem, branch: Branch) -> bool:
    """Whether the mesh is too coarse for most of a branch, judged at three of its points."""
    own = whole(problem)
    if not isinstance(own, OnMesh):
        return False
    states = [branch[len(branch) * quarter // 4].root.u for quarter in (1, 2, 3)]
    zero = TINY * solution_scale(problem)
    states = [u for u in states if u @ (problem.product @ u) > zero**2]
    return sum(own._roughness(u) > ROUGH for u in states) > 1


def point_record(problem: Problem, point: Point, name: str, place: int) -> SolveRecord:
    outputs = problem.outputs(point.root.u, point.mu)
    return solve_records(problem, {point.root: (name, outputs)}, (), place)[0]


def with_stability(record: SolveRecord, spectrum: Spectrum, unstable: int | None) -> SolveRecord:
    """A record with its count of growing modes, and its rightmost eigenvalue."""
    record = replace(record, unstable=unstable, reach=spectrum.reach)
    for first in spectrum.values[:1].tolist():
        record = replace(record, growth_rate=first.real, frequency=abs(first.imag))
    return record


def _search(
    problem: Problem, interval: Interval, effort: float, progress: Progress, seconds: float
) -> tuple[Progress, bool]:
    """Go on for about so long. Returns whether the search has ended."""
    system, started = scaled_system(problem, interval), perf_counter()
    search = BranchSearch(system, effort, progress)
    deadline = started + max(seconds, (perf_counter() - started) / OVERHEAD)
    while (goes_on := search.advance()) and perf_counter() < deadline:
        pass
    return search.pause(), not goes_on


def _cut(
    problem: Problem, plan: Solutions, arcs: Mapping[float, Sequence[Branch | None]]
) -> tuple[list[Cut], dict[Solve, Spectrum], list[Solve]]:
    system = scaled_system(problem, plan.search.interval)
    effort = plan.search.effort * plan.explore
    cuts = [solutions_at(system, around, mu, effort) for mu, around in arcs.items()]
    roots = [root for cut in cuts for root in cut.roots.values()] if plan.stability else []
    return cuts, {root: spectrum_at(problem, root.u, root.mu) for root in roots}, system.log


def _describe_cuts(
    problem: Problem, cuts: Sequence[Cut], spectra: Mapping[Solve, Spectrum], log: Sequence[Solve]
) -> Step:
    labels = label_roots(problem, [item for cut in cuts for item in cut.roots.items()])
    records: list[Record] = [*solve_records(problem, labels, log)]
    for k, root in enumerate(labels):
        if (spectrum := spectra.get(root)) and isinstance(record := records[k], SolveRecord):
            records[k] = with_stability(record, spectrum, spectrum.unstable)
    return Step(records, {"warnings": [text for cut in cuts for text in cut.warnings]})
