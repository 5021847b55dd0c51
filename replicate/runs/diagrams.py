"""Bifurcation diagrams: the searched branches with their stability and special points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from replicate.branches.curves import Branch
from replicate.branches.diagram import Examined, examine
from replicate.branches.newton import UNIT_FREE, NewtonSettings
from replicate.branches.system import Solve
from replicate.branches.units import scaled_system
from replicate.problem.base import Problem
from replicate.problem.parameters import Interval, Slice
from replicate.runs.lab import Plan, Run, Summary
from replicate.runs.search import Search, point_record, stored_branches, with_stability
from replicate.runs.translate import solve_records
from replicate.store import BifurcationRecord, Record, Step

ORDINARY = 100
"""The points of an ordinary diagram. One with many more repays workers for a smaller problem."""


@dataclass(frozen=True, kw_only=True)
class Diagram(Plan):
    kind = "diagram"
    search: Search
    newton: NewtonSettings = UNIT_FREE

    def needs(self) -> Sequence[Plan]:
        return [self.search]

    def compute(self, run: Run) -> Summary:
        branches = stored_branches(run.store, run.problem, run.inputs[0])
        return commit_diagram(run, self.search.interval, branches, run.inputs[0].summary)


def commit_diagram(
    run: Run, interval: Interval, branches: Sequence[Branch], findings: Summary
) -> Summary:
    """Examine each branch in a step of its own. `findings` is the note of their search."""
    problem, by_name = run.problem, dict(zip(findings["names"], branches, strict=True))
    listed = {tuple(place) for place in findings["special"]}

    def describe(name: str, result: tuple[list[Examined], list[Solve]]) -> Step:
        records: list[Record] = []
        (examined, log), searched = result, 0
        for place, item in enumerate(examined):
            point = item.point
            record = point_record(problem, point, name, place)
            records.append(with_stability(record, item.spectrum, item.unstable))
            is_listed = item.frequency or (name, searched) in listed
            if is_listed and interval[0] <= point.mu <= interval[1]:
                records.append(
                    BifurcationRecord(
                        mu=point.mu,
                        branch=name,
                        kind=point.kind,
                        frequency=item.frequency,
                        multiplicity=point.kernel,
                        outputs=record.outputs,
                    )
                )
            searched += not item.frequency
        kept = {item.point.root for item in examined}
        records += solve_records(problem, {}, (solve for solve in log if solve not in kept))
        return Step(records, {"warnings": _doubts(name, examined)})

    run.executor = run.cluster.executor(problem, max(1.0, sum(map(len, branches)) / ORDINARY))
    run.steps(_examine, {name: (interval, branch) for name, branch in by_name.items()}, describe)
    return {
        "reach": min(
            (s.reach for s in run.store.solves(run=run.id) if s.branch and s.reach), default=None
        ),
        "outputs": list(problem.outputs(branches[0][0].root.u, branches[0][0].mu))
        if branches
        else [],
        "along": problem.along if isinstance(problem, Slice) else "mu",
        "warnings": [text for name in by_name for text in run.notes(name)["warnings"]],
    }


def _examine(
    problem: Problem, interval: Interval, branch: Branch
) -> tuple[list[Examined], list[Solve]]:
    system = scaled_system(problem, interval)
    return examine(system, branch), system.log


def _doubts(name: str, examined: Sequence[Examined]) -> list[str]:
    doubts = [
        f"The Hopf point of {name} near mu = {item.point.mu:.6g} could not be located exactly."
        for item in examined
        if not item.located
    ]
    if unknown := [item.point.mu for item in examined if item.unstable is None]:
        doubts.append(
            f"The stability of {name} is unknown at {len(unknown)} points, from "
            f"mu = {min(unknown):.6g} to {max(unknown):.6g}. Hopf points there may be missing."
        )
    return doubts
