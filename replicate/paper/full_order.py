"""The paper's way at full order: deflated continuation on a grid, and sweeps that start from it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from replicate.branches.continuation.deflated import (
    Seed,
    bracketed,
    deflated_continuation,
    unused_number,
)
from replicate.branches.newton.method import NewtonSettings
from replicate.branches.systems.interface import Numbered, Solve, State
from replicate.branches.tasks import VALUES_PER_TASK, batches
from replicate.branches.units import full_system
from replicate.problem.base import Problem
from replicate.rom.greedy.printed.refinement import equispaced
from replicate.runs.engine.runner import Plan, Run, Summary
from replicate.runs.records.convert import solutions, solve_from, solve_records
from replicate.runs.records.names import label_roots
from replicate.store import RunInfo, Step, Store

BETAS_PER_TASK = 40
"""Tracking beta reuses old factors, so such a task takes more values than one that solves."""


@dataclass(frozen=True, kw_only=True)
class Survey(Plan):
    """Deflated continuation over an interval, from nothing but the trivial guess."""

    kind = "survey"
    interval: tuple[float, float]
    points: int = 31
    reach: None = None
    """Unused, but a part of the key under which released stores hold this run."""

    @property
    def grid(self) -> list[float]:
        return list(equispaced(*self.interval, self.points))

    def compute(self, run: Run) -> Summary:
        task = (self.grid, self.grid, (), True, 0, self.newton)
        run.steps(_continue, {"survey": task}, lambda _, found: _describe(run.problem, *found))
        return _census(run) | run.notes("survey")


@dataclass(frozen=True, kw_only=True)
class Sweep(Plan):
    """The surveyed branches at many equispaced values, in parallel stretches."""

    kind = "sweep"
    survey: Survey
    points: int
    newton: NewtonSettings = field(default_factory=lambda: NewtonSettings(tolerance=1e-12))
    """Down to round-off: next to mu*, a residual of 1e-10 leaves more error than a model has."""

    @property
    def values(self) -> tuple[float, ...]:
        return equispaced(*self.survey.interval, self.points)

    def compute(self, run: Run) -> Summary:
        seeds = surveyed(run.store, run.problem, run.inputs[0])
        tasks = {
            f"from {stretch[0]}": _task(self, seeds, stretch)
            for stretch in batches(self.values, VALUES_PER_TASK)
        }
        run.steps(_continue, tasks, lambda _, found: _describe(run.problem, *found))
        return _census(run)


@dataclass(frozen=True, kw_only=True)
class InfSup(Plan):
    """beta along the sweep's longest branch."""

    kind = "inf-sup"
    has_fields = False
    sweep: Sweep

    def compute(self, run: Run) -> Summary:
        (branch, _), *_ = Counter(run.inputs[0].summary["branches"]).most_common()
        records = run.store.solves(run=run.inputs[0], branch=branch, arrays=True)
        stretches = {f"from {part[0].mu}": part for part in batches(records, BETAS_PER_TASK)}
        tasks = {
            name: ([(solve_from(run.problem, record).u, record.mu) for record in part],)
            for name, part in stretches.items()
        }

        def describe(name: str, betas: Sequence[float]) -> Step:
            pairs = zip(stretches[name], betas, strict=True)
            return Step([replace(record, beta=beta, fields=None) for record, beta in pairs], {})

        run.steps(inf_sup_constants, tasks, describe)
        return {"branch": branch}


def inf_sup_constants(problem: Problem, states: Sequence[State]) -> list[float]:
    """beta at each state of a path."""
    return [mode.beta for mode in full_system(problem).critical_modes(states)]


def surveyed(store: Store, problem: Problem, survey: RunInfo) -> list[Seed]:
    """A survey's roots, branch by branch."""
    numbers = {(mu, name): branch for mu, name, branch in survey.summary["numbers"]}
    seeds = [
        Seed(record.mu, solve_from(problem, record).u, numbers[record.mu, record.branch])
        for record in solutions(store, survey, arrays=True)
    ]
    return sorted(seeds, key=lambda seed: (seed.branch, seed.mu))


def _task(plan: Sweep, seeds: Sequence[Seed], values: Sequence[float]) -> tuple[object, ...]:
    known = bracketed(values, plan.survey.grid)
    near = [seed for seed in seeds if seed.mu in known]
    return [*known, *values], values, near, False, unused_number(seeds), plan.newton


def _continue(
    problem: Problem,
    grid: Sequence[float],
    wanted: Sequence[float],
    seeds: Sequence[Seed],
    explore: bool,
    first_branch: int,
    settings: NewtonSettings,
) -> tuple[Numbered, list[Solve]]:
    system = full_system(problem)
    ensemble = deflated_continuation(system, grid, settings, seeds, explore, first_branch)
    return [item for mu, roots in ensemble if mu in wanted for item in roots.items()], system.log


def _describe(problem: Problem, roots: Numbered, log: Sequence[Solve]) -> Step:
    labels = label_roots(problem, roots)
    numbers = [(root.mu, labels[root][0], branch) for branch, root in roots]
    return Step([*solve_records(problem, labels, log)], {"numbers": numbers})


def _census(run: Run) -> dict[str, object]:
    return {"branches": Counter(record.branch for record in solutions(run.store, run.id))}
