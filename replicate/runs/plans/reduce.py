"""The plan of a user's `reduce`: the greedy on searched lines, and its steps in the store."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from math import inf, nan
from typing import Any

import numpy as np

from replicate.branches.newton.method import UNIT_FREE, NewtonSettings
from replicate.branches.systems.dense import DENSE_UNKNOWNS
from replicate.branches.systems.interface import Solve
from replicate.branches.tasks import batches
from replicate.errors import ReplicateError
from replicate.problem.base import Problem
from replicate.problem.box import Box, Others
from replicate.problem.fingerprint.definition import digest
from replicate.problem.parameters import named_point, spelt
from replicate.problem.ranges import Interval, whole
from replicate.rom.certify.estimators import Estimate
from replicate.rom.greedy.loop import greedy
from replicate.rom.greedy.state import GreedyState, Target
from replicate.rom.greedy.training import SearchedLine, Validation
from replicate.rom.greedy.validation import trained_model
from replicate.rom.models.reducer import reduced_system
from replicate.rounding import round_mu
from replicate.runs.engine.runner import Run, Summary
from replicate.runs.plans.models import ModelPlan
from replicate.runs.plans.search import Search, SeededSearch, searched_lines
from replicate.runs.records.caveats import once_for_all_lines
from replicate.runs.records.convert import (
    estimate_from,
    estimate_records,
    placed,
    root_records,
    solve_from,
    solve_records,
)
from replicate.runs.records.model_arrays import (
    model_summary,
    reduced_labels,
    with_arrays,
)
from replicate.runs.records.model_outputs import model_outputs
from replicate.runs.records.names import label_roots
from replicate.runs.records.standalone_models import model_data, with_description
from replicate.runs.records.stored_model import trained_box
from replicate.store import BasisRecord, EstimateRecord, Record, RootRecord, SolveRecord, Step

UNSHARED_PARAMETERS = 2
"""With no more further parameters, the first lines are so few that each gets the whole effort."""
SHARED_EFFORT = {"tiny": 17.0, "other": 1.5}
"""With more, they share that of so many lines. A tiny problem's steps cost next to nothing."""
LINES_AT_ONCE = 8
"""Workers get so many searches between two reports of progress."""


@dataclass
class _Progress:
    """What a user is shown while the model is trained."""

    run: Run
    target: Target
    lines: int = 0
    size: int = 0
    worst: float = nan

    def show(self, waiting: int) -> None:
        """`waiting` lines are yet to be searched."""
        words = f"{self.lines} of {self.lines + waiting} lines, N = {self.size}"
        if self.size:
            words += (
                f", worst estimate {self.worst:.1e} for a tolerance of {self.target.tolerance:.1e}"
            )
        self.run.report(self.size / self.target.max_size, words)


@dataclass(frozen=True, kw_only=True)
class Reduce(ModelPlan):
    """`deflated` or `certified`, on the branches that the search finds; see `greedy`."""

    interval: Interval
    """The range of the first parameter."""
    others: Mapping[str, Interval] = field(default_factory=dict)
    """The ranges of the other parameters that are trained on."""
    points: int
    """The even training values on each line."""
    size: int
    """N_max."""
    tolerance: float
    effort: float = 1.0
    newton: NewtonSettings = UNIT_FREE

    def subject(self, problem: Problem) -> Problem:
        return whole(problem) if self.others else problem

    def compute(self, run: Run) -> Summary:
        box = trained_box(run.problem, vars(self))
        target = Target(self.tolerance, self.size, self.points, self.method == "certified")

        progress = _Progress(run, target)

        def search(lines: Mapping[Others, Sequence[SearchedLine]]) -> list[SearchedLine]:
            effort = self._first_effort(run.problem, box)
            jobs = [(box.slice(run.problem, at), self._search(lines[at], effort)) for at in lines]
            found: list[SearchedLine] = []
            for part in batches(jobs, LINES_AT_ONCE if run.cluster.parallel else 1):
                progress.show(len(jobs) - len(found))
                found += searched_lines(run, part)
                progress.lines += len(part)
            return found

        state = GreedyState(run.executor, self.newton, box, target, search)
        while step := run.recall(f"iteration {state.iteration + 1}"):
            _replay(state, step)
        for _ in greedy(state):
            if not any(line.branches for line in state.lines.values()):
                remarks = "".join(f" {text}" for text in _search_warnings(state))
                raise ReplicateError(
                    f"Found no solution of {run.problem.name} to reduce. "
                    f"Give the problem a better `guess`, or other ranges.{remarks}"
                )
            step = _describe(state)
            run.commit(f"iteration {state.iteration}", step.records, step.note)
            progress.size = state.basis.size
            progress.worst = state.largest_error()
            progress.show(0)
        return model_summary(state.reducer) | _summary(state)

    def _first_effort(self, problem: Problem, box: Box) -> float:
        """That of each first line. In a box of many parameters, these share a few lines' effort."""
        if len(box.others) <= UNSHARED_PARAMETERS:
            return self.effort
        if problem.degree == 1:  # A linear problem has no second solution for deflation to find.
            return 0.0
        total = SHARED_EFFORT["tiny" if problem.size <= DENSE_UNKNOWNS else "other"]
        return round_mu(self.effort * min(1.0, total / len(box.first_lines())))

    def _search(self, neighbours: Sequence[SearchedLine], effort: float) -> Search:
        """The first lines get the search of `solve`. Later ones start from their neighbours."""
        if not neighbours:
            return Search(interval=self.interval, effort=effort)
        # Of neighbours with the same diagram, the nearest has all that the others could give.
        unlike = {line.diagram[1]: line for line in reversed(neighbours)}
        starts = [state for line in unlike.values() for state in line.middles]
        seeds = digest([line.key for line in unlike.values()])
        return SeededSearch(interval=self.interval, effort=0.0, seeds=seeds, starts=starts)


