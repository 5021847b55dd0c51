"""The greedy algorithms with another norm of the residual, another stop or another sweep."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import sqrt

from replicate.arrays import Vector
from replicate.branches.continuation.deflated import deflate_from_each
from replicate.branches.newton.method import newton
from replicate.rom.certify.estimators import Estimate, measure
from replicate.rom.greedy.printed.algorithms import adaptive_greedy, deflated_greedy, vanilla_greedy
from replicate.rom.greedy.printed.growing_model import (
    GrowingModel,
    deflated_estimator,
    plain_estimator,
)
from replicate.rom.greedy.printed.iteration import Iteration
from replicate.rom.greedy.printed.selection import Goal
from replicate.runs.plans.printed_reduction import Greedy


class AbsoluteGoal(Goal):
    """The tolerance is on the estimator itself, as the algorithms are printed."""

    def exceeds(self, estimate: Estimate, value: float) -> bool:
        return value > self.tolerance


@dataclass(frozen=True, kw_only=True)
class RereadGreedy(Greedy):
    """Its `method` is none of the library's, so that `predict` never picks such a model."""

    deflated: bool
    residual: str
    """The norm of G: `dual`, `euclidean`, or `primal` for that of the function with G's entries."""
    absolute: bool
    sweep: str
    """`both` directions, or Algorithm 7 as printed, with mu `falling` or `rising`."""

    @property
    def goal(self) -> Goal:
        return AbsoluteGoal(**vars(super().goal)) if self.absolute else super().goal

    def iterations(self, model: GrowingModel, goal: Goal) -> Iterator[Iteration]:
        if self.adaptivity:
            return adaptive_greedy(model, goal, self.adaptivity, self._estimates)
        algorithm = deflated_greedy if self.deflated else vanilla_greedy
        return algorithm(model, goal, self._estimates)

    def _estimates(
        self, model: GrowingModel, training: Sequence[float], earlier: Sequence[Estimate]
    ) -> list[Estimate]:
        if self.sweep == "both":
            sweep = deflated_estimator if self.deflated else plain_estimator
            estimates = sweep(model, training, earlier)
        else:
            values = sorted(training, reverse=self.sweep == "falling")
            estimates = printed_estimator(model, values, earlier)
        if self.residual == "dual":
            return estimates
        return [replace(e, residual_norm=self._norm(model, e)) for e in estimates]

    def _norm(self, model: GrowingModel, estimate: Estimate) -> float:
        problem = model.basis.problem
        root = estimate.root
        g = problem.residual(model.basis.state(root.u), root.mu)
        return sqrt(g @ (problem.product @ g if self.residual == "primal" else g))


def printed_estimator(
    model: GrowingModel, values: Sequence[float], earlier: Sequence[Estimate]
) -> list[Estimate]:
    """Algorithm 7 as printed: one pass, deflating from the roots of the value before."""
    system = model.system()
    estimates: list[Estimate] = []
    guesses: list[Vector] = [system.guess(values[0])]
    for mu in values:
        first = newton(system, mu, guesses[0], model.newton)
        roots = [first] if first.converged else []
        roots += deflate_from_each(system, mu, guesses, roots, model.newton)
        estimates += (measure(model.basis, root, k, earlier) for k, root in enumerate(roots))
        guesses = [root.u for root in roots] or guesses
    return estimates
