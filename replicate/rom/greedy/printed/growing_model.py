"""A reduced model under construction. A greedy algorithm asks it to estimate, and to extend."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from replicate.branches.continuation.deflated import GridRoots, Seed, deflated_continuation
from replicate.branches.newton.method import NewtonSettings
from replicate.branches.systems.interface import Solve
from replicate.branches.tasks import Executor
from replicate.branches.units import full_system
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.certify.estimators import Estimate, measure
from replicate.rom.greedy.printed.iteration import Iteration
from replicate.rom.greedy.printed.refinement import equispaced
from replicate.rom.greedy.printed.snapshots import Snapshots, deflated_snapshots, single_snapshot
from replicate.rom.models.galerkin import ReducedSystem
from replicate.rom.models.reducer import TOLERANCE, Reducer, reduced_system, with_points

SWEEP_VALUES = 51
"""A sweep also passes so many even values, since a coarse training set would lose branches."""


class GrowingModel:
    """The snapshots so far, their basis, its Galerkin model, and the iteration in progress."""

    def __init__(
        self,
        executor: Executor,
        newton: NewtonSettings,
        training: tuple[float, ...] = (),
        tolerance: float = TOLERANCE,
    ) -> None:
        self.executor = executor
        self.newton = newton
        self.basis = Basis(executor.problem)
        self.reducer = Reducer(
            self.basis, lambda: with_points(executor.problem, self.snapshots), tolerance
        )
        self.snapshots: list[Solve] = []
        self.last = self.now = Iteration(0, training)

    def begin_iteration(self) -> Iteration | None:
        """The next iteration, unless the last has stopped."""
        self.last = last = self.now
        if last.stop:
            return None
        self.now = replace(
            last, number=last.number + 1, snapshots=(), spurious=None, log=(), added=()
        )
        return self.now

    def end_iteration(self, stop: str) -> Iteration:
        self.now.stop = stop
        return self.now

    def replay(self, iteration: Iteration) -> None:
        """Repeat what a stored iteration added, and stand where it ended."""
        self.extend(iteration.snapshots, self.basis.size + len(iteration.snapshots))
        if iteration.spurious:
            self._add_correction(iteration.spurious)
        self.now = iteration

    def one_snapshot(self, mu: float) -> Snapshots:
        if self.snapshots_at(mu):
            return Snapshots((), ())
        task = (mu, self._nearest_snapshots(mu, 1), self.newton)
        return next(self.executor.map(single_snapshot, [task]))

    def every_snapshot(self, mu: float) -> Snapshots:
        guesses = [self.basis.state(e.root.u) for e in self.now.estimates if e.root.mu == mu]
        nearest = self._nearest_snapshots(mu, len(guesses))
        task = (mu, self.snapshots_at(mu), guesses, nearest, self.newton)
        return next(self.executor.map(deflated_snapshots, [task]))

    def enrich(self, mu: float, found: Snapshots, max_size: int, probe: bool = False) -> bool:
        """Take the snapshots if there are any; of a probe, if they outnumber the reduced roots."""
        now = self.now
        now.log = [*now.log, *found.log]
        if len(found.roots) > (sum(e.root.mu == mu for e in now.estimates) if probe else 0):
            now.snapshots = found.roots if self.extend(found.roots, max_size) else ()
            self._note_size(max_size, turned_away=not now.snapshots)
            return True
        if probe:
            now.probed += (mu,)
        else:
            now.exhausted += (mu,)
        return False

    def remove_spurious(self, root: Solve | None, max_size: int) -> None:
        """Add the full-order Newton correction of a reduced root that belongs to no solution.

        Snapshots cannot remove such a root if what it lacks occurs in no solution at all.
        """
        if root and not self.now.full and self._add_correction(root):
            self.now.spurious = root
            self._note_size(max_size)

    def refine(self, values: set[float]) -> bool:
        """Add to the training set. Returns whether there was anything to add."""
        self.now.added = tuple(sorted(values))
        self.now.training = tuple(sorted({*self.now.training, *values}))
        return bool(values)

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
        return reduced_system(self.executor.problem, self.reducer.model())

    def sweep(self, training: Sequence[float], explore: bool) -> GridRoots:
        """Continue the snapshots' branches in the reduced model, in steps that are small enough."""
        grid = [*training, *equispaced(training[0], training[-1], SWEEP_VALUES)]
        seeds = [Seed(s.mu, self.basis.coefficients(s.u)) for s in self.snapshots]
        return deflated_continuation(self.system(), grid, self.newton, seeds, explore)

    def surplus(self) -> list[Estimate]:
        """The reduced roots at sampled values that are no snapshot: those have no residual."""
        unmatched = Counter(snapshot.mu for snapshot in self.snapshots)
        left = []
        for estimate in sorted(self.now.estimates, key=lambda estimate: estimate.residual_norm):
            if estimate.root.mu in unmatched:
                unmatched[estimate.root.mu] -= 1
                if unmatched[estimate.root.mu] < 0:
                    left.append(estimate)
        return left

    def on_spurious_branches(self) -> set[Estimate]:
        """The roots of each branch that is in surplus at every sampled value that it passes."""
        estimates = self.now.estimates
        surplus = self.surplus()
        confirmed = {
            e.branch for e in estimates if self.snapshots_at(e.root.mu) and e not in surplus
        }
        branches = {estimate.branch for estimate in surplus} - confirmed
        return {estimate for estimate in estimates if estimate.branch in branches}

    @property
    def trusted(self) -> Iteration:
        """The iteration in progress, without its spurious branches."""
        spurious = self.on_spurious_branches()
        return replace(self.now, estimates=[e for e in self.now.estimates if e not in spurious])

    def snapshots_at(self, mu: float) -> list[Solve]:
        return [snapshot for snapshot in self.snapshots if snapshot.mu == mu]

    def _nearest_snapshots(self, mu: float, count: int) -> list[Solve]:
        """The snapshots at the closest value that has `count` of them, or as many as any has."""
        counts = Counter(snapshot.mu for snapshot in self.snapshots)
        closest = min(counts, key=lambda at: (-min(counts[at], count), abs(at - mu)), default=mu)
        return self.snapshots_at(closest)

    def _add_correction(self, root: Solve) -> bool:
        system = full_system(self.executor.problem)
        u = self.basis.state(root.u)
        try:
            return self.basis.add_snapshot(
                u - system.solve(u, root.mu, system.residual(u, root.mu))
            )
        except np.linalg.LinAlgError:
            return False

    def _note_size(self, max_size: int, turned_away: bool = False) -> None:
        self.now.size = self.basis.size
        self.now.dimension = len(self.basis.vectors)
        self.now.full = turned_away or self.basis.size == max_size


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
