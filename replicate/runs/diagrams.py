"""Plans that locate bifurcations at full order."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, pairwise

import numpy as np

from replicate.branches.diagram import CurvePoint, Tracer, trace_all
from replicate.branches.ensemble import Seed, unused_number
from replicate.branches.full import FullSystem
from replicate.branches.newton import NewtonSettings, newton
from replicate.branches.system import Solve
from replicate.errors import ReplicateError
from replicate.problem.base import Outputs, Problem, given_names, numbered
from replicate.runs.full_order import Survey, surveyed
from replicate.runs.lab import Plan, Run, Summary
from replicate.runs.translate import solve_records
from replicate.store import BifurcationRecord, Record, Step

Pieces = Sequence[Sequence[CurvePoint]]


@dataclass(frozen=True, kw_only=True)
class Diagram(Plan):
    """Every curve through a surveyed root or a branch point, with its stability."""

    kind = "diagram"
    survey: Survey
    eigenvalues: int = 8

    def needs(self) -> Sequence[Plan]:
        return [self.survey]

    def compute(self, run: Run) -> Summary:
        seeds = surveyed(run.store, run.problem, run.inputs[0])
        roots = [Solve(seed.mu, seed.u) for seed in seeds]
        task = (roots, self.survey.interval, self.newton, self.eigenvalues)
        run.steps(_trace, {"curves": task}, lambda _, found: _describe(run.problem, *found, seeds))
        reaches = [record.reach for record in run.store.solves(run=run.id) if record.reach]
        outputs = run.problem.outputs(run.problem.lifting, self.survey.interval[1])
        return {"reach": min(reaches, default=None), "outputs": list(outputs)}


@dataclass(frozen=True, kw_only=True)
class Locate(Plan):
    """The special points in a short interval, on the branch that the trivial guess leads to."""

    kind = "locate"
    has_fields = False
    interval: tuple[float, float]

    def compute(self, run: Run) -> Summary:
        def describe(name: str, found: tuple[Pieces, list[Solve]]) -> Step:
            return _describe(run.problem, *found, (), fields=False)

        run.steps(_locate, {"locate": (self.interval, self.newton)}, describe)
        return {"free_unknowns": run.problem.size}


def _trace(
    problem: Problem,
    seeds: Sequence[Solve],
    interval: tuple[float, float],
    settings: NewtonSettings,
    eigenvalues: int,
) -> tuple[Pieces, list[Solve]]:
    tracer = Tracer(FullSystem(problem), interval, settings, eigenvalues)
    return trace_all(tracer, seeds), tracer.system.log


def _locate(
    problem: Problem, interval: tuple[float, float], settings: NewtonSettings
) -> tuple[Pieces, list[Solve]]:
    system = FullSystem(problem)
    start = newton(system, interval[1], system.guess(interval[1]), settings)
    end = newton(system, interval[0], start.u, settings)
    if not (start.converged and end.converged):
        raise ReplicateError(f"Newton's method fails at an end of {interval}.")
    return [Tracer(system, interval, settings, 3).segment(start, end)], system.log


def _describe(
    problem: Problem,
    pieces: Pieces,
    log: Sequence[Solve],
    seeds: Sequence[Seed],
    fields: bool = True,
) -> Step:
    outputs = {s.root: problem.outputs(s.root.u, s.root.mu) for piece in pieces for s in piece}
    records: list[Record] = []
    reported: set[Solve] = set()
    for name, piece in zip(_names(problem, pieces, outputs, seeds), pieces, strict=True):
        for position, node in enumerate(piece):
            root, spectrum = node.root, node.spectrum
            (record,) = solve_records(problem, {root: (name, outputs[root])}, (), position)
            record = replace(
                record, unstable=node.unstable, fields=record.fields if fields else None
            )
            if not node.kind:  # Beside a zero eigenvalue, shift-and-invert blurs the others.
                first = spectrum.from_the_right(0)
                record = replace(
                    record, growth_rate=first.real, frequency=abs(first.imag), reach=spectrum.reach
                )
            records.append(record)
            if node.kind and root not in reported:
                reported.add(root)
                point = partial(BifurcationRecord, branch=name, outputs=outputs[root])
                mu = node.location or root.mu
                records.append(point(mu=mu, kind=node.kind, frequency=node.frequency))
    others = solve_records(problem, {}, (solve for solve in log if solve not in outputs))
    return Step([*records, *others], {})


def _names(
    problem: Problem, pieces: Pieces, outputs: Mapping[Solve, Outputs], seeds: Sequence[Seed]
) -> list[str]:
    """Name each piece among the others, at one of its points where most of them coexist."""
    ordered = [sorted((s.root for s in piece), key=lambda root: root.mu) for piece in pieces]

    def present(mu: float) -> list[int]:
        return [k for k, roots in enumerate(ordered) if roots[0].mu <= mu <= roots[-1].mu]

    def interpolated(roots: Sequence[Solve], mu: float) -> Outputs:
        at = [root.mu for root in roots]
        return {
            key: float(np.interp(mu, at, [outputs[root][key] for root in roots]))
            for key in outputs[roots[0]]
        }

    names, numbers = [], _numbers(ordered, seeds)
    for k, roots in enumerate(ordered):
        most = max(len(present(root.mu)) for root in roots)
        crowded = [root.mu for root in roots if len(present(root.mu)) == most]
        company = present(mu := crowded[len(crowded) // 2])
        given = given_names(problem, [interpolated(ordered[j], mu) for j in company])
        names.append(given[company.index(k)] if given else f"branch-{numbers[k]}")
    return numbered(names)


def _numbers(pieces: Sequence[Sequence[Solve]], seeds: Sequence[Seed]) -> list[int]:
    """Each piece takes the number of the surveyed branch with most roots on it, or a new one."""

    def distance(seed: Seed, a: Solve, b: Solve) -> float:
        share = (seed.mu - a.mu) / (b.mu - a.mu)
        return float(np.linalg.norm(a.u + share * (b.u - a.u) - seed.u))

    votes: Counter[tuple[int, int]] = Counter()
    for seed in seeds:
        distances = [
            (distance(seed, a, b), k)
            for k, roots in enumerate(pieces)
            for a, b in pairwise(roots)
            if a.mu < seed.mu <= b.mu
        ]
        if distances:
            votes[min(distances)[1], seed.branch or 0] += 1
    numbers: dict[int, int] = {}
    for (k, branch), _ in votes.most_common():
        if branch not in numbers.values():
            numbers.setdefault(k, branch)
    unused = count(unused_number(seeds))
    return [numbers[k] if k in numbers else next(unused) for k in range(len(pieces))]
