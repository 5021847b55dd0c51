"""The branches of a fine problem, traced from those that a search found on a coarser mesh."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from math import sqrt
from typing import Any, cast

from replicate.arrays import Vector
from replicate.branches.continuation.curves import Branch, interpolated
from replicate.branches.counterparts import paired_branches, telling_values
from replicate.branches.search.distant import patience
from replicate.branches.search.progress import Progress
from replicate.branches.systems.scaled import ScaledSystem, Units
from replicate.branches.units import scaled_system
from replicate.fem.transfer import Transfer
from replicate.problem.base import Problem
from replicate.problem.ranges import Interval
from replicate.rom.greedy.training import SearchedLine
from replicate.rounding import round_mu
from replicate.runs.engine.runner import COARSE, Run, Summary
from replicate.runs.plans.coarser.levels import carried_point, mesh_keys, named_by, on_same_line
from replicate.runs.plans.printed_reduction import Reduction, SearchedGreedy
from replicate.runs.plans.reduce import Reduce
from replicate.runs.plans.search import PARTS, Search, continued
from replicate.runs.records.caveats import ON_MESH, from_coarse_mesh
from replicate.runs.records.searches import describe_findings, stored_branches
from replicate.store import RunInfo, Store

CLOSE = 0.1
"""A coarse state within this share of its size from a fine branch needs no solve of its own."""


def search_plan(
    interval: Interval, effort: float, coarser: Sequence[str], method: str = "full"
) -> Search:
    """The search on one mesh, given the keys of those below it."""
    if not coarser:
        return Search(interval=interval, effort=effort, method=method)
    return CarriedSearch(interval=interval, effort=effort, method=method, coarser=tuple(coarser))


def coarse_searches(
    problem: Problem, coarser: Sequence[Problem], interval: Interval, effort: float
) -> list[tuple[Problem, Search]]:
    """Each coarser problem on the line of this one, with its search. The coarsest comes first.

    Left to itself, a search spends a few seconds on random guesses however cheap its steps are,
    which would undo the gain of a coarse mesh. It gets the geometric mean of that many steps and
    of those on the fine mesh: more than the fine mesh would get, in less time.
    """

    def steps(level: Problem) -> int:
        return patience(ScaledSystem(level, interval, Units(0.0)))

    if not coarser:
        return []
    level = on_same_line(coarser[-1], problem)
    effort = round_mu(effort * sqrt(steps(problem) / steps(level)))
    plan = search_plan(interval, effort, mesh_keys(coarser[:-1]), COARSE)
    return [*coarse_searches(level, coarser[:-1], interval, effort), (level, plan)]


@dataclass(frozen=True, kw_only=True)
class CarriedSearch(Search):
    """The branches of the next coarser mesh, corrected and traced. Only the coarsest deflates.

    The tracer locates this mesh's own folds and branch points, and switches at those. So it also
    finds a branch that the coarse mesh lacks, if a bifurcation joins that to a known one.
    """

    coarser: tuple[str, ...]
    """The `mesh_keys` of the coarser problems."""

    def compute(self, run: Run) -> Summary:
        if run.recall("search") is not None:
            return run.notes("search")
        coarser = named_by(run, self.coarser)
        coarse, plan = coarse_searches(run.problem, coarser, self.interval, self.effort)[-1]
        (below,) = run.require([(coarse, plan)])
        transfer = Transfer(coarse, run.problem)
        guides = [
            [carried_point(transfer, point) for point in branch]
            for branch in stored_branches(run.store, coarse, below)
        ]
        system = scaled_system(run.problem, self.interval)
        progress = self._traced(run, system, guides)
        found = progress.found
        pairs = _counterparts(system, guides, found.branches)
        # A branch keeps the number that it has on the coarse mesh, as far as the two agree.
        matched = list(dict.fromkeys(fine for _, fine in pairs))
        new = [number for number in range(len(found.branches)) if number not in matched]
        found.branches = [found.branches[number] for number in matched + new]
        step = describe_findings(run.problem, found, progress.log)
        survivors = {number for number, _ in pairs}
        lost = [name for k, name in enumerate(below.summary["names"]) if k not in survivors]
        gained = step.note["names"][len(matched) :]
        note = step.note | _comparison(coarse, run.problem, below.summary, lost, gained)
        note["warnings"] += step.note["warnings"]
        run.commit("search", step.records, note)
        return run.notes("search")

    def find_twin(self, store: Store, problem: Problem, inputs: Sequence[RunInfo]) -> None:
        """Its notes name branches, so under new names it is computed again."""
        return

    def _traced(self, run: Run, system: ScaledSystem, guides: Sequence[Branch]) -> Progress:
        """Start from each coarse branch where no fine one is close to it, then from the guess."""
        progress = run.restore(PARTS) or Progress(starts=[], detached=bool(self.effort))
        progress = continued(run, self.interval, 0.0, progress)
        for number, guide in enumerate(guides):
            for mu in telling_values(guide):
                if number in paired_branches(system, guides, progress.found.branches, mu, CLOSE):
                    continue
                progress.seeds.append((cast(Vector, interpolated(system, guide, mu)), mu))
                progress = continued(run, self.interval, 0.0, progress)
        return continued(run, self.interval, 0.0, replace(progress, starts=Progress().starts))


def _counterparts(
    system: ScaledSystem, coarse: Sequence[Branch], fine: Sequence[Branch]
) -> list[tuple[int, int]]:
    """The numbers of each coarse and fine branch that are one somewhere, in the coarse order."""
    values = {mu for branch in (*coarse, *fine) for mu in telling_values(branch)}
    pairs = {pair for mu in values for pair in paired_branches(system, coarse, fine, mu).items()}
    return sorted(pairs)


def _comparison(
    coarse: Problem, fine: Problem, below: Summary, lost: Sequence[str], gained: Sequence[str]
) -> dict[str, Any]:
    """What the note of a search gains from the search on the mesh below."""
    dropped = [
        f"The branch {name} of the mesh with {coarse.size:,} unknowns did not survive on that "
        f"with {fine.size:,}, and is left out."
        for name in lost
    ]
    signs = []
    if gained:
        signs.append(
            f"{ON_MESH} {fine.size:,} unknowns lie {', '.join(gained)}, which that with "
            f"{coarse.size:,} lacks. It may have more branches that the search could not see. "
            "Search on a finer mesh."
        )
    return {
        "attempts": below["attempts"],
        "artefacts": below["artefacts"],
        "dropped": [*below.get("dropped", ()), *dropped],
        "warnings": [*from_coarse_mesh(below, coarse.size), *signs],
    }


@dataclass(frozen=True, kw_only=True)
class CarriedReduce(Reduce):
    """A model whose first lines are searched on a coarse mesh."""

    coarser: tuple[str, ...]

    def find_twin(self, store: Store, problem: Problem, inputs: Sequence[RunInfo]) -> None:
        """Like its searches, it is computed again under new names."""
        return

    def _search(self, neighbours: Sequence[SearchedLine], effort: float) -> Search:
        if neighbours:
            return super()._search(neighbours, effort)
        return search_plan(self.interval, effort, self.coarser)


def with_coarser(plan: Reduce | Reduction, coarser: tuple[str, ...]) -> Reduce | Reduction:
    """The same reduction, with any search that it needs on the coarsest mesh."""
    if coarser and isinstance(plan, Reduce):
        settings = {setting.name: getattr(plan, setting.name) for setting in fields(plan)}
        return CarriedReduce(**settings, coarser=coarser)
    if isinstance(plan, SearchedGreedy):
        return replace(plan, search=search_plan(plan.interval, plan.search.effort, coarser))
    return plan