def _summary(state: GreedyState) -> dict[str, object]:
    lines = state.lines
    missed = state.unresolved()
    rootless = [point for point in missed if state.lacks_a_root(point)]
    warnings = list(_search_warnings(state))
    for points, trouble in (
        (rootless, "has no root for some solution"),
        ([point for point in missed if point not in rootless], "misses its tolerance"),
    ):
        if points:
            mu, at = points[0]
            warnings.append(
                f"The model {trouble} at {len(points)} of {len(state.estimates)} training "
                f"points, such as {spelt(state.on_line(at), mu)}."
            )
    last = state.validations[-1] if state.validations else None
    if last and last.worst > state.target.tolerance and not missed:
        warnings.append(
            f"The model misses its tolerance at random points, with an error of {last.worst:.1e}."
        )
    if last and last.amiss:
        mu, at = last.amiss[0]
        warnings.append(
            f"At {len(last.amiss)} of {last.points} random points, such as "
            f"{spelt(state.on_line(at), mu)}, the model's roots are not those of the lines nearby."
        )
    return {
        "stop": state.stop,
        "validation_points": last.points if last else 0,
        "validation_error": last.worst if last else None,
        "iterations": state.iteration,
        "snapshots": sum(map(len, state.snapshots.values())),
        "lines": len(lines),
        "training": len(state.estimates),
        "estimator": state.largest_error(),
        "bifurcations": None if state.box.others else _bifurcations(lines[()]),
        "unestimated": [mu for mu, _ in rootless],
        "unresolved": [named_point(state.on_line(at), mu) or {"mu": mu} for mu, at in missed],
        "warnings": warnings,
    }


def _bifurcations(line: SearchedLine) -> list[float]:
    return sorted(round_mu(point.mu) for point in line.points)


def _search_warnings(state: GreedyState) -> Iterator[str]:
    if not state.box.others:
        yield from state.lines[()].remarks
        return
    places = {}
    for at, line in state.lines.items():
        _, *held = named_point(state.on_line(at), 0.0).items()
        places[", ".join(f"{name} = {value:g}" for name, value in held)] = line.remarks
    yield from once_for_all_lines(places)


def _describe(state: GreedyState) -> Step:
    """The iteration that has just ended: its basis, its solves, and each root with its estimate."""
    basis = state.basis
    outlines = [
        {
            "at": at,
            "values": [mu for mu, own in state.estimates if own == at],
            "changes": line.diagram[0],
            "counts": line.diagram[1],
            "complete": not line.warnings,
            "branches": line.names,
            "continua": line.continua,
            "numbers": [
                e.branch for p in state.estimates if p[1] == at for e in state.estimates[p]
            ],
        }
        for at, line in state.lines.items()
    ]
    record = BasisRecord(
        iteration=state.iteration,
        n=basis.size,
        dimension=len(basis.vectors),
        details={"lines": outlines, "stop": state.stop},
    )
    records: list[Record] = [_with_model(record, state) if state.stop else record]
    for at in state.places():
        records += (placed(state.on_line(at), record) for record in _line_records(state, at))

    # The records come line by line, and in the order of these lists.
    snapshots = [
        (p, list(state.snapshots[p])) for at in state.places() for p in state.logs if p[1] == at
    ]
    estimates = [
        (point, [(e.branch, e.drift, e.lipschitz) for e in found])
        for at in state.places()
        for point, found in state.estimates.items()
        if point[1] == at
    ]
    note = {
        "added_lines": state.added_lines,
        "samples": state.samples,
        "snapshots": snapshots,
        "estimates": estimates,
        "validated": state.has_met_unseen_lines,
        "validations": [asdict(validation) for validation in state.validations],
        "first_trial": state.reducer.next_first_trial,
    }
    return Step(records, note)


