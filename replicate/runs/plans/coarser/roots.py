"""The solutions of a fine problem at one value, corrected from those on a coarse mesh."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from replicate.arrays import Vector
from replicate.branches.continuation.arclength import Point
from replicate.branches.continuation.curves import Branch, has_continuum, reaches
from replicate.branches.counterparts import corrected, moved_fold, paired
from replicate.branches.newton.method import UNIT_FREE, NewtonSettings
from replicate.branches.search.at_one_value import Cut
from replicate.branches.stability.growth import Spectrum, spectrum_at
from replicate.branches.systems.interface import NEAR_SINGULAR, Solve
from replicate.branches.systems.scaled import ScaledSystem, Units
from replicate.branches.units import remember_scale, scaled_system
from replicate.fem.transfer import Transfer
from replicate.linalg.inner_product import norm_in
from replicate.problem.base import Problem
from replicate.problem.ranges import Interval
from replicate.runs.engine.runner import COARSE, Plan, Run, Summary
from replicate.runs.plans.coarser.branches import coarse_searches, search_plan
from replicate.runs.plans.coarser.levels import carried_point, carried_units, named_by
from replicate.runs.plans.search import Search, Solutions, describe_cuts
from replicate.runs.records.caveats import caveats, from_coarse_mesh, unresolved_warning
from replicate.runs.records.convert import solve_from
from replicate.runs.records.searches import is_rough, stored_branches
from replicate.store import RunInfo, SolveRecord, Step
from replicate.store.sql.steps import stored_steps

FOLD_MARGIN = 2.0
"""A value within so many times a fold's move from the coarse fold may be inside the fine one."""
MIRRORED = 1e-7
"""A symmetry maps two roots to each other if their norms on the fine mesh, and their leading growth
rates on the coarse one, agree to this share. That is ten times the accuracy of a root."""


