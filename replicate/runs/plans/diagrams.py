"""Bifurcation diagrams: the searched branches with their stability and special points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from replicate.branches.continuation.curves import Branch
from replicate.branches.newton.method import UNIT_FREE, NewtonSettings
from replicate.branches.stability.along_branch import Examined, examine_stability
from replicate.branches.systems.interface import Solve
from replicate.branches.tasks import batches
from replicate.branches.units import scaled_system
from replicate.linalg.eigen.spectrum import Spectrum
from replicate.problem.base import Problem
from replicate.problem.parameters import Slice
from replicate.problem.ranges import Interval
from replicate.runs.engine.runner import Plan, Run, Summary
from replicate.runs.plans.search import Search
from replicate.runs.records.convert import solve_records
from replicate.runs.records.relabelling import with_new_outputs
from replicate.runs.records.searches import point_record, stored_branches, with_stability
from replicate.store import BifurcationRecord, Record, RunInfo, SolveRecord, Step
from replicate.store.lineage import under
from replicate.store.sql.steps import stored_steps
from replicate.words import counted

ORDINARY = 100
"""The points of an ordinary diagram. One with many more repays workers for a smaller problem."""

ARCS = 20
"""The most in one step. Two steps both examine the point that they share."""


@dataclass(frozen=True, kw_only=True)
class Diagram(Plan):
    kind = "diagram"
    stability: ClassVar[bool] = True
    search: Search
    newton: NewtonSettings = UNIT_FREE

    def compute(self, run: Run) -> Summary:
        branches = stored_branches(run.store, run.problem, run.inputs[0])
        findings = run.inputs[0].summary
        return commit_diagram(run, self.search.interval, branches, findings, self.stability)

    def relabel(self, run: Run, twin: RunInfo) -> Summary | None:
        """With the steps in place under their new names, `compute` only sums them up."""
        search = run.inputs[0]
        earlier = run.store.find(under(search, twin.definition))
        if earlier is None:
            return None
        renaming = dict(zip(earlier.summary["names"], search.summary["names"], strict=True))
        for name, step in stored_steps(run.store, twin):
            branch, _, first = name.rpartition(" from ")
            records = with_new_outputs(run.problem, step.records, renaming)
            run.commit(f"{renaming[branch]} from {first}", records, step.note)
        return self.compute(run)


@dataclass(frozen=True, kw_only=True)
class BareDiagram(Diagram):
    """Without stability, and so without Hopf points."""

    stability: bool = False  # type: ignore[misc]


def commit_diagram(
    run: Run,
    interval: Interval,
    branches: Sequence[Branch],
    findings: Summary,
    stability: bool = True,
) -> Summary:
    """Examine the branches, a stretch in each step. `findings` is the note of their search."""
    problem = run.problem
    by_name = dict(zip(findings["names"], branches, strict=True))
    listed = {tuple(place) for place in findings["special"]}
    stretches = {
        f"{name} from {arcs[0]}": (name, arcs[0], branch[arcs[0] : arcs[-1] + 2])
        for name, branch in by_name.items()
        for arcs in batches(range(len(branch) - 1), ARCS)
    }

    def noted(name: str, key: str, before: float = float("inf")) -> list[float]:
        steps = (
            step for step, (own, first, _) in stretches.items() if own == name and first < before
        )
        # A step that an earlier release stored has no note "between".
        return [mu for step in steps for mu in run.notes(step).get(key, ())]

    def describe(step: str, result: tuple[list[Examined], list[Solve]]) -> Step:
        name, first, _ = stretches[step]
        examined, log = result
        shared = int(first > 0)
        records: list[Record] = []
        own = examined[shared:]
        searched = first + shared
        added = [*noted(name, "hopf", first), *noted(name, "between", first)]
        for place, item in enumerate(own, searched + len(added)):
            record = point_record(problem, item.point, name, place)
            records.append(with_stability(record, item.spectrum, item.unstable))
            is_listed = item.frequency if item.is_added else (name, searched) in listed
            if is_listed and interval[0] <= item.point.mu <= interval[1]:
                records.append(_special(item, record))
            searched += not item.is_added
        kept = {item.point.root for item in examined}
        records += solve_records(problem, {}, (solve for solve in log if solve not in kept))
        note = {
            "hopf": [item.point.mu for item in own if item.frequency],
            "between": [item.point.mu for item in own if item.is_added and not item.frequency],
            "vague": [item.point.mu for item in own if not item.located],
            "unknown": [item.point.mu for item in own if stability and item.unstable is None],
        }
        return Step(records, note)

    run.executor = run.cluster.executor(problem, max(1.0, sum(map(len, branches)) / ORDINARY))
    tasks = {
        step: (interval, points, [k for k in range(len(points)) if (name, first + k) in listed])
        for step, (name, first, points) in stretches.items()
    }
    run.steps(_examine if stability else _skip, tasks, describe)
    doubts = (_doubts(name, noted(name, "vague"), noted(name, "unknown")) for name in by_name)
    return {
        "reach": min(
            (s.reach for s in run.store.solves(run=run.id) if s.branch and s.reach), default=None
        ),
        "outputs": list(problem.outputs(branches[0][0].root.u, branches[0][0].mu))
        if branches
        else [],
        "has_criticality": True,
        "along": problem.along if isinstance(problem, Slice) else "mu",
        "warnings": [text for texts in doubts for text in texts],
    }


def _examine(
    problem: Problem, interval: Interval, branch: Branch, listed: Sequence[int]
) -> tuple[list[Examined], list[Solve]]:
    system = scaled_system(problem, interval)
    return examine_stability(system, branch, listed), system.log


def _skip(
    problem: Problem, interval: Interval, branch: Branch, listed: Sequence[int]
) -> tuple[list[Examined], list[Solve]]:
    return [Examined(point, Spectrum.without_values()) for point in branch], []


def _special(item: Examined, record: SolveRecord) -> BifurcationRecord:
    return BifurcationRecord(
        mu=item.point.mu,
        branch=record.branch,
        kind=item.point.kind,
        frequency=item.frequency,
        multiplicity=item.point.kernel,
        outputs=record.outputs,
        criticality=item.criticality,
    )


def _doubts(name: str, vague: Sequence[float], unknown: Sequence[float]) -> list[str]:
    doubts = [
        f"The Hopf point of {name} near mu = {mu:.6g} could not be located exactly." for mu in vague
    ]
    if unknown:
        doubts.append(
            f"The stability of {name} is unknown at {counted(len(unknown), 'point')}, from "
            f"mu = {min(unknown):.6g} to {max(unknown):.6g}. Hopf points there may be missing."
        )
    return doubts
