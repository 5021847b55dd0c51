"""How far the special points of a diagram are from those of the continuous problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from replicate.arrays import Vector
from replicate.branches.counterparts import mutually_nearest
from replicate.branches.systems.scaled import ScaledSystem
from replicate.branches.units import scaled_system
from replicate.fem.transfer import MeshedFields, Transfer
from replicate.problem.base import Problem
from replicate.problem.ranges import Interval
from replicate.runs.engine.runner import Reporter
from replicate.runs.records.convert import coordinate, solutions, solve_from
from replicate.store import BifurcationRecord, RunInfo, Store

ORDERS = (0.5, 10.0)
"""The orders of convergence that make sense. The tip of a crack leaves the order 1, and elements
of degree four have 8."""
LOCATED = 1e-8
"""Special points that differ by less than this share of the range agree to their accuracy."""


@dataclass(frozen=True, eq=False)
class _Special:
    record: BifurcationRecord
    mu: float
    """The value of the parameter that varies."""
    u: Vector
    """The solution, on the finest mesh."""
    unstable: int | None


def richardson(spacings: Sequence[float], values: Sequence[float]) -> tuple[float, float] | None:
    """The error of the last of three values, and the order. None if no order in `ORDERS` fits.

    With value = limit + C h^p on each mesh, the ratio of the two differences is
    (h0^p - h1^p) / (h1^p - h2^p). That grows with p, and so determines it for any spacings.
    """
    h0, h1, h2 = spacings
    first = values[0] - values[1]
    second = values[1] - values[2]
    if first * second <= 0:
        return None

    def misfit(p: float) -> float:
        return float((h0**p - h1**p) / (h1**p - h2**p) - first / second)

    if misfit(ORDERS[0]) * misfit(ORDERS[1]) > 0:
        return None
    order = float(brentq(misfit, *ORDERS))
    return second / ((h1 / h2) ** order - 1), order


def with_mesh_errors(
    store: Store,
    diagrams: Sequence[tuple[Problem, RunInfo]],
    interval: Interval,
    reporter: Reporter,
) -> list[BifurcationRecord]:
    """The special points of the last of two or three diagrams, which come coarsest first."""
    fine = diagrams[-1][0]
    system = scaled_system(fine, interval)
    *below, points = (_special_points(store, problem, run, fine) for problem, run in diagrams)
    grids = [MeshedFields(problem) for problem, _ in diagrams]
    spacings = [grid.spacing for grid in grids]
    is_series = len({grid.element for grid in grids}) == 1 and all(np.diff(spacings) < 0)
    if points and len(below) == 1:
        reporter.note(
            "With one coarser mesh, mesh_error is the plain difference: mu there less mu here. "
            "It is only an estimate. Give two coarser meshes to measure the order."
        )
    elif points and not is_series:
        reporter.note(
            "The meshes do not refine one element, so no order is measured. The estimate "
            "mesh_error is the plain difference: mu on the next coarser mesh less mu here."
        )
        below = below[-1:]
    matches = [_matched(system, points, others) for others in below]
    width = interval[1] - interval[0]
    records = []
    for k, point in enumerate(points):
        values = [match[k] for match in matches if k in match]
        error = None
        if k in matches[-1]:
            error = _estimate(point, values, len(below), spacings, width, reporter)
        else:
            reporter.warn(
                f"The {_called(point)} has no counterpart on the next coarser mesh, so its "
                "mesh_error is unknown. The fine mesh may have more that the search could not see."
            )
        records.append(replace(point.record, mesh_error=error))
    return records


def _estimate(
    point: _Special,
    values: Sequence[float],
    meshes: int,
    spacings: Sequence[float],
    width: float,
    reporter: Reporter,
) -> float | None:
    """`values` are the point's on those of the coarser `meshes` that have it."""
    difference = values[-1] - point.mu
    if len(values) < meshes:
        reporter.note(
            f"Only one coarser mesh has the {_called(point)}, so the estimate mesh_error is the "
            "plain difference."
        )
    if len(values) == 1 or np.ptp([*values, point.mu]) < LOCATED * width:
        return difference
    fit = richardson(spacings, [*values, point.mu])
    if fit is None:
        reporter.warn(
            f"The {_called(point)} lies at {values[0]:.8g} and {values[1]:.8g} on the coarser "
            "meshes. No order of convergence makes sense of that, so its mesh_error is unknown."
        )
        return None
    error, order = fit
    reporter.note(
        f"The {_called(point)} converges with order {order:.2f}. Its mesh_error of {error:.2g} is "
        "an estimate, and no bound."
    )
    return error


def _called(point: _Special) -> str:
    return f"{point.record.kind} point at {point.mu:.8g}"


def _special_points(store: Store, problem: Problem, run: RunInfo, fine: Problem) -> list[_Special]:
    transfer = np.asarray if problem is fine else Transfer(problem, fine)
    solves = {(s.branch, coordinate(problem, s)): s for s in solutions(store, run, arrays=True)}
    points = []
    for record in store.bifurcations(run=run):
        mu = coordinate(problem, record)
        solve = solves[record.branch, mu]
        points.append(_Special(record, mu, transfer(solve_from(problem, solve).u), solve.unstable))
    return points


def _matched(
    system: ScaledSystem, points: Sequence[_Special], others: Sequence[_Special]
) -> dict[int, float]:
    """The mu of its counterpart among the others, for each point that has one.

    That is of the same kind, and has as many growing modes. This tells the crossings on one branch
    apart, even where the mesh moves them by more than their distance.
    """

    def distance(point: _Special, other: _Special) -> float:
        counts = {point.unstable, other.unstable} - {None}
        if point.record.kind != other.record.kind or len(counts) > 1:
            return np.inf
        in_state = system.norm(point.u - other.u) / system.magnitude(point.u)
        in_mu = (point.mu - other.mu) / system.extent(point.mu)
        return float(np.hypot(in_state, in_mu))

    distances = np.array([[distance(point, other) for other in others] for point in points])
    return {row: others[column].mu for row, column in mutually_nearest(distances).items()}