@dataclass
class _Correction:
    """The coarse solutions on the fine mesh, by the numbers of their branches."""

    roots: dict[int, Solve] = field(default_factory=dict)
    spectra: dict[Solve, Spectrum] = field(default_factory=dict)
    log: list[Solve] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class CorrectedSolutions(Plan):
    """The solutions that the coarsest mesh has at one value, each corrected on every finer one.

    That is the answer if the meshes agree: each solution survives with as many growing modes, and
    no fold has moved up to the value. Otherwise a special point lies near, or the fine mesh has
    other branches. These are then traced on the fine mesh, and cut at the value.
    """

    kind = "solve"
    interval: Interval
    effort: float
    coarser: tuple[str, ...]
    mu: float
    stability: bool = False
    newton: NewtonSettings = UNIT_FREE

    def on_coarsest(self, search: Search) -> Solutions:
        """The solutions to correct, given the search of the coarsest mesh."""
        return Solutions(
            search=search, method=COARSE, values=(self.mu,), explore=True, stability=True
        )

    def compute(self, run: Run) -> Summary:
        if run.recall("roots") is None:
            step = self._solved(run)
            run.commit("roots", step.records, step.note)
        return run.notes("roots")

    def _solved(self, run: Run) -> Step:
        below = coarse_searches(
            run.problem, named_by(run, self.coarser), self.interval, self.effort
        )
        levels = [level for level, _ in below]
        coarse, search = below[0]
        searched, solved = run.require([(coarse, search), (coarse, self.on_coarsest(search))])
        branches = stored_branches(run.store, coarse, searched)
        records = _numbered_records(run, solved)
        states = {number: solve_from(coarse, record).u for number, record in records.items()}
        transfer = Transfer(coarse, run.problem)
        known = [point.root.u for branch in branches for point in branch]
        units = carried_units(coarse, run.problem, self.interval, transfer, known)

        guesses = self._guesses(run, levels, states, transfer)
        (found,) = run.executor.map(_correct, [(self.interval, units, self.mu, guesses)])
        found.spectra = self._spectra(run, units, found.roots, records)
        counts = {number: found.spectra[root].unstable for number, root in found.roots.items()}
        is_alike = all(
            record.unstable is not None and record.unstable == counts.get(number)
            for number, record in records.items()
        )
        warnings = from_coarse_mesh(searched.summary, coarse.size)
        warnings += from_coarse_mesh(solved.summary, coarse.size)
        notes: list[str] = []
        agrees = is_alike and self._has_no_more(run, branches, transfer, units)
        if not agrees:
            system = _system(run.problem, self.interval, units)
            traced, notes, more = self._traced(run, system, found)
            warnings += more
            old = [transfer(u) for u in states.values()]
            new = [root.u for root in traced.roots.values()]
            pairs = paired(system, old, new)
            notes += [
                f"The solution {record.branch} of the coarse mesh did not survive at "
                f"mu = {self.mu:g}, and is left out."
                for k, record in enumerate(records.values())
                if k not in pairs
            ]
            if len(new) > len(pairs):
                warnings.append(
                    f"At mu = {self.mu:g} the fine mesh has solutions that the coarse one lacks. "
                    "Those that tracing could find are listed, and there may be more."
                )
            found = traced
        spectra = found.spectra if self.stability else {}
        cut = Cut(found.roots, list(dict.fromkeys(warnings)))
        step = describe_cuts(run.problem, [cut], spectra, found.log)
        if agrees and searched.summary["unresolved"]:
            step.note["warnings"] += _roughness_warnings(run.problem, step)
        return Step(step.records, step.note | {"notes": notes})

    def _guesses(
        self, run: Run, levels: Sequence[Problem], states: dict[int, Vector], direct: Transfer
    ) -> dict[int, Vector]:
        """The coarsest solutions on the fine mesh. Each mesh between improves those that it has."""
        if len(levels) == 1:
            return {number: direct(u) for number, u in states.items()}
        coarsest = list(states.values())
        for coarse, fine in pairwise(levels):
            transfer = Transfer(coarse, fine)
            to_here = transfer if coarse is levels[0] else Transfer(levels[0], fine)
            units = carried_units(levels[0], fine, self.interval, to_here, coarsest)
            states = {number: transfer(u) for number, u in states.items()}
            task = self.interval, units, self.mu, states
            (found,) = run.cluster.executor(fine).map(_correct, [task])
            states |= {number: root.u for number, root in found.roots.items()}
        transfer = Transfer(levels[-1], run.problem)
        return {number: transfer(u) for number, u in states.items()}

    def _spectra(
        self,
        run: Run,
        units: Units | None,
        roots: dict[int, Solve],
        coarse: dict[int, SolveRecord],
    ) -> dict[Solve, Spectrum]:
        """Those of the fine roots. Unless they are asked for, mirror images share one."""

        def are_images(a: int, b: int) -> bool:
            rates = coarse[a].growth_rate, coarse[b].growth_rate
            if self.stability or rates[0] is None or rates[1] is None:
                return False
            norms = [norm_in(run.problem.product, roots[number].u) for number in (a, b)]
            return bool(np.allclose([norms[0], rates[0]], [norms[1], rates[1]], MIRRORED, atol=0))

        firsts = {a: next(b for b in roots if a == b or are_images(a, b)) for a in roots}
        tasks = {
            b: (self.interval, units, roots[b], coarse[b].growth_rate) for b in firsts.values()
        }
        spectra = dict(zip(tasks, run.executor.map(_spectrum, tasks.values()), strict=True))
        return {roots[a]: spectra[b] for a, b in firsts.items()}

    def _has_no_more(
        self, run: Run, branches: Sequence[Branch], transfer: Transfer, units: Units | None
    ) -> bool:
        """Whether the coarse branches that end short of mu do so on the fine mesh too.

        If a branch point had moved past mu, a count of growing modes would have shown it. A fold
        must be located. Of any other end nothing is known.
        """
        if not branches or any(map(has_continuum, branches)):
            return False
        short = [branch for branch in branches if not reaches(branch, self.mu)]
        ends = [branch[0] if self.mu < branch[0].mu else branch[-1] for branch in short]
        if not all(end.kind for end in ends):
            return False
        distinct = {end.root.u.tobytes(): end for end in ends if end.kind == "fold"}
        folds = [carried_point(transfer, fold) for fold in distinct.values()]
        moves = run.executor.map(_fold_move, [(self.interval, units, fold) for fold in folds])
        return all(
            move is not None and FOLD_MARGIN * move < abs(self.mu - fold.mu)
            for fold, move in zip(folds, list(moves), strict=True)
        )

    def _traced(
        self, run: Run, system: ScaledSystem, found: _Correction
    ) -> tuple[_Correction, list[str], list[str]]:
        """The fine branches at mu and any corrected root beside them, with notes and warnings."""
        search = search_plan(self.interval, self.effort, self.coarser)
        plan = Solutions(search=search, values=(self.mu,))
        searched, solved = run.require([(run.problem, search), (run.problem, plan)])
        records = _numbered_records(run, solved)
        roots = {number: solve_from(run.problem, record) for number, record in records.items()}
        further = [
            root
            for root in found.roots.values()
            if not any(system.same_root(root.u, other.u, NEAR_SINGULAR) for other in roots.values())
        ]
        roots |= dict(enumerate(further, len(searched.summary["names"])))
        spectra = {}
        if self.stability:
            tasks = [(root.u, root.mu) for root in roots.values()]
            spectra = dict(zip(roots.values(), run.executor.map(spectrum_at, tasks), strict=True))
        notes = [
            f"The coarse mesh leaves the solutions at mu = {self.mu:g} in doubt, so the branches "
            "were traced on the fine one.",
            *searched.summary["dropped"],
        ]
        warnings = [*caveats(searched.summary), *solved.summary["warnings"]]
        return _Correction(roots, spectra, found.log), notes, warnings


