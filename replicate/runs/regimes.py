"""The map of regimes: curves of special points in two parameters, and the counts between them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import cast

import numpy as np

from replicate.branches.newton import UNIT_FREE, NewtonSettings
from replicate.branches.plane.lines import Line, Stretch, Survey, grid, survey
from replicate.branches.plane.regions import Partition, Region
from replicate.branches.plane.tracing import Curve, Seed, lies_on, trace
from replicate.branches.plane.window import PLACE, Plane
from replicate.branches.system import State
from replicate.errors import InputError, NotStoredError
from replicate.problem.base import Problem
from replicate.problem.parameters import Interval, default_values, ranges
from replicate.problem.validation import checked_interval
from replicate.rom.small_problem import SmallProblem
from replicate.runs.box_models import StoredBox
from replicate.runs.lab import Plan, Reporter, Run, Summary
from replicate.runs.library import trained_range
from replicate.runs.regime_records import curve_from, curve_step, in_order, survey_from, survey_step
from replicate.store import BifurcationRecord, RunInfo, Step, Store

ROUNDS = 4
"""A line through an uncounted region may show new curves, and so new regions, so many times."""


@dataclass(frozen=True, kw_only=True)
class Regimes(Plan):
    """Lines are searched, their special points followed, and more lines laid where none passes."""

    kind = "regimes"
    intervals: tuple[Interval, Interval]
    """Of the first two parameters."""
    held: Mapping[str, float]
    """The other parameters."""
    effort: float = 1.0
    newton: NewtonSettings = UNIT_FREE

    @classmethod
    def of(
        cls,
        problem: Problem,
        interval: Interval,
        at: Mapping[str, Sequence[float]],
        effort: float,
        reporter: Reporter,
    ) -> Regimes:
        """The plan for a range of the first parameter. Further ones are `at`, or their defaults."""
        names = list(ranges(problem))
        if len(names) < 2:
            raise InputError(
                f"`regimes` needs two parameters, and {problem.name} has only {names[0]}. "
                "Use `diagram`, or declare `parameters` with a range for each."
            )
        if varied := [name for name in names[:2] if name in at]:
            raise InputError(
                f"`regimes` varies {names[0]} and {names[1]}, so {varied[0]} cannot be set."
            )
        if any(len(values) != 1 for values in at.values()):
            raise InputError("Only `predict` takes several values of a parameter. Give one.")
        values = default_values(problem) | {name: x for name, (x,) in at.items()}
        for name in (name for name in names[2:] if name not in at):
            reporter.note(f"{name} is not set, so it is {values[name]:g}.")
        return cls(
            intervals=(interval, checked_interval(ranges(problem)[names[1]])),
            held={name: float(values[name]) for name in names[2:]},
            effort=effort,
        )

    def plane(self, problem: Problem) -> Plane:
        return Plane(problem, self.intervals, self.held)

    def compute(self, run: Run) -> Summary:
        chart, shares = _Chart(self, run), grid(self.effort)
        rows = chart.search({Line(0, y): [] for y in shares}, shares)
        # Each column starts from what the rows found, so it has every branch that they have.
        values = [chart.plane.axes[1].value(y) for y in shares]
        chart.search(
            {
                Line(1, x): [
                    (u, mu) for row, mu in zip(rows, values, strict=True) for u in row.roots[k]
                ]
                for k, x in enumerate(shares)
            }
        )
        for _ in range(ROUNDS):
            if not (lines := chart.lines_for_uncounted()):
                break
            chart.search({line: [] for line in lines})
        return chart.summary()


def curve_points(store: Store, run: RunInfo) -> list[BifurcationRecord]:
    """The points of a finished run, curve by curve and in order along each."""
    if not any(region["solutions"] != 0 for region in run.summary["regions"]):
        raise NotStoredError(
            f"Found no solution of {run.problem} in this plane. "
            "Try other ranges, or give the problem a better `guess`."
        )
    return in_order(store, run)


def small_problem(model: StoredBox, plan: Regimes, reporter: Reporter) -> SmallProblem:
    """A stored model as a problem, with a warning if it was not trained on the whole plane."""
    corners = product(*plan.intervals)
    if not all(model.box.holds(mu, (second, *plan.held.values())) for mu, second in corners):
        reporter.warn(
            f"The plane reaches outside the trained {trained_range(model.run)}. "
            "The model is extrapolating, and may be wrong or miss branches."
        )
    return model.as_problem()


class _Chart:
    """The lines and curves of a run so far. Each is a step, and is read back from the store."""

    def __init__(self, plan: Regimes, run: Run) -> None:
        self.plan, self.run, self.plane = plan, run, plan.plane(run.problem)
        self.surveys: dict[Line, Survey] = {}
        self.curves: list[Curve] = []
        self.lost: dict[Seed, Curve] = {}
        """Special points from which no curve could be traced."""

    def search(
        self, lines: Mapping[Line, Sequence[State]], shares: Sequence[float] = ()
    ) -> list[Survey]:
        """Survey lines from their known roots, and follow each special point that is new."""
        run, plane = self.run, self.plane
        named = {f"line {k}": line for k, line in enumerate(lines, len(self.surveys))}
        tasks = {name: (self.plan, line, lines[line], shares) for name, line in named.items()}
        run.steps(_survey, tasks, lambda name, s: survey_step(plane, named[name], shares, s))
        for name, line in named.items():
            self.surveys[line] = survey_from(plane, line, self._stored(name))
            for k, seed in enumerate(self.surveys[line].seeds):
                if not lies_on(plane, self.curves, seed):
                    self._follow(f"curve from point {k} of {name}", seed)
        return [self.surveys[line] for line in lines]

    def lines_for_uncounted(self) -> list[Line]:
        """Rows through the regions that no line has passed, as few as will do."""
        partition, stretches, lines = self._partition(), self._stretches(), []
        passed: set[int] = set()
        for region in partition.regions(stretches):
            if not (region.counts or partition.label(region.centre) in passed):
                lines.append(line := Line(0, region.centre[1]))
                passed |= partition.crossed(Stretch(line.place(0), line.place(1), None, None))
        return [line for line in lines if line not in self.surveys]

    def summary(self) -> Summary:
        partition = self._partition()
        regions = partition.regions(self._stretches())
        return {
            "names": self.plane.names,
            "note": f"The curves start from the special points of {len(self.surveys)} lines. "
            "One that meets none of those is missed; a higher effort lays more.",
            "regions": [
                {
                    "parameters": self.plane.parameters(region.centre),
                    "solutions": region.solutions,
                    "stable": region.stable,
                }
                for region in regions
            ],
            "warnings": [*self._line_warnings(), *self._warnings(partition, regions)],
        }

    def _follow(self, name: str, seed: Seed) -> None:
        def describe(_: str, curve: Curve) -> Step:
            return curve_step(self.plane, curve, len(self.curves))

        self.run.steps(_trace, {name: (self.plan, seed)}, describe)
        curve = curve_from(self.plane, self._stored(name))
        if curve.nodes:
            self.curves.append(curve)
        else:
            self.lost[seed] = curve

    def _stored(self, name: str) -> Step:
        return cast(Step, self.run.recall(name))

    def _partition(self) -> Partition:
        return Partition(np.array([node.z[PLACE] for node in c.nodes]) for c in self.curves)

    def _stretches(self) -> list[Stretch]:
        return [stretch for found in self.surveys.values() for stretch in found.stretches]

    def _line_warnings(self) -> Iterator[str]:
        """Each once, with the first line that it concerns."""
        lines = defaultdict(list)
        for line, found in self.surveys.items():
            for text in found.warnings:
                lines[text].append(line)
        for text, (line, *more) in lines.items():
            varied, held = self.plane.names[line.along], self.plane.names[1 - line.along]
            value = self.plane.axes[1 - line.along].value(line.share)
            others = f" and on {len(more)} more lines" if more else ""
            text = text.replace("mu = ", f"{varied} = ")
            yield f"Along {varied} at {held} = {value:.6g}{others}: {text}"

    def _warnings(self, partition: Partition, regions: Sequence[Region]) -> Iterator[str]:
        plane = self.plane
        lost = [c for seed, c in self.lost.items() if not lies_on(plane, self.curves, seed)]
        yield from (text for curve in [*self.curves, *lost] for text in curve.warnings)
        for region in regions:
            if region.stable is None:
                what = "solutions" if region.solutions is None else "stable solutions"
                seen = sorted(f"{n} with {k} stable" for n, k in region.counts if k is not None)
                why = (
                    f" Lines through it have {' or '.join(seen)}, so a curve or a branch is "
                    "missing. A higher effort may find it."
                )
                yield (
                    f"The number of {what} is unknown in the region around "
                    f"{plane.words(region.centre)}.{why if seen[1:] else ''}"
                )
        shown = {counts for region in regions for counts in region.counts}
        for stretch in self._stretches():
            if (counts := (stretch.solutions, stretch.stable)) not in shown and None not in counts:
                shown.add(counts)
                yield (
                    f"A region at {plane.words(np.add(stretch.start, stretch.end) / 2)} is too "
                    f"thin to draw. It has {counts[0]} solutions, {counts[1]} of them stable."
                )


def _survey(
    problem: Problem, plan: Regimes, line: Line, known: Sequence[State], shares: Sequence[float]
) -> Survey:
    """Deflation would find a reduced model's spurious roots, so its training supplies the true."""
    plane = plan.plane(problem)
    if not isinstance(problem, SmallProblem):
        return survey(plane, line, plan.effort, known, shares)
    trained: list[State] = []
    for share in grid(plan.effort):
        mu, *others = values = list(plane.parameters(line.place(share)).values())
        roots = problem.atlas.roots(tuple(others), [mu])[mu].roots
        trained += [(root.u, values[line.along]) for root in roots]
    return survey(plane, line, 0.0, [*trained, *known], shares)


def _trace(problem: Problem, plan: Regimes, seed: Seed) -> Curve:
    return trace(plan.plane(problem), seed)
