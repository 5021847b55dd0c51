"""Plans that build a reduced model by POD, or by the paper's greedy algorithms as printed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from replicate.branches.continuation.curves import coexisting
from replicate.branches.continuation.deflated import Seed
from replicate.branches.systems.interface import Numbered
from replicate.branches.tasks import batches
from replicate.branches.units import scaled_system
from replicate.errors import InputError, ReplicateError
from replicate.problem.base import Problem
from replicate.rom.basis.pod import pod
from replicate.rom.certify.lipschitz import has_lipschitz
from replicate.rom.greedy.printed.algorithms import (
    adaptive_greedy,
    certified_greedy,
    deflated_greedy,
    vanilla_greedy,
)
from replicate.rom.greedy.printed.growing_model import GrowingModel
from replicate.rom.greedy.printed.iteration import Iteration
from replicate.rom.greedy.printed.refinement import (
    Adaptivity,
    bifurcation_guess,
    equispaced,
    lowest_betas,
    valleys,
)
from replicate.rom.greedy.printed.selection import Goal
from replicate.rom.greedy.printed.snapshots import Snapshots, plain_snapshots
from replicate.rom.greedy.training import training_values
from replicate.rom.models.reducer import Reducer, with_points
from replicate.runs.engine.runner import Plan, Run, Summary
from replicate.runs.plans.models import ModelPlan
from replicate.runs.plans.search import Search, searched_lines
from replicate.runs.records.convert import (
    estimate_from,
    estimate_records,
    root_records,
    solutions,
    solve_from,
    solve_records,
)
from replicate.runs.records.model_arrays import (
    model_summary,
    reduced_labels,
    stored_spurious_root,
    with_arrays,
)
from replicate.runs.records.names import label_roots
from replicate.runs.records.stored_model import unaided_roots
from replicate.store import BasisRecord, EstimateRecord, Record, RootRecord, SolveRecord, Step
from replicate.words import counted

SNAPSHOTS_PER_TASK = 9
"""The paper's 51 snapshots then make six tasks, which two or three workers share evenly."""


@dataclass(frozen=True, kw_only=True)
class Reduction(ModelPlan):
    interval: tuple[float, float]
    points: int
    """Size of the training set, or of its start."""
    size: int
    """N, or N_max."""

    @property
    def training(self) -> tuple[float, ...]:
        return equispaced(*self.interval, self.points)


@dataclass(frozen=True, kw_only=True)
class Pod(Reduction):
    """POD of Newton's solutions from the trivial guess, or of every branch of a sweep."""

    method: str = "pod"
    sweep: Plan | None = None
    """A plan whose run holds the snapshots."""

    def compute(self, run: Run) -> Summary:
        problem = run.problem
        training = self.training

        def describe(name: str, found: Snapshots) -> Step:
            labels = label_roots(problem, [(0, r) for r in found.roots])
            return Step([*solve_records(problem, labels, found.log)], {})

        if not self.sweep:
            parts = batches(training, SNAPSHOTS_PER_TASK)
            tasks = {f"from {part[0]}": (part, self.newton) for part in parts}
            run.steps(plain_snapshots, tasks, describe)
        stored = solutions(run.store, run.inputs[0] if self.sweep else run.id, arrays=True)
        snapshots = [solve_from(problem, s) for s in stored if s.mu in training]
        if not snapshots:
            raise _no_snapshot(problem)
        basis, eigenvalues = pod(problem, [snapshot.u for snapshot in snapshots], self.size)
        reducer = Reducer(basis, lambda: with_points(problem, snapshots))
        summary = model_summary(reducer)
        seeds = [Seed(s.mu, basis.coefficients(s.u)) for s in reversed(snapshots)]
        roots = unaided_roots(problem, reducer.model(), training, seeds, self.newton)
        labels = reduced_labels(problem, reducer, roots)
        details = {"eigenvalues": {name: values.tolist() for name, values in eigenvalues.items()}}
        record = BasisRecord(
            iteration=1, n=basis.size, dimension=len(basis.vectors), details=details
        )
        records = root_records(labels, 1, basis.size)
        run.commit("model", [_with_arrays(record, reducer, roots), *records])
        missing = sorted({*training} - {s.mu for s in snapshots})
        if missing and not self.sweep:
            failures = run.store.solves(run=run.id, status="failed")
            summary["warnings"] = [
                f"Newton's method gave no snapshot at {counted(len(missing), 'training value')} "
                f"from mu = {missing[0]:g} to {missing[-1]:g} "
                f"({', '.join(dict.fromkeys(solve.reason for solve in failures))})."
            ]
        stop = "size limit" if basis.size == self.size else "numerical rank"
        return summary | {
            "stop": stop,
            "snapshots": len(snapshots),
        }


