"""The lines and curves of a map of regimes, to the store and back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, replace
from math import sqrt
from operator import itemgetter

import numpy as np

from replicate.arrays import Variables, Vector
from replicate.branches.two_parameter.bifurcation_curves import (
    BifurcationCurve,
    CurvePoint,
    CurveStart,
)
from replicate.branches.two_parameter.lines import LineFindings, PlaneLine, Segment
from replicate.branches.two_parameter.plane import PLACE, SQUARE, Plane, U
from replicate.store import BifurcationRecord, Record, RunInfo, SolveRecord, Step, Store
from replicate.store.sql.tables import TABLES


def findings_step(
    plane: Plane, line: PlaneLine, shares: Sequence[float], found: LineFindings
) -> Step:
    """The states of the special points, and then those where other lines will cross."""
    records: list[Record] = [_solve(plane, seed.z, seed.kind) for seed in found.seeds]
    for share, states in zip(shares, found.roots, strict=True):
        records += [_solve(plane, np.r_[u, line.place(share), 0], "crossing") for u in states]
    note = {
        "seeds": [[seed.kind, seed.kernel, seed.z[U.stop :]] for seed in found.seeds],
        "stretches": [astuple(stretch) for stretch in found.stretches],
        "roots": [len(states) for states in found.roots],
        "warnings": found.warnings,
    }
    return Step(records, note)


def findings_from(plane: Plane, line: PlaneLine, step: Step) -> LineFindings:
    note = step.note
    states = (_state(plane, record) for record in _solves(step))
    seeds = [
        CurveStart(kind, kernel, np.append(next(states), rest), line.along)
        for kind, kernel, rest in note["seeds"]
    ]
    roots = [[next(states) for _ in range(count)] for count in note["roots"]]
    return LineFindings(
        seeds, [Segment(*row) for row in note["stretches"]], note["warnings"], roots
    )


def curve_step(plane: Plane, curve: BifurcationCurve, number: int) -> Step:
    """Each node as a solution with its tangent and, unless it is spurious, as a special point."""
    records: list[Record] = []
    for place, node in enumerate(curve.nodes):
        solve = _solve(plane, node.z, "spurious" if curve.spurious else f"curve-{number}")
        tangent: Variables = {"z": (("unknown_and_place",), node.tangent)}
        records.append(replace(solve, iteration=place, tangent=tangent))
        point = BifurcationRecord(
            mu=solve.mu,
            parameters=solve.parameters,
            branch=solve.branch,
            kind=_kind(curve, node),
            frequency=sqrt(node.z[SQUARE]) if curve.kind == "hopf" else None,
            outputs=solve.outputs,
            multiplicity=curve.kernel,
            curve=number,
        )
        records += [] if curve.spurious else [point]
    return Step(records, vars(curve) | {"nodes": [node.z[U.stop :] for node in curve.nodes]})


def curve_from(plane: Plane, step: Step) -> BifurcationCurve:
    """Enough of a stored curve to tell what lies on it."""
    nodes = [
        CurvePoint(np.append(_state(plane, record), rest), (record.tangent or {})["z"][1])
        for record, rest in zip(_solves(step), step.note["nodes"], strict=True)
    ]
    return replace(BifurcationCurve(**step.note), nodes=nodes)


def in_order(store: Store, run: RunInfo) -> list[BifurcationRecord]:
    """The points of a run as they were traced. The store would sort them by mu."""
    table = TABLES["bifurcations"]
    rows = sorted(store.rows(table, {"run": run}), key=itemgetter("curve", "position"))
    return store.records(table, rows, ())


def _kind(curve: BifurcationCurve, point: CurvePoint) -> str:
    if point.is_cusp:
        return "cusp"
    if curve.kind == "hopf" and point.z[SQUARE] == 0:  # It ends on a fold curve.
        return "bogdanov-takens"
    return curve.kind


def _solve(plane: Plane, z: Vector, name: str) -> SolveRecord:
    parameters = plane.parameters(z[PLACE])
    u = z[U].copy()
    return SolveRecord(
        mu=next(iter(parameters.values())),
        parameters=parameters,
        branch=name,
        status="converged",
        iterations=0,
        residual=float(np.linalg.norm(plane.residual(z))),
        seconds=0.0,
        outputs=plane.problem.outputs(u, *parameters.values()),
        fields=plane.problem.fields(u),
    )


def _solves(step: Step) -> list[SolveRecord]:
    return [record for record in step.records if isinstance(record, SolveRecord)]


def _state(plane: Plane, record: SolveRecord) -> Vector:
    return plane.problem.state(record.fields or {})
