"""A stored reduced model, on the whole of its box or on one slice."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from replicate.arrays import Variables
from replicate.branches.continuation.deflated import (
    Seed,
    bracketed,
    deflated_continuation,
    unused_number,
)
from replicate.branches.newton.method import NewtonSettings
from replicate.branches.systems.interface import Numbered
from replicate.branches.units import solution_scale
from replicate.errors import InputError
from replicate.problem.base import Problem
from replicate.problem.box import Box, Others
from replicate.problem.fingerprint.definition import digest
from replicate.problem.fingerprint.equations import declare_equations, equations_hash
from replicate.problem.parameters import named_point, sliced
from replicate.problem.ranges import ranges, whole
from replicate.problem.validation import is_built_in
from replicate.rom.basis.orthonormal import Basis, padded
from replicate.rom.certify.output_bounds import affine_outputs
from replicate.rom.models.condensed import SliceSystem, pivoted
from replicate.rom.models.interface import ReducedModel
from replicate.rom.models.outputs import ModelOutputs, Projected
from replicate.rom.models.reducer import (
    TOLERANCE,
    condensed,
    first_point,
    held_values,
)
from replicate.rom.online.finder import RootFinder, admits_of
from replicate.rom.online.growing_modes import GrowingModes, growing_modes, strands
from replicate.rom.online.naming import Naming
from replicate.rom.online.surrogate import Surrogate
from replicate.rom.online.trained import TrainedModel
from replicate.runs.records.diagram_counts import DiagramCounts
from replicate.runs.records.model_arrays import ModelArrays
from replicate.runs.records.model_outputs import model_outputs, without_outputs
from replicate.runs.records.names import Labels, label_roots
from replicate.runs.records.standalone_models import model_data, training_warnings
from replicate.runs.records.trained_lines import roots_by_line, seed_from, trained_lines
from replicate.standalone.data import ModelData
from replicate.store import RunInfo, Store
from replicate.store.lineage import EVERY_BRANCH, under
from replicate.store.values import run_key


def trained_box(problem: Problem, settings: Mapping[str, Any]) -> Box:
    """The box in the settings of a `reduce` run."""
    low, high = settings["interval"]
    others = settings.get("others", {})
    return Box(
        (low, high), tuple(tuple(others[name]) for name in ranges(problem) if name in others)
    )


def checksum(arrays: Variables) -> str:
    """A hash of the numbers in some arrays, which is the same on any machine."""
    content = hashlib.sha256()
    for name in sorted(arrays):
        content.update(np.ascontiguousarray(arrays[name][1], dtype="<f8").tobytes())
    return content.hexdigest()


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
        self._naming = Naming.of(problem)
        self._stored = _Training(ModelArrays(store, run, problem), self.box, self._names)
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
            for a, (mu, *_) in self.trained.roots[:1]:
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
        return label_roots(self.problem, roots, values, lambda a: self.basis.state(a), self._naming)

    def _names(self, roots: Numbered) -> list[str]:
        labels = self.labels(roots)
        return [labels[root][0] for _, root in roots]

    @property
    def finder(self) -> RootFinder:
        """It serves all slices."""
        return self._stored.finder

    @property
    def data(self) -> ModelData:
        """What a `Model` is made of. Its stability is computed now, if training has not done so."""
        return self._stored.data

    def seeds(self, n: int) -> list[Seed]:
        """The roots on the nearest training line, from the first iteration that had n functions."""
        records = self.arrays.records
        size = min(record.n for record in records if record.n >= min(n, self.size))
        iteration = max(record.iteration for record in records if record.n == size)
        lines = roots_by_line(self.store, self.run, iteration)
        whole_lines = [at for at in self.trained.lines if at in lines]  # Not the random points.
        roots = lines[next(iter(self.box.around(whole_lines, self.at)))] if whole_lines else []
        seeds = [seed_from(root, self.dimension(n)) for root in roots]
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
        problem = self.arrays.problem
        key = self.run.key
        if self.arrays.has_other_outputs:
            key = run_key(under(self.run, problem.definition))
        surrogate = Surrogate(problem, self.trained, self.basis.vectors, key)
        declare_equations(surrogate, self.states_identity)
        return surrogate

    @property
    def states_identity(self) -> str:
        """A hash of the equations, the plan and the arrays, which no output or name enters."""
        arrays = without_outputs(self.model(self.size).variables())
        plan = run_key(under(self.run, equations_hash(self.problem)))
        return digest([plan, self.at, checksum(arrays)])


def unaided_roots(
    problem: Problem,
    model: ReducedModel,
    values: Sequence[float],
    seeds: Sequence[Seed],
    settings: NewtonSettings,
) -> Numbered:
    """The roots that a model finds by itself from the seeds, by deflated continuation."""
    if named_point(problem, 0.0):  # A model of a box is large enough to repay the elimination.
        equations = condensed(pivoted(model, first_point(problem)), problem)
    else:
        equations = SliceSystem(model, held_values(problem), solution_scale(problem))
    grid = [*values, *(seed.mu for seed in seeds)]
    seeds = [replace(seed, u=equations.unknowns(seed.u)) for seed in seeds]
    found = deflated_continuation(
        equations.system, grid, settings, seeds, True, unused_number(seeds)
    )
    wanted = set(values)
    return [
        (number, equations.lifted(root))
        for mu, roots in found
        if mu in wanted
        for number, root in roots.items()
    ]


class _Training:
    """Reads what training showed of the branches, once for all slices of a model."""

    def __init__(
        self, arrays: ModelArrays, box: Box, names: Callable[[Numbered], Sequence[str]]
    ) -> None:
        self._names = names
        self.arrays = arrays
        self.dimension = arrays.dimension(arrays.size)
        self._box = box
        self._tolerance = arrays.run.settings.get("tolerance", TOLERANCE)

    @cached_property
    def outputs(self) -> ModelOutputs:
        arrays = self.arrays
        names = self._output_names() if arrays.has_other_outputs else arrays.run.summary["outputs"]
        model = arrays.model(arrays.size)
        parts = lambda: self.trained, lambda: arrays.basis, arrays.operators, self._tolerance
        return model_outputs(arrays.problem, names, model, *parts)

    def _output_names(self) -> list[str]:
        """From a root, since an output may have no value at any other state."""
        problem = whole(self.arrays.problem)
        for a, point in self.trained.roots[:1]:
            return list(problem.outputs(self.arrays.basis.state(a), *point))
        return list(problem.outputs(problem.lifting, *first_point(sliced(self.arrays.problem))))

    @cached_property
    def finder(self) -> RootFinder:
        admits = admits_of(self.arrays.problem, lambda: self.arrays.basis, self.trained.accuracy)
        return RootFinder(self.trained, self._names, admits)

    @cached_property
    def trained(self) -> TrainedModel:
        arrays = self.arrays
        summary = arrays.run.summary
        estimator = summary.get("estimator")
        return TrainedModel(
            arrays.model(arrays.size),
            self._box,
            held_values(arrays.problem),
            trained_lines(arrays.store, arrays.run),
            summary.get("scale") or solution_scale(sliced(arrays.problem)),
            self._tolerance if estimator is None else estimator,
            arrays.run.method in EVERY_BRANCH,
        )

    @cached_property
    def data(self) -> ModelData:
        arrays = self.arrays
        trained = self.trained
        modes = GrowingModes.from_variables(arrays.operators)
        if modes is None:
            known = DiagramCounts(arrays.store, arrays.problem, self.outputs)
            examined = strands(trained, arrays.problem.size)
            modes = growing_modes(trained, arrays.basis, examined, known)
        data = model_data(trained, arrays.basis, self.outputs)
        return replace(data, modes=modes, warnings=training_warnings(arrays.run))
