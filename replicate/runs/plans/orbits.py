"""The branches of periodic orbits that a diagram's Hopf points give rise to, and cuts of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from replicate.branches.newton.method import UNIT_FREE, NewtonSettings
from replicate.branches.orbits.cycles import SMALL, TOLERANCE, Cycle, OrbitArc, OrbitLost
from replicate.branches.orbits.equations import OrbitScales
from replicate.branches.orbits.events import CYCLE_FOLD
from replicate.branches.orbits.following import Leg, OrbitBranch, follow_orbits
from replicate.branches.orbits.onset import Onset, first_orbit
from replicate.branches.stability.criticality import is_simple
from replicate.branches.stability.growth import spectrum_at
from replicate.branches.units import scaled_system
from replicate.problem.base import Problem
from replicate.problem.ranges import Interval
from replicate.rounding import round_mu
from replicate.runs.engine.runner import Plan, Run, Summary
from replicate.runs.plans.diagrams import Diagram
from replicate.runs.records.convert import coordinate
from replicate.runs.records.orbit_records import (
    branch_records,
    cycle_from,
    orbit_record,
    with_new_ranges,
)
from replicate.runs.records.special_points import special_root
from replicate.store import OrbitRecord, RunInfo, Step
from replicate.store.sql.steps import stored_steps
from replicate.words import counted

SMALL_LEG = 20
"""The orbits that one step commits. A step begins with factors of its own."""
LARGE_LEG = 5
"""The same where each orbit takes long."""
AT_TURN = 1e-9
"""A value is at a fold or a Hopf point if it is within this share of the branch's extent."""
ROUGH = 10 * TOLERANCE
"""An orbit whose estimated error is larger gets a warning."""


@dataclass(frozen=True, kw_only=True)
class OfOrbits(Plan):
    """A plan whose records are orbits."""

    newton: NewtonSettings = UNIT_FREE

    def relabel(self, run: Run, twin: RunInfo) -> Summary:
        for name, step in stored_steps(run.store, twin):
            run.commit(name, with_new_ranges(run.problem, step.records), step.note)
        return twin.summary


@dataclass(frozen=True, kw_only=True)
class OrbitBranches(OfOrbits):
    """From each Hopf point in the order of mu, unless an earlier branch has ended there."""

    kind = "orbit-branches"
    diagram: Diagram

    def compute(self, run: Run) -> Summary:
        interval = self.diagram.search.interval
        onsets, warnings = _onsets(run)
        scales: dict[str, Mapping[str, Any]] = {}
        remarks = []
        reached: set[int | None] = set()
        for number in range(len(onsets)):
            if number in reached:
                continue
            name = f"cycle-{len(scales)}"
            legs = _follow(run, name, interval, onsets, number)
            if not legs[0].scales:
                warnings += [f"No orbit is followed from {text}." for text in legs[0].doubts]
                continue
            scales[name] = asdict(legs[0].scales)
            reached.add(legs[-1].onset)
            remarks += [f"On {name}, {leg.remark}." for leg in legs if leg.remark]
            warnings += [f"On {name}, {text}." for leg in legs for text in leg.doubts]
            orbits = run.store.orbits(run=run.id, branch=name)
            warnings += _doubts_of_branch(run.problem, name, orbits)
        return {"names": list(scales), "scales": scales, "notes": remarks, "warnings": warnings}


@dataclass(frozen=True, kw_only=True)
class OrbitsAt(OfOrbits):
    """Those branches, cut at one value."""

    kind = "orbits"
    branches: OrbitBranches
    mu: float

    def compute(self, run: Run) -> Summary:
        (source,) = run.inputs
        interval = self.branches.diagram.search.interval
        places = {}
        tasks = {}
        for name, scales in source.summary["scales"].items():
            records = run.store.orbits(run=source, branch=name)
            for k, ends in enumerate(_around(run.problem, records, round_mu(self.mu))):
                cycles = [_stored_cycle(run, source.id, name, place) for place in ends]
                places[f"{name} {k}"] = name, k
                tasks[f"{name} {k}"] = interval, OrbitScales(**scales), cycles, self.mu

        def describe(step: str, cycle: Cycle | None) -> Step:
            name, k = places[step]
            if cycle is None:
                text = f"{name} has an orbit at mu = {self.mu:.6g} that could not be computed."
                return Step([], {"warnings": [text]})
            record = orbit_record(run.problem, cycle, name, k)
            return Step([record], {"warnings": _doubts_of_orbit(record)})

        run.steps(_cut, tasks, describe)
        return {"warnings": [text for step in tasks for text in run.notes(step)["warnings"]]}


def _onsets(run: Run) -> tuple[list[Onset], list[str]]:
    """The diagram's Hopf points, and a warning for each at which several pairs cross."""
    (diagram,) = run.inputs
    onsets = []
    warnings = []
    points = run.store.bifurcations(run=diagram, kind="hopf")
    for point in sorted(points, key=lambda point: coordinate(run.problem, point)):
        root = special_root(run.store, run.problem, diagram, point)
        if point.multiplicity == 1:
            onsets.append(Onset(root, point.frequency or 0.0))
        else:
            warnings.append(f"No orbit is followed from {_multiple(root.mu)}.")
    return onsets, warnings


