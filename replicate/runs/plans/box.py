"""The plan that builds a reduced model over a box of parameters."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from math import inf, nan

from replicate.branches.newton.method import UNIT_FREE, NewtonSettings
from replicate.branches.systems.interface import Solve
from replicate.branches.units import solution_scale
from replicate.errors import ReplicateError
from replicate.problem.base import Problem
from replicate.problem.parameters import default_values
from replicate.problem.ranges import Interval, ranges
from replicate.rom.certify.estimators import Correction
from replicate.rom.greedy.box_greedy import box_greedy, errors, unresolved
from replicate.rom.greedy.box_model import BoxGoal, BoxModel
from replicate.rom.greedy.training import Point, broken_ends
from replicate.rom.models.surrogate import reduced_outputs
from replicate.runs.engine.runner import Plan, Run, Summary
from replicate.runs.records import convert as translate
from replicate.runs.records.box_models import lines_from, named, outline, trained_box
from replicate.runs.records.stored_model import with_arrays
from replicate.store import BasisRecord, EstimateRecord, Record, RootRecord, SolveRecord, Step


@dataclass(frozen=True, kw_only=True)
class BoxGreedy(Plan):
    """The deflated greedy for a problem of several parameters; see `box_greedy`."""

    kind = "reduce"
    method: str = "deflated"
    interval: Interval
    """The range of the first parameter."""
    others: Mapping[str, Interval]
    points: int = 13
    """The training values with which each line along the first parameter starts."""
    size: int = 120
    """N_max."""
    tolerance: float = 5e-4
    """On the relative Newton correction: half the paper's 1e-3, to hold that between the lines."""
    effort: float = 1.0
    newton: NewtonSettings = UNIT_FREE

    @classmethod
    def of(cls, problem: Problem, interval: Interval | None = None) -> BoxGreedy:
        """The plan for the problem's own box, or with another range of its first parameter."""
        spans = {name: (float(min(r)), float(max(r))) for name, r in ranges(problem).items()}
        first = spans.pop(next(iter(spans)))
        return cls(interval=interval or first, others=spans)

    def compute(self, run: Run) -> Summary:
        problem, box = run.problem, trained_box(run.problem, vars(self))
        goal = BoxGoal(self.tolerance, self.size, self.points, self.effort)
        model = BoxModel(run.executor, self.newton, box, goal)
        while step := run.recall(f"iteration {model.now.number + 1}"):
            _replay(model, step)
        for now in box_greedy(model):
            run.commit(f"iteration {now.number}", _records(model), {"validated": now.validated})
            size, worst = model.basis.size, max(errors(model).values())
            run.report(size / self.size, f"N = {size}, estimator {worst:.1e}")
        if not model.snapshots:
            raise ReplicateError(
                f"Found no solution of {problem.name} on any line that was searched. "
                "Give the problem a better `guess`, or other ranges."
            )
        now, missed = model.now, unresolved(model)
        return {
            "n": model.basis.size,
            "dimensions": model.basis.dimensions,
            "outputs": _output_names(problem),
            "scale": solution_scale(problem),
            "stop": now.stop,
            "iterations": now.number,
            "snapshots": sum(map(len, model.snapshots.values())),
            "lines": len(now.lines),
            "training": len(now.estimates),
            "estimator": max(errors(model).values()),
            "unresolved": [_by_name(problem, point) for point in missed],
            "warnings": [*model.warnings, *_warnings(model, missed)],
        }


def _warnings(model: BoxModel, missed: list[Point]) -> Iterator[str]:
    ends = broken_ends(model.box, model.now.lines)
    for points, trouble in (
        ([point for point in missed if point not in ends], "The model misses its tolerance at"),
        (ends, "A branch ends without a partner, or could not be followed, next to"),
    ):
        if points:
            first = ", ".join(f"{k} = {x:g}" for k, x in _by_name(model.problem, points[0]).items())
            total = len(model.now.estimates)
            yield f"{trouble} {len(points)} of {total} training points, such as {first}."


