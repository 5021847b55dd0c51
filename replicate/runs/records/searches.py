"""The branches of a search, to the store and back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from replicate.arrays import Vector
from replicate.branches.confirmation import jacobian_warnings
from replicate.branches.continuation.arclength import Point
from replicate.branches.continuation.curves import Branch, has_continuum
from replicate.branches.search.distant import ARTEFACT
from replicate.branches.search.progress import Findings
from replicate.branches.systems.interface import Solve
from replicate.branches.units import solution_scale
from replicate.linalg.eigen.spectrum import Spectrum
from replicate.problem.base import Problem, is_replaced
from replicate.runs.records.convert import solve_from, solve_records
from replicate.runs.records.names import branch_names
from replicate.store import Record, RunInfo, SolveRecord, Step, Store

ROUGH = 0.2
"""The mesh does not resolve a solution whose gradient has a larger relative error."""


TINY = 1e-6
"""A solution below this share of a typical one is zero, and the rest of it round-off."""


def stored_branches(store: Store, problem: Problem, search: RunInfo) -> list[Branch]:
    """The branches of a finished search, in the order of their numbers."""
    marks = {(name, place): rest for name, place, *rest in search.summary["marks"]}
    branches: dict[str, list[Point]] = {name: [] for name in search.summary["names"]}
    for record in store.solves(run=search, arrays=True):
        if record.branch and record.tangent:
            kind, kernel = marks.get((record.branch, record.iteration), ("", 0))
            point = Point(solve_from(problem, record), record.tangent["z"][1], kind, kernel)
            branches[record.branch].append(point)
    return list(branches.values())


def describe_findings(problem: Problem, found: Findings, log: Sequence[Solve]) -> Step:
    """Each branch point by point. The note has what the records cannot hold."""
    names = branch_names(problem, found.branches)
    records: list[Record] = []
    marks: list[tuple[str, int, str, int]] = []
    special: dict[Solve, tuple[str, int] | None] = {point.root: None for point in found.special}
    for name, branch in zip(names, found.branches, strict=True):
        for place, point in enumerate(branch):
            record = point_record(problem, point, name, place)
            records.append(replace(record, tangent={"z": (("unknown_and_mu",), point.tangent)}))
            if point.kernel:
                marks.append((name, place, point.kind, point.kernel))
            # A special point is listed with the first branch that has it.
            if point.root in special and not special[point.root]:
                special[point.root] = (name, place)
    kept = {point.root for branch in found.branches for point in branch}
    records += solve_records(problem, {}, (solve for solve in log if solve not in kept))
    named = list(zip(names, found.branches, strict=True))
    note = {
        "names": names,
        "marks": marks,
        "special": [place for place in special.values() if place],
        "continua": [name for name, branch in named if has_continuum(branch)],
        "unresolved": [name for name, branch in named if is_rough(problem, _quartiles(branch))],
        "escapes": found.escapes,
        "excluded": found.excluded,
        "warnings": [*found.warnings, *jacobian_warnings(problem, found.branches)],
        "attempts": found.attempts,
        "artefacts": sum(solve.failure == ARTEFACT for solve in log),
    }
    return Step(records, note)


def renamed_findings(note: Mapping[str, Any], renaming: Mapping[str, str]) -> dict[str, Any]:
    """The note of `describe_findings`, with each branch's new name in place of its old one."""
    renamed = dict(note)
    for key in ("names", "continua", "unresolved"):
        renamed[key] = [renaming[name] for name in note[key]]
    for key in ("marks", "special"):
        renamed[key] = [(renaming[name], *rest) for name, *rest in note[key]]
    return renamed


def _quartiles(branch: Branch) -> list[Vector]:
    return [branch[len(branch) * quarter // 4].root.u for quarter in (1, 2, 3)]


def is_rough(problem: Problem, states: Sequence[Vector]) -> bool:
    """Whether the mesh is too coarse for most of some solutions."""
    if not is_replaced(problem, "_roughness"):
        return False
    zero = TINY * solution_scale(problem)
    nonzero = [u for u in states if u @ (problem.product @ u) > zero**2]
    return sum(problem._roughness(u) > ROUGH for u in nonzero) > len(states) / 2


def point_record(problem: Problem, point: Point, name: str, place: int) -> SolveRecord:
    outputs = problem.outputs(point.root.u, point.mu)
    return solve_records(problem, {point.root: (name, outputs)}, (), place)[0]


def with_stability(record: SolveRecord, spectrum: Spectrum, unstable: int | None) -> SolveRecord:
    """A record with its count of growing modes, and its rightmost eigenvalue."""
    record = replace(record, unstable=unstable, reach=spectrum.reach)
    for first in spectrum.values[:1].tolist():
        record = replace(record, growth_rate=first.real, frequency=abs(first.imag))
    return record