@dataclass(frozen=True, kw_only=True)
class Greedy(Reduction):
    """`vanilla`, `adaptive`, `deflated` or `certified`; see `Goal`."""

    tolerance: float
    adaptivity: Adaptivity | None = None
    require_tau: bool = False
    fresh_iterations: tuple[int, ...] = ()

    def compute(self, run: Run) -> Summary:
        problem = run.problem
        training, goal = self.start(run)
        model = GrowingModel(run.executor, self.newton, training, self.tolerance)
        while stored := _recall(run, model.now.number + 1):
            model.replay(stored)
        for iteration in self.iterations(model, goal):
            step = _describe(model, iteration)
            run.commit(f"iteration {iteration.number}", step.records, step.note)
            worst = max((e.relative(e.linear) for e in iteration.estimates), default=0.0)
            run.report(iteration.size / self.size, f"N = {iteration.size}, estimator {worst:.1e}")
        if not model.snapshots:
            raise _no_snapshot(problem)
        iteration = model.now
        beta = lowest_betas(iteration.training, iteration.estimates)
        return model_summary(model.reducer) | {
            "stop": iteration.stop,
            "iterations": iteration.number,
            "snapshots": len(model.snapshots),
            "lipschitz": iteration.estimates[0].lipschitz if iteration.estimates else None,
            "bifurcations": valleys(beta) if self.adaptivity else None,
        }

    @property
    def goal(self) -> Goal:
        certified = self.method == "certified"
        return Goal(self.tolerance, self.size, self.require_tau, self.fresh_iterations, certified)

    def start(self, run: Run) -> tuple[tuple[float, ...], Goal]:
        """The first training set, and what is to be reached on it."""
        return self.training, self.goal

    def iterations(self, model: GrowingModel, goal: Goal) -> Iterator[Iteration]:
        if self.adaptivity is None:
            algorithm = deflated_greedy if self.method == "deflated" else vanilla_greedy
            return algorithm(model, goal)
        if goal.certified:
            return certified_greedy(model, goal, self.adaptivity)
        return adaptive_greedy(model, goal, self.adaptivity)


@dataclass(frozen=True, kw_only=True)
class SearchedGreedy(Greedy):
    """`vanilla` or `adaptive` for a user's problem. The search says where there is a solution."""

    search: Search

    def start(self, run: Run) -> tuple[tuple[float, ...], Goal]:
        (line,) = searched_lines(run, [(run.problem, self.search)])
        system = scaled_system(run.problem, self.interval)
        training = tuple(training_values(system, line, self.points))
        goal = replace(self.goal, solutions=lambda mu: min(1, coexisting(line.branches, mu)))
        return training or self.training, goal

    def compute(self, run: Run) -> Summary:
        summary = dict(super().compute(run))
        (line,) = searched_lines(run, [(run.problem, self.search)])
        if line.warnings and summary["stop"] == "converged":
            summary["stop"] = "incomplete search"
        return summary | {"warnings": line.remarks}


def require_lipschitz(problem: Problem) -> None:
    """Refuse to certify a problem that gives no Lipschitz bound."""
    if not has_lipschitz(problem):
        raise InputError(
            f"{problem.name} gives no Lipschitz bound, so nothing can be certified. "
            "Define its method `lipschitz`."
        )


def _no_snapshot(problem: Problem) -> ReplicateError:
    return ReplicateError(
        f"Newton's method found no solution of {problem.name} at any training value. "
        "Give the problem a better `guess`, or another range."
    )


def _with_arrays(record: BasisRecord, reducer: Reducer, roots: Numbered) -> BasisRecord:
    in_order = sorted((root for _, root in roots), key=lambda root: root.mu)
    return with_arrays(record, reducer, with_points(reducer.problem, in_order))


def _describe(model: GrowingModel, now: Iteration) -> Step:
    problem = model.basis.problem
    mu = next((root.mu for root in [*now.snapshots, now.spurious] if root), None)
    company = model.snapshots_at(mu) if mu is not None else []
    named = label_roots(problem, list(enumerate(company)))
    snapshots = {snapshot: named[snapshot] for snapshot in now.snapshots}
    roots = [(estimate.branch, estimate.root) for estimate in now.estimates]
    labels = reduced_labels(problem, model.reducer, roots)
    details = {
        "snapshots": [name for name, _ in snapshots.values()],
        "spurious": now.spurious and [now.spurious.mu, *now.spurious.u.tolist()],
        "training": now.training,
        "added": now.added,
        "mu_bif": bifurcation_guess(now),
        "stop": now.stop,
    }
    record = BasisRecord(
        iteration=now.number, n=now.size, dimension=now.dimension, mu=mu, details=details
    )
    records: list[Record] = [
        _with_arrays(record, model.reducer, roots) if now.stop else record,
        *solve_records(problem, snapshots, now.log, now.number),
        *root_records({root: labels[root] for _, root in roots}, now.number, now.size),
        *estimate_records(now.estimates, labels, now.number, now.size),
    ]
    extra = [(e.branch, e.drift, e.lipschitz) for e in now.estimates]
    note = {"spent": now.exhausted, "probed": now.probed, "full": now.full, "estimates": extra}
    return Step(records, note)


def _recall(run: Run, number: int) -> Iteration | None:
    step = run.recall(f"iteration {number}")
    if step is None:
        return None
    (basis,) = (record for record in step.records if isinstance(record, BasisRecord))
    solves = [r for r in step.records if isinstance(r, SolveRecord) and r.branch]
    roots = [record for record in step.records if isinstance(record, RootRecord)]
    estimates = [record for record in step.records if isinstance(record, EstimateRecord)]
    return Iteration(
        number,
        tuple(basis.details["training"]),
        snapshots=[solve_from(run.problem, solve) for solve in solves],
        spurious=stored_spurious_root(basis.details),
        size=basis.n,
        dimension=basis.dimension,
        estimates=list(map(estimate_from, estimates, roots, step.note["estimates"])),
        added=tuple(basis.details["added"]),
        exhausted=tuple(step.note["spent"]),
        probed=tuple(step.note["probed"]),
        full=step.note["full"],
        stop=basis.details["stop"],
    )