def _numbered_records(run: Run, solved: RunInfo) -> dict[int, SolveRecord]:
    """The roots of a run of `Solutions` at one value, by the numbers of their branches."""
    ((_, step),) = stored_steps(run.store, solved)
    return dict(zip(step.note["numbers"], _kept(step), strict=True))


def _kept(step: Step) -> list[SolveRecord]:
    return [record for record in step.records if isinstance(record, SolveRecord) and record.branch]


def _roughness_warnings(problem: Problem, step: Step) -> list[str]:
    """What the coarse mesh does not resolve, the fine one may not either."""
    states = {record.branch: problem.state(record.fields or {}) for record in _kept(step)}
    names = [name for name, u in states.items() if is_rough(problem, [u])]
    return [unresolved_warning(names)] if names else []


def _system(problem: Problem, interval: Interval, units: Units | None) -> ScaledSystem:
    if units is None:
        return scaled_system(problem, interval)
    remember_scale(problem, units.scale)
    return ScaledSystem(problem, interval, units)


def _correct(
    problem: Problem,
    interval: Interval,
    units: Units | None,
    mu: float,
    guesses: dict[int, Vector],
) -> _Correction:
    system = _system(problem, interval, units)
    solves = corrected(system, list(guesses.values()), mu)
    roots = {number: root for number, root in zip(guesses, solves, strict=True) if root}
    return _Correction(roots, log=system.log)


def _spectrum(
    problem: Problem, interval: Interval, units: Units | None, root: Solve, rate: float | None
) -> Spectrum:
    """`rate` is the leading growth rate on the coarse mesh, which only saves work."""
    _system(problem, interval, units)  # It hands on the scale, which a spectrum would measure.
    near = None if rate is None else Spectrum(None, np.array([complex(rate)]), 0.0, np.zeros(1))
    return spectrum_at(problem, root.u, root.mu, near)


def _fold_move(
    problem: Problem, interval: Interval, units: Units | None, fold: Point
) -> float | None:
    mu = moved_fold(_system(problem, interval, units), fold)
    return None if mu is None else abs(mu - fold.mu)
