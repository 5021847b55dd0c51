"""A model that grows on the branches of a search, so that it neither misses nor invents one."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from replicate.arrays import Matrix
from replicate.branches.continuation.curves import Branch, bracket, cut
from replicate.branches.newton.method import NewtonSettings
from replicate.branches.systems.interface import Solve
from replicate.branches.systems.linearisation import Linearisation
from replicate.branches.systems.scaled import Metric, ScaledSystem
from replicate.branches.tasks import Executor
from replicate.branches.units import FEW, scaled_system
from replicate.problem.base import Problem
from replicate.problem.ranges import Axis, Interval
from replicate.rom.certify.estimators import Estimate, measure
from replicate.rom.greedy.printed.growing_model import GrowingModel
from replicate.rom.greedy.printed.selection import Goal
from replicate.rom.greedy.printed.snapshots import Snapshots, tie_breaker
from replicate.rom.online.reduced_branches import ReducedBranch, roots_near
from replicate.rounding import round_mu

SPACING = 0.4
"""The longest arc of a branch that may lack a training value."""

CLEARANCE = 1e-5
"""No training value lies this near a special point, relative to the range: beta is zero there."""


class GuidedModel(GrowingModel):
    """Its training set has values on every stretch of every branch."""

    def __init__(
        self,
        executor: Executor,
        newton: NewtonSettings,
        goal: Goal,
        interval: Interval,
        branches: Sequence[Branch],
        points: int,
    ) -> None:
        self.goal, self.branches = goal, branches
        self.full = scaled_system(executor.problem, interval)
        self._special = [point.mu for branch in branches for point in branch if point.kind]
        values = self._admissible(Axis(*interval).values(points))
        for branch in branches:
            values |= self._admissible(_fill(self.full, branch, values))
        super().__init__(executor, newton, tuple(sorted(values)), goal.tolerance)
        if np.ndim(self.full.units.weights) and (size := executor.problem.size) <= FEW:
            # In the problem's norm a basis would neglect the small unknowns, and there are few.
            for axis in np.eye(size)[: goal.max_size]:
                self.basis.add_function([axis])

    def known_solutions(self) -> list[Solve]:
        return [*self.snapshots, *(point.root for branch in self.branches for point in branch)]

    def projections(self) -> list[Matrix]:
        """The coefficients of each branch's points."""
        return [rows @ self.basis.vectors.T for rows in self._weighted]

    def reduced_branches(self) -> dict[int, ReducedBranch]:
        """The coefficients along each branch, and after them the norm of what the basis lacks."""
        branches, problem = {}, self.basis.problem
        for k, (branch, a) in enumerate(zip(self.branches, self.projections(), strict=True)):
            rests = np.array([p.root.u for p in branch]) - problem.lifting - a @ self.basis.vectors
            norms = np.sqrt(np.abs(np.einsum("ij,ji->i", rests, problem.product @ rests.T)))
            branches[k] = ReducedBranch([point.mu for point in branch], np.column_stack([a, norms]))
        return branches

    def every_snapshot(self, mu: float) -> Snapshots:
        """The solutions at mu that the model does not give well enough."""
        misses = self.goal.misses(self.now.estimates)
        good = {e.branch for e in self.now.estimates if e.root.mu == mu and e not in misses}
        arcs = [bracket(branch, mu) for k, branch in enumerate(self.branches) if k not in good]
        found = next(self.executor.map(_cut, [(self.full.interval, [*filter(None, arcs)], mu)]))
        taken = self.snapshots_at(mu)
        new = [r for r in found.roots if not any(self.full.same_root(r.u, s.u) for s in taken)]
        return Snapshots(sorted(new, key=lambda root: tie_breaker(root.u)), found.log)

    def surplus(self) -> list[Estimate]:
        return []

    def refine(self, values: set[float]) -> bool:
        return super().refine(self._admissible(values) - {*self.now.training})

    @cached_property
    def _weighted(self) -> list[Matrix]:
        product, lifting = self.basis.problem.product, self.basis.problem.lifting
        return [np.array([product @ (p.root.u - lifting) for p in b]) for b in self.branches]

    def _admissible(self, values: Iterable[float]) -> set[float]:
        return {
            mu
            for mu in (round_mu(value) for value in values)
            if all(abs(mu - at) > CLEARANCE * self.full.extent(at) for at in self._special)
        }


def guided_estimator(
    model: GrowingModel, training: Sequence[float], earlier: Sequence[Estimate]
) -> list[Estimate]:
    """As Algorithm 7, but each reduced solve starts from a branch that deflation has found."""
    assert isinstance(model, GuidedModel)
    system, branches, estimates = model.system(), model.reduced_branches(), []
    for mu in training:
        here = {k: branch.at(mu) for k, branch in branches.items() if branch.covers(mu)}
        guesses, rests = {k: a[:-1] for k, a in here.items()}, {k: a[-1] for k, a in here.items()}
        for k, root in roots_near(system, mu, guesses, model.newton, rests).items():
            if root.converged:
                estimate = measure(model.basis, root, k, earlier)
                on_continuum = any(p.on_continuum for p in bracket(model.branches[k], mu) or ())
                estimates.append(_across(model, estimate) if on_continuum else estimate)
    return estimates


def _across(model: GuidedModel, estimate: Estimate) -> Estimate:
    """On a continuum beta is zero. The Newton step across it estimates the distance to it."""
    system, mu, u = model.full, estimate.root.mu, model.basis.state(estimate.root.u)
    exact = cut(system, model.branches[estimate.branch], mu) or estimate.root
    if not exact.converged:
        return estimate
    step = Linearisation(system, exact.u, mu).solve(system.residual(u, mu))
    length = float(np.sqrt(step @ (system.problem.product @ step)))
    beta = estimate.residual_norm / length if length else 1.0
    return replace(estimate, beta=beta, beta_computed=True, drift=0.0)


def _fill(system: ScaledSystem, branch: Branch, values: set[float]) -> Iterator[float]:
    """Values for the stretches of a branch that have none, as where it is short or steep."""
    length, is_sampled = 0.0, False
    for a, b in pairwise(branch):
        length += Metric(system, a.z).norm(b.z - a.z)
        if any(a.mu <= mu <= b.mu for mu in values):
            length, is_sampled = 0.0, True
        elif length > SPACING and not (a.kind or b.kind):
            length, is_sampled = 0.0, True
            yield a.mu
    if not is_sampled:
        yield (branch[0].mu + branch[-1].mu) / 2


def _cut(problem: Problem, interval: Interval, arcs: Sequence[Branch], mu: float) -> Snapshots:
    system = scaled_system(problem, interval)
    roots = (cut(system, arc, mu) for arc in arcs)
    return Snapshots([root for root in roots if root and root.converged], system.log)
