"""A reduced model in the store: writing it, and using it again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from replicate.arrays import Variables, Vector
from replicate.branches.continuation.deflated import (
    Seed,
    bracketed,
    deflated_continuation,
    unused_number,
)
from replicate.branches.newton.method import NewtonSettings
from replicate.branches.systems.interface import Solve
from replicate.branches.tasks import Executor
from replicate.errors import NotStoredError
from replicate.problem.base import Outputs, Problem
from replicate.rom.basis.orthonormal import Basis, padded, split_fields
from replicate.rom.greedy.printed.growing_model import GrowingModel
from replicate.rom.greedy.printed.iteration import Iteration
from replicate.rom.hyperreduction.sampled import HyperModel
from replicate.rom.models.operators import Operators
from replicate.rom.models.projection import Projector
from replicate.rom.models.reducer import ReducedModel, Reducer, reduced_system, split_of
from replicate.runs.records.convert import Labels, Numbered, label, solve_from
from replicate.store import BasisRecord, RunInfo, Store


def with_arrays(record: BasisRecord, projector: Reducer | Projector) -> BasisRecord:
    """A run's last basis record, with the vectors as nodal fields and the model's arrays."""
    problem, model = projector.problem, projector.model()
    boundary = problem.fields(np.zeros(problem.size))
    modes = [problem.fields(row) for row in projector.basis.vectors]
    vectors: Variables = {f"lifting_{k}": v for k, v in problem.fields(problem.lifting).items()}
    for name, (dimensions, values) in boundary.items() if modes else ():
        vectors[name] = ("mode", *dimensions), np.array([mode[name][1] - values for mode in modes])
    operators = None if isinstance(model, np.ndarray) else model.variables()
    return replace(record, vectors=vectors, operators=operators)


def model_summary(basis: Basis) -> dict[str, Any]:
    """What `StoredModel` needs to know beside the arrays."""
    problem = basis.problem
    names = list(problem.outputs(problem.lifting, problem.parameter_range[1]))
    return {"n": basis.size, "dimensions": basis.dimensions, "outputs": names}


def reduced_labels(
    basis: Basis, model: ReducedModel, names: Sequence[str], roots: Numbered
) -> Labels:
    """The names and outputs of reduced roots. The basis is used only if the tensors lack them."""

    def outputs(a: Vector, mu: float) -> Outputs:
        if isinstance(model, Operators) and model.outputs.size:
            return dict(zip(names, model.output_values(a, mu).tolist(), strict=True))
        return basis.problem.outputs(basis.state(a), mu)

    return label(basis.problem, roots, outputs)


def reduced_roots(
    problem: Problem,
    model: ReducedModel,
    values: Sequence[float],
    seeds: Sequence[Seed],
    settings: NewtonSettings,
) -> Numbered:
    """Every root of a reduced model at the values, by deflated continuation from the seeds."""
    grid = [*values, *(seed.mu for seed in seeds)]
    system, wanted = reduced_system(problem, model), set(values)
    ensemble = deflated_continuation(system, grid, settings, seeds, True, unused_number(seeds))
    return [item for mu, roots in ensemble if mu in wanted for item in roots.items()]


class StoredModel:
    """A finished `reduce` run. Arrays are read when they are first needed."""

    def __init__(self, store: Store, run: RunInfo, problem: Problem) -> None:
        self.store, self.run, self.problem = store, run, problem
        self.size: int = run.summary["n"]
        self.newton = NewtonSettings(**run.settings["newton"])
        self.records = store.bases(run=run)

    def dimension(self, n: int) -> int:
        return int(self.run.summary["dimensions"][min(n, self.size)])

    def model(self, n: int) -> ReducedModel:
        """The model of the first n functions."""
        if self._stored:
            return self._stored.truncated(self.dimension(n))
        return self.basis.vectors[: self.dimension(n)]

    def seeds(self, n: int) -> list[Seed]:
        """The roots on the training set from the first iteration that had n functions."""
        size = min(record.n for record in self.records if record.n >= min(n, self.size))
        iteration = max(record.iteration for record in self.records if record.n == size)
        roots = self.store.roots(run=self.run, iteration=iteration, arrays=True)
        return [
            Seed(r.mu, padded(coefficients(r.coefficients), self.dimension(n)), _number(r.branch))
            for r in sorted(roots, key=lambda root: -root.mu)
        ]

    def roots(self, values: Sequence[float]) -> Numbered:
        """Every root of the whole model at these values."""
        seeds = self.seeds(self.size)
        near = bracketed(values, sorted({seed.mu for seed in seeds})) if seeds else []
        seeds = [seed for seed in seeds if seed.mu in near]
        return reduced_roots(self.problem, self.model(self.size), values, seeds, self.newton)

    def labels(self, roots: Numbered) -> Labels:
        affine = self.operators and self.operators.outputs.size
        basis = Basis(self.problem) if affine else self.basis
        model = self.operators or basis.vectors
        return reduced_labels(basis, model, self.run.summary["outputs"], roots)

    @property
    def operators(self) -> Operators | None:
        return self._stored if isinstance(self._stored, Operators) else None

    @cached_property
    def _stored(self) -> Operators | HyperModel | None:
        variables = self.store.bases(run=self.run, arrays="operators")[-1].operators
        if variables and "loads" in variables:
            return HyperModel.from_variables(variables, split_of(self.problem))
        return Operators.from_variables(variables) if variables else None

    @cached_property
    def basis(self) -> Basis:
        try:
            variables = self.store.bases(run=self.run, arrays="vectors")[-1].vectors or {}
        except NotStoredError:
            return self._from_snapshots()
        if (rows := self._states(variables, "mode")) or not self.size:
            return Basis(self.problem, np.reshape(rows, (len(rows), self.problem.size)))
        basis = Basis(self.problem)
        for function in self._states(variables, "function"):  # As the shipped record keeps it.
            basis.add_function(split_fields(self.problem, function))
        return basis

    def _states(self, variables: Variables, along: str) -> list[Vector]:
        fields = {name: v for name, v in variables.items() if v[0][0] == along}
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


def stored_spurious_root(details: Mapping[str, Sequence[float] | None]) -> Solve | None:
    """The root that an iteration removed, which is stored as mu and then its coefficients."""
    stored = details["spurious"]
    return Solve(stored[0], np.array(stored[1:])) if stored else None


def coefficients(stored: Vector | None) -> Vector:
    """A model without basis functions stores none."""
    return np.zeros(0) if stored is None else stored


def _number(name: str) -> int | None:
    prefix, _, number = name.partition("-")
    return int(number) if prefix == "branch" and number.isdigit() else None
