"""The basis and the tensors of a reduced model, to the store and back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from replicate.arrays import Variables, Vector
from replicate.branches.newton.method import NewtonSettings
from replicate.branches.systems.interface import Numbered, Solve
from replicate.branches.tasks import Executor
from replicate.branches.units import solution_scale
from replicate.errors import NotStoredError
from replicate.problem.base import Problem
from replicate.problem.known_outputs import Trial
from replicate.problem.parameters import sliced
from replicate.problem.ranges import whole
from replicate.rom.basis.orthonormal import Basis, split_fields
from replicate.rom.greedy.printed.growing_model import GrowingModel
from replicate.rom.greedy.printed.iteration import Iteration
from replicate.rom.models.interface import ReducedModel
from replicate.rom.models.outputs import ModelOutputs
from replicate.rom.models.projected import ProjectedModel
from replicate.rom.models.reducer import (
    Reducer,
    built_in_outputs,
    held_values,
    model_from,
    outputs_on_mesh,
)
from replicate.runs.records.convert import solve_from
from replicate.runs.records.model_outputs import integral_arrays, without_outputs
from replicate.runs.records.names import Labels, label_roots
from replicate.runs.records.relabelling import under_other_outputs
from replicate.standalone.data import LIFTING
from replicate.store import BasisRecord, RunInfo, Store


def nodal_vectors(basis: Basis) -> Variables:
    """The origin of a basis and its rows, as the nodal values of each field."""
    problem = basis.problem
    boundary = problem.fields(np.zeros(problem.size))
    modes = [problem.fields(row) for row in basis.vectors]
    vectors: Variables = {f"{LIFTING}{k}": v for k, v in problem.fields(problem.lifting).items()}
    if modes:
        for name, (dimensions, values) in boundary.items():
            rows = np.array([mode[name][1] - values for mode in modes])
            vectors[name] = ("mode", *dimensions), rows
    return vectors


def with_arrays(record: BasisRecord, reducer: Reducer, roots: Sequence[Trial]) -> BasisRecord:
    """A run's last basis record, with the vectors as nodal fields and the model's arrays.

    `roots` are those at the training values, in order.
    """
    model = reducer.model()
    vectors = nodal_vectors(reducer.basis)
    if isinstance(model, ProjectedModel):
        return replace(record, vectors=vectors)
    integrals = integral_arrays(reducer.basis, reducer.output_names(), roots, reducer.tolerance)
    return replace(record, vectors=vectors, operators=model.variables() | integrals)


def model_summary(reducer: Reducer) -> dict[str, Any]:
    """What `StoredModel` needs to know beside the arrays."""
    basis = reducer.basis
    problem = sliced(basis.problem)
    return {
        "n": basis.size,
        "dimensions": basis.dimensions,
        "outputs": reducer.output_names(),
        "scale": solution_scale(problem),
    }


def reduced_labels(problem: Problem, reducer: Reducer, roots: Numbered) -> Labels:
    """The names and outputs of the roots of a model that is being built, on one slice."""
    basis = reducer.basis
    names = reducer.output_names()
    formulas = built_in_outputs(problem, reducer.model(), names)
    outputs = ModelOutputs(names, formulas, outputs_on_mesh(lambda: basis))
    values = outputs.of_roots([root for _, root in roots], held_values(problem))
    return label_roots(problem, roots, values, basis.state)


def stored_spurious_root(details: Mapping[str, Sequence[float] | None]) -> Solve | None:
    """The root that an iteration removed, which is stored as mu and then its coefficients."""
    stored = details["spurious"]
    return Solve(stored[0], np.array(stored[1:])) if stored else None


class ModelArrays:
    """The arrays of a finished `reduce` run. Each is read when it is first needed."""

    def __init__(self, store: Store, run: RunInfo, problem: Problem) -> None:
        self.store = store
        self.run = run
        self.problem = problem
        self.size: int = run.summary["n"]
        self.newton = NewtonSettings(**run.settings["newton"])
        self.records = store.bases(run=run)
        self.has_other_outputs = bool(under_other_outputs([run], problem))
        """Whether the run was made before the problem got the outputs and names that it has."""

    def dimension(self, n: int) -> int:
        """The number of coefficients of the first n functions."""
        return int(self.run.summary["dimensions"][min(n, self.size)])

    def model(self, n: int) -> ReducedModel:
        """The model of the first n functions."""
        return self._whole.truncated(self.dimension(n)) if n < self.size else self._whole

    @cached_property
    def _whole(self) -> ReducedModel:
        if self.operators.keys() & {"powers", "loads"}:
            return model_from(self.operators, self.problem)
        return ProjectedModel(whole(self.problem), self.basis.vectors[: self.dimension(self.size)])

    @cached_property
    def operators(self) -> Variables:
        stored = self.store.bases(run=self.run, arrays="operators")[-1].operators or {}
        return without_outputs(stored) if self.has_other_outputs else stored

    @cached_property
    def basis(self) -> Basis:
        try:
            variables = self.store.bases(run=self.run, arrays="vectors")[-1].vectors or {}
        except NotStoredError:
            return self._from_snapshots()
        rows = self._states(variables, "mode")
        if rows or not self.size:
            return Basis(self.problem, np.reshape(rows, (len(rows), self.problem.size)))
        basis = Basis(self.problem)
        for function in self._states(variables, "function"):  # As the shipped record keeps it.
            basis.add_function(split_fields(self.problem, function))
        return basis

    def _states(self, variables: Variables, along: str) -> list[Vector]:
        fields = {name: v for name, v in variables.items() if along in v[0][:1]}
        return [
            self.problem.state({name: (d[1:], values[k]) for name, (d, values) in fields.items()})
            for k in range(max((len(values) for _, values in fields.values()), default=0))
        ]

    def _from_snapshots(self) -> Basis:
        """Repeat a greedy run's Gram-Schmidt, for the first release's record, which has no basis.

        Another machine gets other last modes, and states that differ by up to 1e-8 of their size.
        """
        model = GrowingModel(Executor(self.problem), self.newton)
        for record in self.records:
            solves = self.store.solves(run=self.run, iteration=record.iteration, arrays=True)
            stored = {solve.branch: solve for solve in solves}
            snapshots = [solve_from(self.problem, stored[b]) for b in record.details["snapshots"]]
            spurious = stored_spurious_root(record.details)
            model.replay(Iteration(record.iteration, (), snapshots, spurious))
        return model.basis