def _with_model(record: BasisRecord, state: GreedyState) -> BasisRecord:
    """The last basis record holds the whole model, so that it can be saved without its problem."""
    trained = trained_model(state)
    record = with_arrays(record, state.reducer, trained.roots)
    names = state.reducer.output_names()
    parts = lambda: trained, lambda: state.basis, record.operators or {}, state.target.tolerance
    outputs = model_outputs(state.problem, names, trained.model, *parts)
    return with_description(record, model_data(trained, state.basis, outputs), state.basis)


def _line_records(state: GreedyState, at: Others) -> Iterator[Record]:
    problem = state.on_line(at)
    iteration = state.iteration
    size = state.basis.size
    for point, log in state.logs.items():
        if point[1] == at:
            labels = label_roots(problem, list(state.snapshots[point].items()))
            yield from solve_records(problem, labels, log, iteration)

    estimates = [e for (_, own), found in state.estimates.items() if own == at for e in found]
    labels = reduced_labels(problem, state.reducer, [(e.branch, e.root) for e in estimates])
    yield from root_records(labels, iteration, size)
    yield from estimate_records(estimates, labels, iteration, size)
    if state.stop and at in state.lines:
        yield from _branch_records(state, at)


def _branch_records(state: GreedyState, at: Others) -> Iterator[RootRecord]:
    """The search's points in the final basis, as iteration 0. Predictions start from them."""
    line = state.lines[at]
    system = reduced_system(state.on_line(at), state.reducer.model())
    for name, branch in zip(line.names, line.projected(state.basis).values(), strict=True):
        for mu, a in zip(branch.values, branch.coefficients, strict=True):
            residual = float(np.linalg.norm(system.residual(a, mu)))
            root = Solve(mu, a, residual=residual)
            yield from root_records({root: (name, {})}, 0, state.basis.size)


def _replay(state: GreedyState, step: Step) -> None:
    """Repeat what a stored iteration added to the basis, and stand where it ended."""
    note = step.note
    state.begin_iteration()
    for lines in note["added_lines"]:
        state.add_lines([tuple(at) for at in lines])

    solves = (r for r in step.records if isinstance(r, SolveRecord) and r.branch)
    for (mu, at), numbers in note["snapshots"]:
        snapshots = {k: solve_from(state.on_line(tuple(at)), next(solves)) for k in numbers}
        state.snapshots[mu, tuple(at)] = snapshots
    state.samples = [(mu, tuple(at)) for mu, at in note["samples"]]
    state.extend_basis()

    roots = (r for r in step.records if isinstance(r, RootRecord) and r.iteration)
    records = (r for r in step.records if isinstance(r, EstimateRecord))
    for (mu, at), extras in note["estimates"]:
        state.estimates[mu, tuple(at)] = [_estimate(next(roots), next(records), e) for e in extras]
    (basis,) = (record for record in step.records if isinstance(record, BasisRecord))
    state.stop = basis.details["stop"]
    state.has_met_unseen_lines = note["validated"]
    state.validations = [_validation(**stored) for stored in note.get("validations", ())]
    state.reducer.next_first_trial = note.get("first_trial", 0)


def _validation(worst: float | None, amiss: Sequence[Any], **counts: int) -> Validation:
    """JSON has no infinity, and no tuples."""
    points = [(mu, tuple(at)) for mu, at in amiss]
    return Validation(worst=inf if worst is None else worst, amiss=points, **counts)


def _estimate(root: RootRecord, record: EstimateRecord, extra: Sequence[float | None]) -> Estimate:
    estimate = estimate_from(record, root, extra)
    return replace(
        estimate,
        beta=nan if record.beta is None else record.beta,
        field_error=inf if record.relative is None else record.relative,
    )