def _multiple(mu: float) -> str:
    return (
        f"the Hopf point at mu = {mu:.6g}, since other modes are critical there too, as at a "
        "double Hopf point"
    )


def _follow(
    run: Run, name: str, interval: Interval, onsets: Sequence[Onset], origin: int
) -> list[Leg]:
    """Commit the legs of a branch that are missing, and return all without their orbits.

    Each starts from what is stored, so that a resumed run equals an unbroken one.
    """
    legs: list[Leg] = []
    known = 0
    while not (legs and legs[-1].has_ended):
        step = f"leg {len(legs)} from Hopf point {origin}"
        if not run.notes(step):
            if legs:
                previous, last = (_stored_cycle(run, run.id, name, known - k) for k in (2, 1))
                branch = OrbitBranch(previous, last, known, legs[-1])
                (leg,) = run.executor.map(_further, [(interval, branch, onsets)])
            else:
                (leg,) = run.executor.map(_start, [(interval, onsets[origin])])
            note: dict[str, Any] = {
                "orbits": len(leg.cycles),
                "leg": asdict(replace(leg, cycles=[])),
            }
            run.commit(step, branch_records(run.problem, leg.cycles, name, known), note)
            run.report(0.0, f"{name}: {counted(known + len(leg.cycles), 'orbit')}")
        note = run.notes(step)
        known += note["orbits"]
        scales = note["leg"].pop("scales")
        legs.append(Leg(**note["leg"], scales=scales and OrbitScales(**scales)))
    return legs


def _stored_cycle(run: Run, source: int, name: str, place: int) -> Cycle:
    (record,) = run.store.orbits(run=source, branch=name, iteration=place, arrays=True)
    return cycle_from(run.problem, record)


def _start(problem: Problem, interval: Interval, onset: Onset) -> Leg:
    root = onset.root
    spectrum = spectrum_at(problem, root.u, root.mu)
    if not is_simple(spectrum, onset.frequency):
        return Leg(doubts=[_multiple(root.mu)], has_ended=True)
    try:
        with np.errstate(all="ignore"):
            scales, hopf, first = first_orbit(scaled_system(problem, interval), onset, spectrum)
    except (OrbitLost, np.linalg.LinAlgError):
        doubt = f"the Hopf point at mu = {root.mu:.6g}, since none could be computed beside it"
        return Leg(doubts=[doubt], has_ended=True)
    return Leg(scales, cycles=[hopf, first])


def _further(
    problem: Problem, interval: Interval, branch: OrbitBranch, onsets: Sequence[Onset]
) -> Leg:
    length = SMALL_LEG if problem.size <= SMALL else LARGE_LEG
    return follow_orbits(scaled_system(problem, interval), branch, onsets, length)


def _around(problem: Problem, records: Sequence[OrbitRecord], mu: float) -> list[list[int]]:
    """For each passage of a branch through mu: the orbit that lies there, or the two beside it."""
    offsets = np.array([round_mu(coordinate(problem, record)) - mu for record in records])
    is_turn = np.array([record.kind in (CYCLE_FOLD, "hopf") for record in records])
    sides = np.sign(offsets) * ~(is_turn & (np.abs(offsets) < AT_TURN * np.ptp(offsets)))
    found = [[k] for k, side in enumerate(sides) if not side and records[k].kind != "hopf"]
    found += [[k, k + 1] for k, (a, b) in enumerate(pairwise(sides)) if a * b < 0]
    return sorted(found)


def _cut(
    problem: Problem, interval: Interval, scales: OrbitScales, ends: Sequence[Cycle], mu: float
) -> Cycle | None:
    if len(ends) == 1:
        return ends[0].at_mu(mu)
    try:
        with np.errstate(all="ignore"):
            return OrbitArc(scaled_system(problem, interval), scales, *ends).at_value(mu)
    except (OrbitLost, np.linalg.LinAlgError):
        return None


def _doubts_of_branch(problem: Problem, name: str, orbits: Sequence[OrbitRecord]) -> list[str]:
    doubts = []
    proper = (orbit for orbit in orbits if orbit.kind != "hopf")
    for is_unknown, group in groupby(proper, lambda orbit: orbit.unstable is None):
        values = [coordinate(problem, orbit) for orbit in group]
        if is_unknown:
            doubts.append(
                f"The stability of {name} is unknown at {counted(len(values), 'orbit')}, from mu = "
                f"{min(values):.6g} to {max(values):.6g}. Special points there may be missing."
            )
    return doubts


def _doubts_of_orbit(orbit: OrbitRecord) -> list[str]:
    which = f"The orbit of {orbit.branch} with the period {orbit.period:.6g}"
    doubts = []
    if orbit.unstable is None:
        doubts.append(f"{which} has multipliers that could not be settled.")
    if orbit.error > ROUGH:
        doubts.append(
            f"{which} is accurate to about {orbit.error:.0e} of its amplitude only, since its mesh "
            "in time could not be made fine enough."
        )
    return doubts
