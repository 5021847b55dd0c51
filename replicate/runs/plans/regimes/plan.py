"""The map of regimes: curves of special points in two parameters, and the counts between them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import product
from typing import cast

import numpy as np

from replicate.branches.newton.method import UNIT_FREE, NewtonSettings
from replicate.branches.systems.interface import State
from replicate.branches.two_parameter.bifurcation_curves import (
    BifurcationCurve,
    CurveStart,
    lies_on_curve,
    trace_curve,
)
from replicate.branches.two_parameter.lines import (
    LineFindings,
    PlaneLine,
    Segment,
    examine_line,
)
from replicate.branches.two_parameter.plane import PLACE, Plane
from replicate.branches.two_parameter.regions import Partition, Place
from replicate.errors import InputError, NotStoredError
from replicate.problem.base import Problem
from replicate.problem.box import line_shares
from replicate.problem.fingerprint.definition import digest
from replicate.problem.parameters import require_parameters
from replicate.problem.ranges import Interval, ranges
from replicate.problem.validation import checked_interval
from replicate.rom.greedy.training import SearchedLine
from replicate.rom.online.surrogate import Surrogate
from replicate.runs.engine.runner import Plan, Reporter, Run, Summary
from replicate.runs.held_parameters import At, HeldParameters
from replicate.runs.plans.regimes.doubts import line_warnings, region_warnings
from replicate.runs.plans.regimes.surrogates import counted_in_full, is_confirmed, trained_roots
from replicate.runs.plans.search import Search, SeededSearch, searched_lines
from replicate.runs.predict.model_choice import trained_range
from replicate.runs.records.regime_records import (
    curve_from,
    curve_step,
    findings_from,
    findings_step,
    in_order,
)
from replicate.runs.records.relabelling import with_new_outputs
from replicate.runs.records.stored_model import StoredModel
from replicate.store import BifurcationRecord, RunInfo, Step, Store
from replicate.store.sql.steps import stored_steps
from replicate.store.values import plain
from replicate.words import counted

ROUNDS = 4
"""A line through an uncounted region may show new curves, and so new regions, so many times."""


@dataclass(frozen=True, kw_only=True)
class Regimes(Plan):
    """Lines are searched, their special points followed, and more lines laid where none passes."""

    kind = "regimes"
    intervals: tuple[Interval, Interval]
    """Of the two parameters that vary."""
    held: Mapping[str, float]
    """The other parameters."""
    names: tuple[str, ...] = ()
    """Those that vary, unless they are the first two."""
    effort: float = 1.0
    newton: NewtonSettings = UNIT_FREE

    @classmethod
    def of(
        cls,
        parameters: HeldParameters,
        interval: Interval,
        at: At,
        effort: float,
        plane: Sequence[str] | None = None,
    ) -> Regimes:
        """`interval` is the first parameter's. Those outside the plane are `at`, or defaults."""
        problem = parameters.problem
        first = parameters.first
        spans = ranges(problem)
        if len(spans) < 2:
            raise InputError(
                f"`regimes` needs two parameters, and {problem.name} has only {first}. "
                "Use `diagram`, or declare `parameters` with a range for each."
            )
        names = list(spans)[:2] if plane is None else _checked_plane(problem, plane)
        held = parameters.setting(at, names)
        across, up = (
            interval if name == first else checked_interval(spans[name]) for name in names
        )
        is_default = names == list(spans)[:2]
        return cls(
            intervals=(across, up),
            held=held,
            names=() if is_default else tuple(names),
            effort=effort,
        )

    def plane(self, problem: Problem) -> Plane:
        return Plane(problem, self.intervals, self.held, self.names)

    def compute(self, run: Run) -> Summary:
        regimes = _Map(self, run)
        shares = line_shares(self.effort)
        rows = regimes.search({PlaneLine(0, y): [] for y in shares}, shares)
        # Each column starts from what the rows found, so it has every branch that they have.
        columns: dict[PlaneLine, list[State]] = {PlaneLine(1, x): [] for x in shares}
        for y, row in zip(shares, rows, strict=True):
            for known, states in zip(columns.values(), row.roots, strict=True):
                known += [(u, regimes.plane.axes[1].value(y)) for u in states]
        regimes.search(columns)
        for _ in range(ROUNDS):
            lines = regimes.lines_for_uncounted()
            if not lines:
                break
            regimes.search({line: [] for line in lines})
        if isinstance(run.problem, Surrogate):
            regimes.count_in_full()
        return regimes.summary()

    def relabel(self, run: Run, twin: RunInfo) -> Summary:
        """Curves are numbered, and no branch is named."""
        for name, step in stored_steps(run.store, twin):
            run.commit(name, with_new_outputs(run.problem, step.records, {}), step.note)
        return twin.summary


