"""A reduced model under construction. The greedy loop asks it to estimate, and to extend."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any, TypeVar

import numpy as np

from replicate.arrays import Vector
from replicate.branches.continuation.curves import bracket, coexisting
from replicate.branches.newton.method import NewtonSettings, newton
from replicate.branches.systems.interface import Solve
from replicate.branches.tasks import Executor, batches
from replicate.branches.units import FEW, scaled_system, units_of
from replicate.problem.base import Problem
from replicate.problem.box import Box, Others
from replicate.rom.basis import enrichment
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.certify.certificate import certify
from replicate.rom.certify.estimators import LARGEST_H, ROOTS_PER_TASK, Estimate, with_lipschitz
from replicate.rom.greedy.box_search import BoxSearch, LineSearch
from replicate.rom.greedy.full_order import (
    LiftedRoot,
    cut_branches,
    leads_elsewhere,
    newton_estimates,
    solutions_near,
)
from replicate.rom.greedy.training import SearchedLine, TrainingPoint, Validation, training_values
from replicate.rom.hyperreduction.cubature import Known
from replicate.rom.models.condensed import pivoted
from replicate.rom.models.interface import ReducedModel
from replicate.rom.models.reducer import (
    Reducer,
    condensed,
    first_point,
    reduced_system,
    with_points,
)
from replicate.rom.online.reduced_branches import roots_on_branches

T = TypeVar("T")

AIM = 0.5
"""Each extension aims at this fraction of the tolerance, so that its neighbours pass too."""
FIRST_VALUES = 13
"""The first basis comes from snapshots at no more even values than these, on each line."""
TIGHTENING = 4.0
"""The k-th visit to a point asks for its snapshots at most this to the power k times as closely."""
STAGGER = 7.3
"""Training values shift by so many steps across the box. A whole number would align the edges."""

FOUND_LATE = (
    "Further branches were found after training had begun, and the model may lack them. "
    "Raise the effort."
)


@dataclass(frozen=True)
class Target:
    """What the greedy must reach, and with what means."""

    tolerance: float
    """On the Newton correction of each root, relative to the solution, in the worst field."""
    max_size: int
    values: int
    """The even training values on each line."""
    certified: bool
    """Every training root must also get a certificate."""


class GreedyState:
    """The lines, the snapshots and their basis, and the estimate of every reduced root."""

    def __init__(
        self,
        executor: Executor,
        newton: NewtonSettings,
        box: Box,
        target: Target,
        search: LineSearch,
    ) -> None:
        self.executor = executor
        self.newton = newton
        self.box = box
        self.target = target
        self.problem = executor.problem
        self._searches = BoxSearch(box, search, self._lead_elsewhere)
        self.basis = Basis(self.problem)
        self.reducer = Reducer(self.basis, self._known_solutions, target.tolerance)
        self.lines: dict[Others, SearchedLine] = {}
        self.snapshots: dict[TrainingPoint, dict[int, Solve]] = {}
        """At each sampled point, by the number of the branch."""
        self.estimates: dict[TrainingPoint, list[Estimate]] = {}
        """At each training point, one for each branch that has a reduced root there. Beside those
        on the lines, the random points at which a validation has failed are training points."""
        self.visits: Counter[TrainingPoint] = Counter()
        self.has_met_unseen_lines = False
        self.validations: list[Validation] = []
        self._known: tuple[int, list[Known]] = -1, []
        """The solutions that were known at some number of snapshots."""
        self.stop = ""
        self.iteration = 0
        # What the iteration in progress has done:
        self.added_lines: list[Sequence[Others]] = []
        self.samples: Sequence[TrainingPoint] = ()
        self.logs: dict[TrainingPoint, Sequence[Solve]] = {}

    def begin_iteration(self) -> None:
        self.iteration += 1
        self.reducer.first_trial = self.reducer.next_first_trial
        self.added_lines = []
        self.logs = {}

    def on_line(self, at: Others) -> Problem:
        return self.box.slice(self.problem, at)

    def add_lines(self, lines: Sequence[Others]) -> None:
        """Search these lines. The store keeps each search."""
        self._searches.add(lines)
        searched = self._searches.lines
        for at, line in self.lines.items():
            if searched[at].key != line.key:  # Its snapshots are numbered by the old branches.
                self.lines[at] = line.with_warnings([FOUND_LATE])
        self.lines.update((at, searched[at]) for at in lines)
        self.added_lines.append(lines)

    def unused_lines(self) -> list[Others]:
        """Those that were searched where the diagram changes its form, but not trained on yet."""
        return [at for at in self._searches.lines if at not in self.lines]

    def places(self) -> list[Others]:
        """The lines, and then the slices of the training points that lie on none."""
        return list(dict.fromkeys([*self.lines, *(at for _, at in self.estimates)]))

    def first_points(self) -> list[TrainingPoint]:
        """Where the first snapshots are taken: between the training values, which test them."""
        count = min(self.target.values, FIRST_VALUES)
        return [(mu, at) for at in self.lines for mu in self._values(at, count, shift=0.5)]

    def take_snapshots(self, points: Sequence[TrainingPoint]) -> None:
        """Solve on every branch at each point, unless an earlier visit has."""
        self.samples = points
        new = [point for point in points if point not in self.snapshots]
        on_lines = [point for point in new if point[1] in self.lines]
        scattered = [point for point in new if point[1] not in self.lines]
        arcs = (
            (at, self.box.interval, [bracket(b, mu) for b in self.lines[at].branches], mu)
            for mu, at in on_lines
        )
        guesses = (
            (at, mu, {e.branch: self.basis.state(e.root.u) for e in self.estimates[mu, at]})
            for mu, at in scattered
        )
        solved = [*self.map(cut_branches, arcs), *self.map(solutions_near, guesses)]
        for point, (roots, log) in zip([*on_lines, *scattered], solved, strict=True):
            self.snapshots[point] = roots
            self.logs[point] = log

    def extend_basis(self) -> None:
        """Add the fewest modes that hold the samples closely enough."""
        size = self.basis.size
        self.visits.update(self.samples)
        if self.problem.size <= FEW and np.ndim(units_of(self.problem).weights):
            # In the problem's norm a basis would neglect the small unknowns, and there are few.
            for axis in np.eye(self.problem.size)[size : self.target.max_size]:
                self.basis.add_function([axis])
        else:
            enrichment.meet_demands(self.basis, list(self._demands()), self.target.max_size)

    def estimate(self, places: Sequence[Others]) -> None:
        """Solve the reduced model at the training points of these, and estimate each root."""
        model = pivoted(self.reducer.model(), first_point(self.on_line(self.box.centre)))
        groups: list[tuple[Others, int, Sequence[Solve]]] = []
        for at in places:
            if at in self.lines:
                values = self._values(at, self.target.values)
                roots = self._reduced_roots(model, at, values)
            else:
                values = [mu for mu, own in self.estimates if own == at]
                roots = self._scattered_roots(model, at, values)
            self.estimates.update(((mu, at), []) for mu in values)
            for number, own in roots.items():
                groups += [(at, number, part) for part in batches(own, ROOTS_PER_TASK)]

        # A certificate needs beta. On a single line it is cheap, and shows the bifurcations.
        for point, estimate in self.estimated(groups, self.target.certified or not self.box.others):
            if self.target.certified:
                basis = Basis(self.on_line(point[1]), self.basis.vectors)
                estimate = with_lipschitz(basis, estimate)
            self.estimates[point].append(estimate)

    def estimated(
        self, groups: Sequence[tuple[Others, int, Sequence[Solve]]], with_beta: bool
    ) -> Iterator[tuple[TrainingPoint, Estimate]]:
        """The estimate of each root. A group has a slice, a branch's number, and roots on it."""
        tasks = ((group[0], self.box.interval, self._lifted(*group), with_beta) for group in groups)
        for (at, number, part), found in zip(
            groups, self.map(newton_estimates, tasks), strict=True
        ):
            for root, estimate in zip(part, found, strict=True):
                yield (root.mu, at), replace(estimate, root=root, branch=number)

    def certify(self) -> None:
        """Give each training root its certificate, or the reason why it has none."""
        for at in self.places():
            problem = self.on_line(at)
            points = [point for point in self.estimates if point[1] == at]
            estimates = [estimate for point in points for estimate in self.estimates[point]]
            self.estimates.update((point, []) for point in points)
            executor = replace(self.executor, problem=problem)
            for estimate in certify(Basis(problem, self.basis.vectors), executor, estimates):
                self.estimates[estimate.root.mu, at].append(estimate)

    def lacks_a_root(self, point: TrainingPoint) -> bool:
        """Whether the search found a solution here for which the model has no root."""
        mu, at = point
        if at not in self.lines:
            return len(self.estimates[point]) < len(self.snapshots.get(point, ()))
        return len(self.estimates[point]) < coexisting(self.lines[at].branches, mu)

    def shortfall(self, point: TrainingPoint) -> float:
        """How many times too large the worst error is. The point passes if this is at most 1."""
        if self.lacks_a_root(point):
            return inf
        worst = 0.0
        for estimate in self.estimates[point]:
            if estimate.objection is not None:
                worst = max(worst, inf if estimate.objection else 0.0)
            elif self.target.certified:
                worst = max(worst, estimate.h / LARGEST_H)
            worst = max(worst, (estimate.field_error or 0.0) / self.target.tolerance)
        return worst

    def unresolved(self) -> list[TrainingPoint]:
        """The training points that do not pass."""
        return sorted(point for point in self.estimates if self.shortfall(point) > 1)

    def largest_error(self) -> float:
        """The worst estimate, which is infinite if a solution has no root."""
        if any(map(self.lacks_a_root, self.estimates)):
            return inf
        errors = (e.field_error or 0.0 for found in self.estimates.values() for e in found)
        return max(errors, default=0.0)

    def _values(self, at: Others, count: int, shift: float = 0.0) -> list[float]:
        """Training values are staggered from line to line, so that together they leave no holes."""
        stagger = (STAGGER * float(self.box.shares([at]).sum()) + shift + 0.5) % 1 - 0.5
        system = scaled_system(self.on_line(at), self.box.interval)
        return training_values(system, self.lines[at], count, stagger)

    def _reduced_roots(
        self, model: ReducedModel, at: Others, values: Sequence[float]
    ) -> dict[int, list[Solve]]:
        """By branch, the roots that Newton's method finds from the branch's projection."""
        equations = condensed(model, self.on_line(at))
        branches = self.lines[at].projected(self.basis)
        roots: dict[int, list[Solve]] = {}
        for mu in values:
            for number, root in roots_on_branches(equations, branches, mu, self.newton).items():
                if root.converged:
                    roots.setdefault(number, []).append(root)
        return dict(sorted(roots.items()))

    def _scattered_roots(
        self, model: ReducedModel, at: Others, values: Sequence[float]
    ) -> dict[int, list[Solve]]:
        """The same off the lines: from a point's snapshots, or until it has any, its last roots."""
        system = reduced_system(self.on_line(at), model)
        roots: dict[int, list[Solve]] = {}
        for mu in values:
            states = {e.branch: self.basis.state(e.root.u) for e in self.estimates[mu, at]}
            if (mu, at) in self.snapshots:
                states = {number: solve.u for number, solve in self.snapshots[mu, at].items()}
            found = {
                k: newton(system, mu, self.basis.coefficients(u), self.newton)
                for k, u in states.items()
            }
            for number, root in found.items():
                if root in system.distinct(found.values()):
                    roots.setdefault(number, []).append(root)
        return roots

    def _lifted(self, at: Others, number: int, roots: Sequence[Solve]) -> list[LiftedRoot]:
        branch = self.lines[at].branches[number] if at in self.lines else ()
        return [LiftedRoot.of(self.basis, root, branch) for root in roots]

    def _lead_elsewhere(self, lines: Mapping[Others, Sequence[SearchedLine]]) -> Iterator[bool]:
        tasks = (
            (
                at,
                self.box.interval,
                own.branches,
                [state for line in others for state in line.middles],
            )
            for at, (own, *others) in lines.items()
        )
        return self.map(leads_elsewhere, tasks)

    def _demands(self) -> Iterator[Vector]:
        """The samples' snapshots, more closely where their roots are poor, and dual solutions."""
        basis = self.basis
        amplified = []
        for point in self.samples:
            mu, at = point
            snapshots = self.snapshots[point]
            states = [snapshot.u for snapshot in snapshots.values()]
            accuracy = AIM * self.target.tolerance
            if point in self.estimates:
                held_to = enrichment.projection_error(basis, states)
                gain = min(self.shortfall(point) / AIM, TIGHTENING ** self.visits[point])
                accuracy = min(accuracy, held_to / gain)
                errors = [
                    (snapshots[e.branch].u, snapshots[e.branch].u - basis.state(e.root.u))
                    for e in self.estimates[point]
                    if e.branch in snapshots
                    and (e.field_error or 0.0) > enrichment.AMPLIFIED * held_to
                ]
                amplified.append((at, mu, errors))
            yield from enrichment.state_demands(basis, states, accuracy)
        for duals in self.map(enrichment.dual_solutions, amplified):
            yield from (enrichment.dual_demand(basis, dual) for dual in duals)

    def _known_solutions(self) -> list[Known]:
        """What hyper-reduction is trained on: the snapshots, and the first lines' branches."""
        if self._known[0] != len(self.snapshots):
            known: list[Known] = []
            for (_, at), snapshots in self.snapshots.items():
                known += with_points(self.on_line(at), list(snapshots.values()))
            for at in self.box.first_lines():
                points = [point.root for branch in self.lines[at].branches for point in branch]
                known += with_points(self.on_line(at), points)
            self._known = len(self.snapshots), known
        return self._known[1]

    def map(self, function: Callable[..., T], tasks: Iterable[Sequence[Any]]) -> Iterator[T]:
        """Each task begins with a line, and `function` gets the problem on that line."""
        return self.executor.map(_on_line, ((function, self.box, *task) for task in tasks))


def _on_line(problem: Problem, task: Callable[..., T], box: Box, at: Others, *more: object) -> T:
    return task(box.slice(problem, at), *more)
