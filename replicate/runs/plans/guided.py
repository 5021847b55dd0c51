"""A greedy algorithm on the branches of a search: what `reduce` runs for a user's problem."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from replicate.branches.continuation.curves import coexisting
from replicate.errors import ReplicateError
from replicate.rom.greedy.guided import GuidedModel, guided_estimator
from replicate.rom.greedy.printed.growing_model import GrowingModel
from replicate.rom.greedy.printed.iteration import Iteration
from replicate.rom.greedy.printed.selection import unestimated
from replicate.runs.engine.runner import Plan, Run, Summary
from replicate.runs.plans.printed_reduction import Greedy
from replicate.runs.plans.search import Search, caveats, stored_branches
from replicate.store import RootRecord


@dataclass(frozen=True, kw_only=True)
class GuidedGreedy(Greedy):
    search: Search

    @property
    def has_every_branch(self) -> bool:
        return self.method in ("deflated", "certified")

    def needs(self) -> Sequence[Plan]:
        return [self.search]

    def start(self, run: Run) -> GuidedModel:
        branches, goal = stored_branches(run.store, run.problem, run.inputs[0]), self.goal
        if not branches:
            raise ReplicateError(
                f"Found no solution of {run.problem.name} to reduce. "
                "Give the problem a better `guess`, or another range."
            )
        most = len(branches) if self.has_every_branch else 1
        goal = replace(goal, solutions=lambda mu: min(most, coexisting(branches, mu)))
        return GuidedModel(run.executor, self.newton, goal, self.interval, branches, self.points)

    def iterations(self, model: GrowingModel) -> Iterator[Iteration]:
        assert isinstance(model, GuidedModel)
        return self._algorithm(model, model.goal, guided_estimator)

    def finish(self, run: Run, model: GrowingModel) -> Summary:
        """Store the search's points in the final basis, as iteration 0: they guide predictions."""
        assert isinstance(model, GuidedModel)
        search, system = run.inputs[0].summary, model.system()
        summary: dict[str, object] = {
            "unestimated": unestimated(model, model.goal),
            "warnings": caveats(search),
        }
        if search["warnings"] and model.now.stop == "converged":
            summary["stop"] = "incomplete search"
        if not self.has_every_branch:
            return summary
        records = [
            RootRecord(
                mu=point.mu,
                branch=name,
                iteration=0,
                n=model.basis.size,
                iterations=0,
                residual=system.norm(system.residual(a, point.mu)),
                coefficients=a if len(a) else None,
            )
            for name, branch, rows in zip(
                search["names"], model.branches, model.projections(), strict=True
            )
            for point, a in zip(branch, rows, strict=True)
        ]
        run.commit("branches", records)
        return summary | {
            "branches": search["names"],
        }
