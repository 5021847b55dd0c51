"""Periodic orbits, to the store and back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import nan

import numpy as np

from replicate.arrays import Matrix, Variables
from replicate.branches.confirmation import confirm
from replicate.branches.continuation.arclength import Point
from replicate.branches.orbits.collocation import TimeMesh
from replicate.branches.orbits.cycles import Cycle
from replicate.branches.orbits.floquet import Floquet
from replicate.branches.orbits.ranges import output_ranges
from replicate.branches.systems.interface import Solve
from replicate.linalg.eigen.pencil import Values
from replicate.problem.base import Problem
from replicate.results import Orbit
from replicate.store import BifurcationRecord, OrbitRecord, Record
from replicate.store.exports.orbits import states_in_time


def orbit_record(problem: Problem, cycle: Cycle, branch: str, place: int) -> OrbitRecord:
    """Its fields go once round, so that the last state is also the first."""
    stages = cycle.states.reshape(-1, problem.size)
    confirm(problem, stages[-1], cycle.mu)
    fields = [problem.fields(u) for u in np.vstack([stages[-1], stages])]
    stacks: Variables = {
        name: (("time", *dims), np.stack([each[name][1] for each in fields]))
        for name, (dims, _) in fields[0].items()
    }
    floquet = cycle.floquet
    multipliers = np.append(floquet.trivial, floquet.others) if floquet else np.zeros(0)
    minimum, maximum, mean = output_ranges(problem, cycle)
    return OrbitRecord(
        mu=cycle.mu,
        branch=branch,
        iteration=place,
        kind=cycle.point.kind,
        period=cycle.period,
        unstable=cycle.unstable,
        minimum=minimum,
        maximum=maximum,
        mean=mean,
        multipliers=[(value.real, value.imag) for value in multipliers.tolist()],
        error=cycle.error,
        fields=stacks,
        tangent={
            "times": (("time",), cycle.period * np.append(0.0, cycle.mesh.times)),
            "edges": (("edge",), cycle.mesh.edges),
            "border": (("log_period_and_mu",), cycle.point.z[-2:]),
            "critical": (("count",), np.array([float(cycle.point.kernel)])),
            "z": (("unknown_and_mu",), cycle.point.tangent),
        },
    )


def branch_records(
    problem: Problem, cycles: Sequence[Cycle], branch: str, first: int
) -> list[Record]:
    """Orbits from the place `first` on. A special point follows its orbit, with its means."""
    records: list[Record] = []
    for place, cycle in enumerate(cycles, first):
        orbit = orbit_record(problem, cycle, branch, place)
        records.append(orbit)
        if orbit.kind not in ("", "hopf"):
            special = BifurcationRecord(
                mu=orbit.mu, branch=branch, kind=orbit.kind, outputs=orbit.mean
            )
            count = cycle.point.kernel // (2 if orbit.kind == "torus" else 1)
            records.append(replace(special, multiplicity=count))
    return records


def cycle_from(problem: Problem, record: OrbitRecord) -> Cycle:
    """A stored orbit, which must have been loaded with its arrays."""
    arrays = {name: values for name, (_, values) in (record.tangent or {}).items()}
    log_period, mu = arrays["border"]
    root = Solve(float(mu), np.append(_states(problem, record)[1:], log_period))
    values = _multipliers(record)
    is_settled = record.unstable is not None
    floquet = Floquet(values[0].real, values[1:], is_settled) if values.size else None
    point = Point(root, arrays["z"], record.kind, int(arrays["critical"][0]))
    return Cycle(TimeMesh(arrays["edges"]), point, floquet, record.error)


def orbit_from(problem: Problem, record: OrbitRecord) -> Orbit:
    """What a user gets of a stored orbit."""
    minimum, maximum, mean = (
        {name: nan if value is None else value for name, value in outputs.items()}
        for outputs in (record.minimum, record.maximum, record.mean)
    )
    return Orbit(
        mu=record.mu,
        branch=record.branch,
        period=record.period,
        unstable=record.unstable,
        minimum=minimum,
        maximum=maximum,
        mean=mean,
        error=record.error,
        multipliers=_multipliers(record),
        times=(record.tangent or {})["times"][1],
        u=_states(problem, record),
        parameters=record.parameters,
    )


def with_new_ranges(problem: Problem, records: Sequence[Record]) -> list[Record]:
    """The same orbits and special points, with the outputs that the problem has now."""
    renewed: list[Record] = []
    for record in records:
        if isinstance(record, OrbitRecord):
            minimum, maximum, mean = output_ranges(problem, cycle_from(problem, record))
            renewed.append(replace(record, minimum=minimum, maximum=maximum, mean=mean))
        elif isinstance(record, BifurcationRecord):
            renewed.append(replace(record, outputs=mean))
    return renewed


def _states(problem: Problem, record: OrbitRecord) -> Matrix:
    return np.array([problem.state(fields) for fields in states_in_time(record)])


def _multipliers(record: OrbitRecord) -> Values:
    return np.array([complex(*pair) for pair in np.array(record.multipliers, dtype=float)])