def _checked_plane(problem: Problem, plane: object) -> list[str]:
    names = [] if isinstance(plane, str) or not isinstance(plane, Iterable) else list(plane)
    if len(names) != 2 or names[0] == names[1]:
        example = ",".join(list(ranges(problem))[-2:])
        raise InputError(f"A plane is two different parameters, such as {example}, not {plane!r}.")
    require_parameters(problem, names)
    return names


def curve_points(store: Store, run: RunInfo) -> list[BifurcationRecord]:
    """The points of a finished run, curve by curve and in order along each."""
    if not any(region["solutions"] != 0 for region in run.summary["regions"]):
        raise NotStoredError(
            f"Found no solution of {run.problem} in this plane. "
            "Try other ranges, or give the problem a better `guess`."
        )
    return in_order(store, run)


def surrogate(model: StoredModel, plan: Regimes, reporter: Reporter) -> Surrogate:
    """A stored model as a problem, with a warning if it was not trained on the whole plane."""
    plane = plan.plane(model.problem)
    corners = (plane.parameters(place).values() for place in product((0.0, 1.0), repeat=2))
    if not all(model.box.holds(mu, tuple(others)) for mu, *others in corners):
        reporter.warn(
            f"The plane reaches outside the trained {trained_range(model.run)}. "
            "The model is extrapolating, and may be wrong or miss branches."
        )
    return model.as_problem()


