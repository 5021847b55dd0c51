"""Between the algorithms' results and the store's records."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import inf, isfinite
from typing import TypeVar

import numpy as np

from replicate.arrays import Vector
from replicate.branches.confirmation import confirm
from replicate.branches.systems.interface import Solve
from replicate.problem.base import Problem
from replicate.problem.parameters import Slice, named_point
from replicate.rom.certify.estimators import Estimate, estimator_values
from replicate.runs.records.names import Labels
from replicate.store import (
    BifurcationRecord,
    EstimateRecord,
    OrbitRecord,
    Record,
    RootRecord,
    RunInfo,
    SolveRecord,
    Store,
)

R = TypeVar("R", bound=Record)


def solve_records(
    problem: Problem, kept: Labels, log: Iterable[Solve], iteration: int = 0
) -> list[SolveRecord]:
    """The kept roots with their fields, and then the rest of the log with no branch or fields.

    Every full-order root passes here on its way to the store, so here each is confirmed.
    """
    for root in kept:
        confirm(problem, root.u, root.mu)
    names = {(root.mu, root.residual): name for root, (name, _) in kept.items()}

    def record(solve: Solve) -> SolveRecord:
        branch, outputs = kept.get(solve, ("", {}))
        return SolveRecord(
            mu=solve.mu,
            branch=branch,
            iteration=iteration,
            status="converged" if solve.converged else "failed",
            reason="" if branch else solve.failure or "an intermediate or repeated root",
            iterations=solve.iterations,
            residual=finite(solve.residual),
            deflated=tuple(names.get((r.mu, r.residual), "earlier root") for r in solve.deflated),
            seconds=solve.seconds,
            outputs=outputs,
            fields=problem.fields(solve.u) if branch else None,
        )

    return [record(solve) for solve in dict.fromkeys([*kept, *log])]


def placed(problem: Problem, record: R) -> R:
    """A record of a slice, with every parameter by name and the first of them as `mu`."""
    if record.mu is None or record.parameters:
        return record
    point = named_point(problem, record.mu)
    if not point:
        return record
    return replace(record, mu=next(iter(point.values())), parameters=point)


def coordinate(problem: Problem, record: SolveRecord | BifurcationRecord | OrbitRecord) -> float:
    """The inverse of `placed`: the value of the parameter that varies."""
    return (
        record.parameters[problem.along] if isinstance(problem, Slice) and problem.at else record.mu
    )


def solve_from(problem: Problem, record: SolveRecord) -> Solve:
    """A stored root, which must have been loaded with its fields."""
    u = problem.state(record.fields or {})
    return Solve(coordinate(problem, record), u, "", record.iterations, record.residual or 0.0)


def coefficients(stored: Vector | None) -> Vector:
    """A model without basis functions stores none."""
    return np.zeros(0) if stored is None else stored


def root_records(labels: Labels, iteration: int, n: int) -> list[RootRecord]:
    return [
        RootRecord(
            mu=root.mu,
            branch=name,
            iteration=iteration,
            n=n,
            iterations=root.iterations,
            residual=root.residual,
            outputs=outputs,
            coefficients=root.u if len(root.u) else None,
        )
        for root, (name, outputs) in labels.items()
    ]


def estimate_records(
    estimates: Sequence[Estimate], labels: Labels, iteration: int, n: int
) -> list[EstimateRecord]:
    return [
        EstimateRecord(
            mu=e.root.mu,
            branch=labels[e.root][0],
            iteration=iteration,
            n=n,
            residual_norm=e.residual_norm,
            solution_norm=e.solution_norm,
            beta=e.beta,
            beta_computed=e.beta_computed,
            linear=finite(e.linear),
            relative=finite(_in_use(e, value)),
            tau=finite(e.tau),
            nonlinear=finite(e.nonlinear),
            correction=None if e.correction is None else finite(e.correction),
            h=finite(e.h),
            bound=finite(e.bound) if e.objection == "" else None,
            certified=None if e.objection is None else not e.objection,
            reason=e.objection or "",
        )
        for e, value in zip(estimates, estimator_values(estimates), strict=True)
    ]


def _in_use(estimate: Estimate, estimator: float) -> float:
    """The relative estimate by which a root was judged."""
    if estimate.field_error is not None:
        return estimate.field_error
    return estimate.relative(estimator if estimate.correction is None else estimate.bound)


def estimate_from(
    record: EstimateRecord, root: RootRecord, extra: Sequence[float | None]
) -> Estimate:
    """A stored estimate. `extra` is its branch's number, its drift and its Lipschitz constant."""
    branch, drift, lipschitz = extra
    return Estimate(
        Solve(root.mu, coefficients(root.coefficients), "", root.iterations, root.residual),
        int(branch or 0),
        record.residual_norm,
        record.solution_norm,
        record.beta,
        record.beta_computed,
        inf if drift is None else drift,
        lipschitz,
        record.correction,
        None if record.certified is None else record.reason,
    )


def finite(value: float) -> float | None:
    return value if isfinite(value) else None


def solutions(store: Store, run: RunInfo | int, arrays: bool = False) -> list[SolveRecord]:
    """The roots that a run kept, without its failed and intermediate solves."""
    return [record for record in store.solves(run=run, arrays=arrays) if record.branch]