def _by_name(problem: Problem, point: Point) -> dict[str, float]:
    return dict(zip(ranges(problem), (point[0], *point[1]), strict=True))


def _output_names(problem: Problem) -> list[str]:
    return list(problem.outputs(problem.lifting, *default_values(problem).values()))


def _records(model: BoxModel) -> Iterator[Record]:
    """The iteration in progress: its basis, its full solves, and every root with its estimate."""
    problem, basis, now = model.problem, model.basis, model.now
    details = {
        "samples": [[mu, *at] for mu, at in now.samples],
        "lines": outline(now.lines),
        "warnings": model.warnings,
        "stop": now.stop,
    }
    record = BasisRecord(
        iteration=now.number, n=basis.size, dimension=len(basis.vectors), details=details
    )
    yield with_arrays(record, model.reducer) if now.stop else record
    yield from _solves(model)
    outputs = reduced_outputs(problem, model.reducer.model(), _output_names(problem), lambda: basis)
    for mu, at in ((mu, at) for at, line in now.lines.items() for mu in line.roots):
        labels = named(problem, now.lines[at].roots[mu], at, outputs)
        roots = translate.root_records(labels, now.number, basis.size)
        for root, estimate in zip(roots, now.estimates[mu, at], strict=True):
            yield (root := replace(root, parameters=_by_name(problem, (mu, at))))
            yield _estimate_record(root, estimate)


def _solves(model: BoxModel) -> Iterator[SolveRecord]:
    problem, now = model.problem, model.now
    for at, log in now.logs.items():
        kept: dict[Solve, tuple[str, Mapping[str, float]]] = {}
        for point in (point for point in now.samples if point[1] == at):
            labels = named(problem, model.snapshots[point], at, lambda u, p: problem.outputs(u, *p))
            kept |= {snapshot: labels[snapshot] for snapshot in now.samples[point]}
        for record in translate.solve_records(problem, kept, log, now.number):
            yield replace(record, parameters=_by_name(problem, (record.mu, at)))


def _estimate_record(root: RootRecord, estimate: Correction) -> EstimateRecord:
    """The Newton correction needs no beta, so there is none."""
    return EstimateRecord(
        mu=root.mu,
        parameters=root.parameters,
        branch=root.branch,
        iteration=root.iteration,
        n=root.n,
        residual_norm=estimate.residual_norm,
        solution_norm=estimate.solution_norm,
        beta=nan,
        beta_computed=False,
        linear=None,
        relative=translate.finite(estimate.relative),
        correction=translate.finite(estimate.length),
    )


def _replay(model: BoxModel, step: Step) -> None:
    """Repeat what a stored iteration added to the basis, and stand where it ended."""
    (basis,) = (record for record in step.records if isinstance(record, BasisRecord))
    snapshots = defaultdict(list)
    for r in step.records:
        if isinstance(r, SolveRecord) and r.branch:
            snapshots[tuple(r.parameters.values())].append(translate.solve_from(model.problem, r))
    model.begin_iteration()
    model.extend({(mu, tuple(at)): snapshots[mu, *at] for mu, *at in basis.details["samples"]})
    roots = (record for record in step.records if isinstance(record, RootRecord))
    stored = (
        Correction(r.residual_norm, r.solution_norm, *map(_or_infinite, (r.correction, r.relative)))
        for r in step.records
        if isinstance(r, EstimateRecord)
    )
    now, model.warnings = model.now, basis.details["warnings"]
    now.lines = lines_from(basis.details["lines"], roots)
    now.estimates = {
        (mu, at): list(islice(stored, len(found)))
        for at, line in now.lines.items()
        for mu, found in line.roots.items()
    }
    now.validated, now.stop = step.note["validated"], basis.details["stop"]


def _or_infinite(value: float | None) -> float:
    return inf if value is None else value
