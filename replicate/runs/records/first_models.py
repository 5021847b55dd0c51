"""The runs that the first release stored for a user's problem."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from replicate.problem.base import Problem
from replicate.problem.fingerprint.definition import per_problem
from replicate.problem.fingerprint.first_release import first_fingerprint, has_source
from replicate.problem.ranges import whole
from replicate.problem.validation import is_built_in
from replicate.store import RunInfo, SolveRecord, Store

SLACK = 100.0
"""A stored solution's residual may exceed the stored one by this factor, on another machine."""

_verdicts = per_problem()


def earlier_models(
    store: Store, problem: Problem, method: str | None, note: Callable[[str], None]
) -> list[RunInfo]:
    """Its finished reduced models, as far as their snapshots still solve the problem.

    That release's hash misses some changes, above all at negative states and in a notebook.
    """
    if store.shipped or is_built_in(whole(problem)):
        return []
    runs = store.runs(problem.name, method, "reduce", finished=True)
    runs = [run for run in runs if run.definition != problem.definition]
    verdicts = _verdicts.setdefault(problem, {})
    unknown = [run for run in runs if (store.path, run.key) not in verdicts]
    if unknown:
        definition = _first_definition(problem)
        for run in unknown:
            fits = run.definition == definition and _holds(store, run, problem)
            verdicts[store.path, run.key] = fits
    runs = [run for run in runs if verdicts[store.path, run.key]]
    if runs and not has_source(problem):
        note(
            f"An earlier release stored a model of {problem.name} without reading its source. Its "
            "snapshots still solve the problem, but if you have changed that since, reduce again."
        )
    return runs


def _first_definition(problem: Problem) -> str | None:
    try:
        return first_fingerprint(problem)
    except Exception:  # That release would have failed likewise, and stored nothing.
        return None


def _holds(store: Store, run: RunInfo, problem: Problem) -> bool:
    solves = store.solves(run=run, status="converged", arrays=True)
    tolerance = run.settings["newton"]["tolerance"]
    return all(_still_solves(problem, solve, tolerance) for solve in solves if solve.fields)


def _still_solves(problem: Problem, solve: SolveRecord, tolerance: float) -> bool:
    residual = problem.residual(problem.state(solve.fields or {}), solve.mu)
    return bool(np.linalg.norm(residual) <= SLACK * max(solve.residual or 0.0, tolerance))
