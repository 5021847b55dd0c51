"""A stored reduced model, on the whole of its box or on one slice."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from replicate.branches.admissible import admits_roughly, excludes_some
from replicate.branches.continuation.deflated import Seed, bracketed
from replicate.branches.newton.method import NewtonSettings
from replicate.branches.systems.interface import Numbered, Solve
from replicate.branches.units import solution_scale
from replicate.errors import InputError
from replicate.problem.base import Problem
from replicate.problem.box import Box, Others
from replicate.problem.known_outputs import Trial
from replicate.problem.parameters import named_point, sliced
from replicate.problem.ranges import ranges, whole
from replicate.problem.validation import is_built_in
from replicate.rom.basis.orthonormal import Basis, padded
from replicate.rom.certify.output_bounds import affine_outputs
from replicate.rom.models.condensed import SliceSystem, pivoted
from replicate.rom.models.interface import ReducedModel
from replicate.rom.models.many_roots import continued_roots
from replicate.rom.models.outputs import ModelOutputs, Projected
from replicate.rom.models.reducer import (
    condensed,
    first_point,
    held_values,
    outputs_on_mesh,
)
from replicate.rom.online.finder import RootFinder
from replicate.rom.online.reduced_branches import ReducedBranch
from replicate.rom.online.surrogate import Surrogate
from replicate.rom.online.trained import TrainedLine, TrainedModel
from replicate.runs.records.convert import coefficients
from replicate.runs.records.model_arrays import ModelArrays
from replicate.runs.records.model_outputs import output_formulas
from replicate.runs.records.names import Labels, label_roots
from replicate.store import RootRecord, RunInfo, Store
from replicate.store.lineage import EVERY_BRANCH


def trained_box(problem: Problem, settings: Mapping[str, Any]) -> Box:
    """The box in the settings of a `reduce` run."""
    low, high = settings["interval"]
    others = settings.get("others", {})
    return Box(
        (low, high), tuple(tuple(others[name]) for name in ranges(problem) if name in others)
    )


class StoredModel:
    """A finished `reduce` run. Curves, certificates and proofs work on `along(at)`.

    A model in one parameter is its own only slice.
    """

    def __init__(self, store: Store, run: RunInfo, problem: Problem) -> None:
        self.store = store
        self.run = run
        self.problem = problem
        self.box = trained_box(problem, run.settings)
        self.at: Others = ()
        self._held = held_values(problem)
        self._stored = _Training(ModelArrays(store, run, problem), self.box)
        self.arrays = self._stored.arrays
        self.size = self.arrays.size
        self.newton = self.arrays.newton
        self.dimension = self.arrays.dimension
        self.model = self.arrays.model

    def along(self, at: Mapping[str, float] | None = None) -> StoredModel:
        """The model along its first parameter. Others that `at` lacks take their defaults."""
        if not self.box.others:
            return self
        line = copy(self)  # It shares the arrays.
        line.problem = sliced(self.arrays.problem, at)
        line.at = line._held = held_values(line.problem)
        for cached in ("basis", "sloped_outputs"):
            vars(line).pop(cached, None)
        return line

    @property
    def trained(self) -> TrainedModel:
        return self._stored.trained

    @cached_property
    def basis(self) -> Basis:
        basis = copy(self.arrays.basis)
        basis.problem = self.problem
        return basis

    @property
    def outputs(self) -> ModelOutputs:
        return self._stored.outputs

    @cached_property
    def sloped_outputs(self) -> set[str]:
        """The outputs that are known to have a slope. Older proofs hold guessed ones too."""
        own = whole(self.problem)
        names = self.outputs.names
        if is_built_in(own):
            return set(names)
        integrals = {name for name in names if own.output_integral(name)}
        sloped = integrals if own.derived_bounds else set()
        formulas = self.outputs.formulas
        traced = formulas.keys() - integrals
        sloped |= {name for name in traced if isinstance(formulas[name], Projected)}
        if traced - sloped:
            for a, (mu, *_) in self._stored.roots_with_points()[:1]:
                none = np.zeros((0, own.size))
                sloped |= affine_outputs(self.problem, self.basis.state(a), none, mu, True).keys()
        return sloped

    def labels(self, roots: Numbered) -> Labels:
        """A root of a truncated model has fewer coefficients, and the others are zero."""
        dimension = self._stored.dimension
        whole_roots = [
            root if len(root.u) == dimension else replace(root, u=padded(root.u, dimension))
            for _, root in roots
        ]
        values = self.outputs.of_roots(whole_roots, self._held)
        return label_roots(self.problem, roots, values, lambda a: self.basis.state(a))

    def finder(self) -> RootFinder:
        def names(roots: Numbered) -> list[str]:
            labels = self.labels(roots)
            return [labels[root][0] for _, root in roots]

        def admits(root: Solve) -> bool:
            if not excludes_some(self.problem):
                return True
            accuracy = self.run.summary.get("estimator") or 0.0
            return admits_roughly(self.problem, self.basis.state(root.u), root.mu, accuracy)

        every_branch = self.run.method in EVERY_BRANCH
        return RootFinder(self.trained, self.at, names, every_branch, admits)

    def seeds(self, n: int) -> list[Seed]:
        """The roots on the nearest training line, from the first iteration that had n functions."""
        records = self.arrays.records
        size = min(record.n for record in records if record.n >= min(n, self.size))
        iteration = max(record.iteration for record in records if record.n == size)
        lines = self._stored.by_line(iteration)
        roots = lines[next(iter(self.box.around(lines, self.at)))] if lines else []
        seeds = [_seed(root, self.dimension(n)) for root in roots]
        return sorted(seeds, key=lambda seed: -seed.mu)

    def roots(self, values: Sequence[float]) -> Numbered:
        """Every root at these values by one deflated continuation, as the paper finds them."""
        seeds = self.seeds(self.size)
        near = bracketed(values, sorted({seed.mu for seed in seeds})) if seeds else []
        seeds = [seed for seed in seeds if seed.mu in near]
        return unaided_roots(self.problem, self.model(self.size), values, seeds, self.newton)

    def as_problem(self) -> Surrogate:
        """The model of a box as a small dense problem, whose unknowns are the coefficients."""
        if not self.size:
            raise InputError(
                f"Every solution that the model of {self.problem.name} has seen is trivial, so it "
                "has no unknowns. Use the full problem."
            )
        return Surrogate(self.trained, self.basis.vectors, self.run.key)


def unaided_roots(
    problem: Problem,
    model: ReducedModel,
    values: Sequence[float],
    seeds: Sequence[Seed],
    settings: NewtonSettings,
) -> Numbered:
    """The roots that a model finds by itself from the seeds."""
    if named_point(problem, 0.0):  # A model of a box is large enough to repay the elimination.
        equations = condensed(pivoted(model, first_point(problem)), problem)
    else:
        equations = SliceSystem(model, held_values(problem), solution_scale(problem))
    return continued_roots(equations, values, seeds, settings)


class _Training:
    """Reads what training showed of the branches, once for all slices of a model."""

    def __init__(self, arrays: ModelArrays, box: Box) -> None:
        self.arrays = arrays
        self.dimension = arrays.dimension(arrays.size)
        self._box = box

    @cached_property
    def outputs(self) -> ModelOutputs:
        arrays = self.arrays
        names = arrays.run.summary["outputs"]
        formulas = output_formulas(arrays, names, self.roots_with_points)
        return ModelOutputs(names, formulas, outputs_on_mesh(lambda: arrays.basis))

    def roots_with_points(self) -> list[Trial]:
        held = held_values(self.arrays.problem)
        return [
            (seed.u, [mu, *at, *held])
            for at, line in self.trained.lines.items()
            for mu, seeds in line.roots.items()
            for seed in seeds
        ]

    @cached_property
    def trained(self) -> TrainedModel:
        arrays = self.arrays
        last = arrays.records[-1]
        roots = self.by_line(last.iteration)
        searched = self.by_line(0)
        # The paper's algorithms, and release 916805c in one parameter, stored no outline.
        only_line = {"at": (), "branches": arrays.run.summary.get("branches", ())}
        lines = {}
        for outline in last.details.get("lines", [only_line]):
            at = tuple(outline["at"])
            lines[at] = self._line(outline, roots.get(at, ()), searched.get(at, ()))
        model = arrays.model(arrays.size)
        return TrainedModel(arrays.problem, model, self._box, lines, arrays.newton)

    def by_line(self, iteration: int) -> dict[Others, list[RootRecord]]:
        """The roots of an iteration. Those of iteration 0 are the search's points, projected."""
        lines = defaultdict(list)
        for root in self.arrays.store.roots(run=self.arrays.run, iteration=iteration, arrays=True):
            at = tuple(root.parameters.values())[1:] if self._box.others else ()
            lines[at].append(root)
        return dict(lines)

    def _line(
        self, outline: Mapping[str, Any], roots: Iterable[RootRecord], points: Sequence[RootRecord]
    ) -> TrainedLine:
        seeds: dict[float, list[Seed]] = {mu: [] for mu in outline.get("values", ())}
        if not self._box.others:
            seeds.clear()  # Continuation starts from the nearest values that have roots.
        for root in roots:
            seeds.setdefault(root.mu, []).append(
                _seed(root, self.arrays.dimension(self.arrays.size))
            )
        branches = {}
        for number, name in enumerate(outline.get("branches", ())):
            own = [point for point in points if point.branch == name]
            rows = np.array([coefficients(point.coefficients) for point in own])
            branches[number] = ReducedBranch(
                [point.mu for point in own],
                rows,
                on_continuum=number in outline.get("continua", ()),
            )
        return TrainedLine(
            dict(sorted(seeds.items())),
            tuple(outline.get("changes", ())),
            tuple(outline.get("counts", ())),
            outline.get("complete", False),
            branches,
        )


def _seed(root: RootRecord, dimension: int) -> Seed:
    prefix, _, number = root.branch.partition("-")
    branch = int(number) if prefix == "branch" and number.isdigit() else None
    return Seed(root.mu, padded(coefficients(root.coefficients), dimension), branch)
