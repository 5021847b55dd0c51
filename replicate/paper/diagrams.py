"""The experiments that locate the channel's bifurcations at full order."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from replicate.branches.newton.method import NewtonSettings, newton
from replicate.branches.search.branch_search import BranchSearch
from replicate.branches.search.progress import Findings, Progress
from replicate.branches.systems.interface import Solve
from replicate.branches.systems.scaled import ScaledSystem
from replicate.branches.units import scaled_system, units_of
from replicate.errors import ReplicateError
from replicate.paper.full_order import Survey, surveyed
from replicate.problem.base import Problem
from replicate.problem.ranges import Interval
from replicate.runs.engine.runner import Plan, Run, Summary
from replicate.runs.plans.diagrams import commit_diagram
from replicate.runs.plans.search import searched
from replicate.runs.records.convert import solve_records
from replicate.runs.records.searches import describe_findings
from replicate.store import BifurcationRecord, Record, SolveRecord, Step


@dataclass(frozen=True, kw_only=True)
class SurveyDiagram(Plan):
    """The curves through the roots that the paper's deflated continuation finds."""

    kind = "diagram"
    survey: Survey

    def compute(self, run: Run) -> Summary:
        seeds = {
            seed.branch: seed for seed in surveyed(run.store, run.problem, run.inputs[0])[::-1]
        }
        roots = [Solve(seed.mu, seed.u) for seed in seeds.values()][::-1]
        found, log = searched(
            run, self.survey.interval, 0.0, Progress(roots, starts=[], detached=True)
        )
        step = describe_findings(run.problem, found, log)
        run.commit(
            "curves", (r for r in step.records if isinstance(r, SolveRecord) and not r.branch)
        )
        return commit_diagram(run, self.survey.interval, found.branches, step.note)


@dataclass(frozen=True, kw_only=True)
class Locate(Plan):
    """The branch points in a short interval, on the branch that the trivial guess leads to."""

    kind = "locate"
    has_fields = False
    interval: Interval

    def compute(self, run: Run) -> Summary:
        problem = run.problem

        def describe(name: str, result: tuple[Findings, list[Solve]]) -> Step:
            records: list[Record] = []
            for point in result[0].special:
                outputs = problem.outputs(point.root.u, point.mu)
                (branch,) = problem.branch_names([outputs]) or ["branch-0"]
                records.append(
                    BifurcationRecord(mu=point.mu, branch=branch, kind=point.kind, outputs=outputs)
                )
            return Step([*records, *solve_records(problem, {}, result[1])], {})

        run.steps(_locate, {"locate": (self.interval,)}, describe)
        return {"free_unknowns": problem.size}


class _Window(ScaledSystem):
    """A short interval, in which steps are as long as in a search of the problem's whole range."""

    def extent(self, mu: float) -> float:
        return self._whole_range.extent(mu)

    @cached_property
    def _whole_range(self) -> ScaledSystem:
        return scaled_system(self.problem)


def _locate(problem: Problem, interval: Interval) -> tuple[Findings, list[Solve]]:
    system = _Window(problem, interval, units_of(problem))
    root = newton(system, interval[1], system.guess(interval[1]), NewtonSettings())
    search = BranchSearch(system, 0.0, Progress([root], starts=[], log=system.log))
    while not search.found.branches:
        if not search.advance():
            raise ReplicateError(f"Newton's method fails at an end of {interval}.")
    return Findings(special=search.found.special), system.log
