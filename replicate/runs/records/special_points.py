"""The steady state at a stored special point, and what follows from it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from replicate.branches.stability.criticality import criticality
from replicate.branches.stability.growth import spectrum_at
from replicate.branches.systems.interface import Solve
from replicate.branches.units import scaled_system
from replicate.errors import InputError, NotStoredError
from replicate.problem.base import Problem
from replicate.problem.parameters import sliced
from replicate.problem.ranges import Interval
from replicate.results import Solution
from replicate.runs.records.convert import solve_from
from replicate.store import BifurcationRecord, RunInfo, Store


def special_root(store: Store, problem: Problem, run: RunInfo, point: BifurcationRecord) -> Solve:
    """A diagram stores it among the points of its branch."""
    solves = store.solves(
        run=run, branch=point.branch, mu=point.mu, at=point.parameters, arrays=True
    )
    return solve_from(problem, solves[0])


def steady_state(
    stores: Iterable[Store], problem: Problem, where: Solution | BifurcationRecord
) -> tuple[Problem, Solve]:
    """The problem along its first parameter, through a result, and the root there."""
    if not isinstance(where, Solution | BifurcationRecord):
        raise InputError(
            f"Give a solution from `solve` or a special point from `diagram`, not {where!r}."
        )
    line = sliced(problem, dict(list(where.parameters.items())[1:]))
    if isinstance(where, BifurcationRecord):
        return line, _find_special_root(stores, line, where)
    if np.shape(where.u) != (problem.size,):
        raise InputError(f"This is no solution of {problem.name}: it has other unknowns.")
    return line, Solve(where.mu, where.u)


def _find_special_root(
    stores: Iterable[Store], problem: Problem, point: BifurcationRecord
) -> Solve:
    """From whichever diagram of the problem has the point."""
    for store in stores:
        for run in store.runs(problem.name, kind="diagram", definition=problem.definition):
            alike = store.bifurcations(run=run, branch=point.branch, kind=point.kind)
            if any((own.mu, own.parameters) == (point.mu, point.parameters) for own in alike):
                return special_root(store, problem, run, point)
    raise NotStoredError(
        f"No stored diagram of {problem.name} has a steady state of the kind {point.kind} at "
        f"mu = {point.mu:.6g}. Take a special point that `diagram` gave. An orbit has "
        "`multipliers` in place of modes."
    )


def with_criticality(
    store: Store, problem: Problem, run: RunInfo, interval: Interval, point: BifurcationRecord
) -> BifurcationRecord:
    """For a diagram that was stored without it."""
    if point.kind not in ("hopf", "pitchfork") or point.multiplicity not in (1, None):
        return point
    root = special_root(store, problem, run, point)
    spectrum = spectrum_at(problem, root.u, root.mu)
    found = criticality(scaled_system(problem, interval), root, spectrum, point.frequency)
    return replace(point, criticality=found)
