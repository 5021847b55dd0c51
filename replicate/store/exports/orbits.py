"""A stored orbit as a series of states in time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from replicate.arrays import Variables
from replicate.errors import InputError, NotStoredError
from replicate.store.records import OrbitRecord, RunInfo, SolveRecord
from replicate.store.sql.queries import has_rows, require_point
from replicate.store.sql.reader import Reader
from replicate.store.sql.tables import TABLES

ORBITS = TABLES["orbits"]


def means_an_orbit(store: Reader, filters: Mapping[str, Any]) -> bool:
    """Whether only orbits match the filters, at their point or else anywhere."""
    for wanted in (filters, {**filters, "mu": None, "at": None}):
        if has_rows(store, TABLES["solves"], {**wanted, "status": "converged"}):
            return False
        if not (wanted.get("status") or wanted.get("n")) and has_rows(store, ORBITS, wanted):
            return True
    return False


def states_in_time(orbit: OrbitRecord) -> list[Variables]:
    """The fields at each of its times. It must have been read with its arrays."""
    stacks = (orbit.fields or {}).items()
    return [
        {name: (dims[1:], values[k]) for name, (dims, values) in stacks}
        for k in range(len((orbit.tangent or {})["times"][1]))
    ]


def time_series(store: Reader, filters: Mapping[str, Any]) -> tuple[RunInfo, list[SolveRecord]]:
    """The one orbit that the newest matching run has, with time as one more parameter."""
    wanted = {**filters, "finished": True if filters.get("run") is None else None}
    require_point(store, ORBITS, wanted)
    rows = store.rows(ORBITS, wanted, ORBITS.arrays)
    if not rows:
        raise NotStoredError(
            f"{store.path} has no such orbit. `python -m replicate orbits` computes them."
        )
    rows = [row for row in rows if row["run"] == rows[-1]["run"]]
    if len({row["mu"] for row in rows}) > 1:
        raise InputError("An export holds one orbit. Choose its value with --mu.")
    if len(rows) > 1:
        choices = (
            f"--branch {row['branch']} --iteration {row['iteration']} (period {row['period']:.6g})"
            for row in rows
        )
        raise InputError(f"An export holds one orbit. Choose {' or '.join(choices)}.")
    (orbit,) = store.records(ORBITS, rows, ORBITS.arrays)
    point = orbit.parameters or {"mu": orbit.mu}
    time = "time" if "time" not in point else "orbit_time"
    solves = [
        SolveRecord(
            mu=orbit.mu,
            parameters={**point, time: float(t)},
            branch=orbit.branch,
            iteration=k,
            status="converged",
            iterations=0,
            residual=None,
            seconds=0.0,
            fields=fields,
        )
        for k, (t, fields) in enumerate(
            zip(orbit.tangent["times"][1], states_in_time(orbit), strict=True)
        )
    ]
    return store.run_of_row(rows[0]), solves
