"""A reduced model under construction. The greedy loop asks it to estimate, and to extend."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from math import isclose

import numpy as np

from replicate.rom.basis import Basis
from replicate.rom.estimators import Estimate, measure
from replicate.rom.galerkin import ReducedSystem, reduced_system
from replicate.rom.projection import Projector
from replicate.rom.refinement import equispaced
from replicate.rom.snapshots import tie_breaker
from replicate.solvers.ensemble import Ensemble, Seed, deflated_continuation
from replicate.solvers.full import FullSystem
from replicate.solvers.newton import NewtonSettings
from replicate.solvers.system import Solve
from replicate.solvers.tasks import Executor


class GrowingModel:
    """The snapshots so far, their basis, and its Galerkin model."""

    def __init__(self, executor: Executor, newton: NewtonSettings) -> None:
        self.executor, self.newton = executor, newton
        self.basis = Basis(executor.problem)
        self.projector = Projector(self.basis)
        self.snapshots: list[Solve] = []

    def extend(self, snapshots: Sequence[Solve], max_size: int) -> bool:
        """Add all of these coexisting snapshots, or none if they do not fit."""
        size = self.basis.size
        for snapshot in snapshots:
            self.basis.add_snapshot(snapshot.u)
        if self.basis.size > max_size:
            self.basis.truncate(size)
            return False
        self.snapshots += snapshots
        return True

    def system(self) -> ReducedSystem:
        return reduced_system(self.executor.problem, self.projector.model())

    def sweep(self, training: Sequence[float], explore: bool) -> Ensemble:
        """Continue the snapshots' branches in the reduced model, in steps that are small enough."""
        grid = [*training, *equispaced(training[0], training[-1], 51)]
        seeds = [Seed(s.mu, self.basis.coefficients(s.u)) for s in self.snapshots]
        return deflated_continuation(self.system(), grid, self.newton, seeds, explore)

    def repel(self, root: Solve) -> None:
        """Add the full-order Newton correction of a reduced root that belongs to no solution.

        Snapshots cannot remove such a root if what it lacks occurs in no solution at all.
        """
        system, u = FullSystem(self.executor.problem), self.basis.state(root.u)
        with suppress(np.linalg.LinAlgError):
            self.basis.add_snapshot(u - system.solve(u, root.mu, system.residual(u, root.mu)))

    def replay(self, snapshots: Sequence[Solve], spurious: Solve | None) -> None:
        """Repeat what an earlier iteration added."""
        self.extend(snapshots, self.basis.size + len(snapshots))
        if spurious:
            self.repel(spurious)

    def surplus(self, estimates: Sequence[Estimate]) -> list[Estimate]:
        """The reduced roots at sampled values that are no snapshot: those have no residual."""
        unmatched, left = Counter(snapshot.mu for snapshot in self.snapshots), []
        for estimate in sorted(estimates, key=lambda estimate: estimate.residual_norm):
            if estimate.root.mu in unmatched:
                unmatched[estimate.root.mu] -= 1
                left += [estimate] if unmatched[estimate.root.mu] < 0 else []
        return left

    def first_twin(self, estimate: Estimate, among: Sequence[Estimate]) -> Solve:
        """The same one of a root and its mirror images, whichever round-off has ranked first."""
        twins = (
            other.root
            for other in among
            if other.root.mu == estimate.root.mu
            and isclose(other.residual_norm, estimate.residual_norm, rel_tol=1e-3)
        )
        return min(twins, key=lambda r: tie_breaker(self.basis.state(r.u)), default=estimate.root)

    def doubtful(self, estimates: Sequence[Estimate]) -> set[Estimate]:
        """The roots of each branch that is in surplus at every sampled value that it passes."""
        surplus = self.surplus(estimates)
        sampled = [estimate for estimate in estimates if self.snapshots_at(estimate.root.mu)]
        confirmed = {estimate.branch for estimate in sampled if estimate not in surplus}
        branches = {estimate.branch for estimate in surplus} - confirmed
        return {estimate for estimate in estimates if estimate.branch in branches}

    def snapshots_at(self, mu: float) -> list[Solve]:
        return [snapshot for snapshot in self.snapshots if snapshot.mu == mu]

    def nearest_snapshots(self, mu: float, count: int) -> list[Solve]:
        """The snapshots at the closest value that has `count` of them, or as many as any has."""
        counts = Counter(snapshot.mu for snapshot in self.snapshots)
        closest = min(counts, key=lambda at: (-min(counts[at], count), abs(at - mu)), default=mu)
        return self.snapshots_at(closest)


Estimator = Callable[[GrowingModel, Sequence[float], Sequence[Estimate]], list[Estimate]]


def plain_estimator(
    model: GrowingModel, training: Sequence[float], earlier: Sequence[Estimate]
) -> list[Estimate]:
    """One reduced root at each training value, with its estimate."""
    return [
        measure(model.basis, roots[min(roots)], min(roots), earlier)
        for mu, roots in model.sweep(training, explore=False)
        if roots and mu in training
    ]


def deflated_estimator(
    model: GrowingModel, training: Sequence[float], earlier: Sequence[Estimate]
) -> list[Estimate]:
    """Every reduced root at each training value, with its estimate (Algorithm 7).

    Roots are continued in both directions, since a single pass loses those born behind it.
    """
    return [
        measure(model.basis, root, branch, earlier)
        for mu, roots in model.sweep(training, explore=True)
        if mu in training
        for branch, root in roots.items()
    ]