class _Map:
    """The lines and curves of a run so far. Each is a step, and is read back from the store."""

    def __init__(self, plan: Regimes, run: Run) -> None:
        self.plan = plan
        self.run = run
        self.plane = plan.plane(run.problem)
        self.findings: dict[PlaneLine, LineFindings] = {}
        self.stretches: list[Segment] = []
        self.traced: dict[CurveStart, BifurcationCurve] = {}
        self._report = run.report
        run.report = self._progress

    @property
    def curves(self) -> list[BifurcationCurve]:
        return [curve for curve in self.traced.values() if curve.nodes and not curve.spurious]

    def search(
        self, lines: Mapping[PlaneLine, Sequence[State]], shares: Sequence[float] = ()
    ) -> list[LineFindings]:
        """Examine lines from their known roots, and follow each special point that is new."""
        run = self.run
        plane = self.plane
        named = {f"line {k}": line for k, line in enumerate(lines, len(self.findings))}
        missing = {name: line for name, line in named.items() if run.recall(name) is None}
        jobs = [self._search_of(line, lines[line]) for line in missing.values()]
        tasks = {
            name: (self.plan, line, searched, shares)
            for (name, line), searched in zip(
                missing.items(), searched_lines(run, jobs), strict=True
            )
        }
        run.steps(
            _examine_line, tasks, lambda name, s: findings_step(plane, named[name], shares, s)
        )
        for name, line in named.items():
            self.findings[line] = found = findings_from(plane, line, self._stored(name))
            self.stretches += found.stretches
            for k, seed in enumerate(found.seeds):
                if not lies_on_curve(plane, self.traced.values(), seed):
                    self._follow(f"curve from point {k} of {name}", seed)
        return [self.findings[line] for line in lines]

    def lines_for_uncounted(self) -> list[PlaneLine]:
        """Rows through the regions that no line has passed, as few as will do."""
        partition = self._partition()
        lines = []
        passed: set[int] = set()
        for region in partition.regions(self.stretches):
            if not (region.counts or partition.label(region.centre) in passed):
                line = PlaneLine(0, region.centre[1])
                lines.append(line)
                passed |= partition.crossed(Segment(line.place(0), line.place(1), None, None))
        return [line for line in lines if line not in self.findings]

    def count_in_full(self) -> None:
        """Judge a reduced model's stability by the full problem, across each region."""
        partition = self._partition()
        places = [p for region in partition.regions([]) for p in partition.sample_points(region)]
        tasks = {f"place {k}": (self.plan, place) for k, place in enumerate(places)}
        self.run.steps(_count_in_full, tasks, lambda _, stretch: Step([], asdict(stretch)))
        self.stretches += [Segment(**self.run.notes(name)) for name in tasks]

    def summary(self) -> Summary:
        plane = self.plane
        regions = self._partition().regions(self.stretches)
        lost = [
            c for s, c in self.traced.items() if not lies_on_curve(plane, self.traced.values(), s)
        ]
        warnings = [
            *line_warnings(plane, self.findings),
            *(text for curve in [*self.curves, *lost] for text in curve.warnings),
            *region_warnings(plane, regions, self.stretches),
        ]
        counts = [
            {"parameters": plane.parameters(r.centre), "solutions": r.solutions, "stable": r.stable}
            for r in regions
        ]
        return {
            "names": plane.names,
            "note": self._note(),
            "regions": counts,
            "warnings": list(dict.fromkeys(warnings)),
        }

    def _search_of(self, line: PlaneLine, known: Sequence[State]) -> tuple[Problem, Search]:
        """A row of the full problem has the search of `solve`, and may be stored already."""
        plan = self.plan
        problem = self.run.problem
        on_line = self.plane.slice(line.along, line.share)
        interval = plan.intervals[line.along]
        seeded = partial(SeededSearch, interval=interval, seeds=digest(plain(asdict(plan))))
        if isinstance(problem, Surrogate):
            trained = trained_roots(problem, self.plane, line, line_shares(plan.effort))
            return on_line, seeded(effort=0.0, from_guess=False, starts=[*trained, *known])
        if known:
            return on_line, seeded(effort=plan.effort, starts=known)
        return on_line, Search(interval=interval, effort=plan.effort)

    def _note(self) -> str:
        note = (
            f"The curves start from the special points of {len(self.findings)} lines. "
            "One that meets none of those is missed; a higher effort lays more."
        )
        if isinstance(self.run.problem, Surrogate):
            note += " Stability is the full problem's, at up to five places in each region."
        spurious = sum(curve.spurious for curve in self.traced.values())
        if spurious:
            note += f" Left out: {counted(spurious, 'Hopf curve')} that only the model has."
        return note

    def _follow(self, name: str, seed: CurveStart) -> None:
        def describe(_: str, curve: BifurcationCurve) -> Step:
            return curve_step(self.plane, curve, len(self.curves))

        self.run.steps(_trace, {name: (self.plan, seed)}, describe)
        self.traced[seed] = curve_from(self.plane, self._stored(name))

    def _stored(self, name: str) -> Step:
        return cast(Step, self.run.recall(name))

    def _partition(self) -> Partition:
        return Partition(np.array([node.z[PLACE] for node in c.nodes]) for c in self.curves)

    def _progress(self, *_: object) -> None:
        """The number of curves is not known in advance, so only the lines count."""
        lines = 2 * len(line_shares(self.plan.effort))
        done = sum(bool(self.run.notes(f"line {k}")) for k in range(len(self.findings), lines))
        self._report(min(len(self.findings) + done, lines) / (lines + 1), "")


def _examine_line(
    problem: Problem,
    plan: Regimes,
    line: PlaneLine,
    searched: SearchedLine,
    shares: Sequence[float],
) -> LineFindings:
    found = examine_line(plan.plane(problem), line, searched.branches, searched.points, shares)
    found = replace(found, warnings=[*searched.warnings, *found.warnings])
    if isinstance(problem, Surrogate):
        return replace(found, stretches=[replace(part, stable=None) for part in found.stretches])
    return found


def _trace(problem: Problem, plan: Regimes, seed: CurveStart) -> BifurcationCurve:
    plane = plan.plane(problem)
    curve = trace_curve(plane, seed)
    if isinstance(problem, Surrogate) and curve.kind == "hopf" and curve.nodes:
        curve.spurious = not is_confirmed(problem, plane, curve)
    return curve


def _count_in_full(problem: Surrogate, plan: Regimes, place: Place) -> Segment:
    return counted_in_full(problem, plan.plane(problem), place)
