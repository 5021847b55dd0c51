"""A stored model of a box of parameters: every branch at any point, a slice, or a small problem."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from replicate.arrays import Vector
from replicate.branches.continuation.deflated import Seed
from replicate.branches.systems.interface import Solve
from replicate.branches.units import remember_scale
from replicate.errors import InputError
from replicate.problem.base import Outputs, Problem, given_names, numbered
from replicate.problem.parameters import default_values, require_parameters
from replicate.problem.ranges import ranges
from replicate.rom.basis.orthonormal import Basis, padded
from replicate.rom.greedy.training import Box, Line, Others
from replicate.rom.models.condensed import on_slice
from replicate.rom.models.operators import Operators
from replicate.rom.models.reducer import ReducedModel
from replicate.rom.models.surrogate import Surrogate, reduced_outputs
from replicate.rom.online.between_lines import BetweenLines
from replicate.runs.records.convert import Labels, Numbered
from replicate.runs.records.stored_model import StoredModel, coefficients
from replicate.store import RootRecord, RunInfo, Store

OutputsOf = Callable[[Vector, Sequence[float]], Outputs]


@dataclass(frozen=True, eq=False)
class Answer:
    """What a model says of one point."""

    parameters: Mapping[str, float]
    roots: Labels
    """Each root, whose `u` is its coefficients, with its name and outputs."""
    outside: bool
    """Whether the point lies outside the trained box."""
    resolved: bool
    """False if the roots are not as many as in training nearby: one is missing, or spurious."""


def trained_box(problem: Problem, settings: Mapping[str, Any]) -> Box:
    """The box in a plan's settings."""
    (low, high), (_, *others) = settings["interval"], ranges(problem)
    return Box((low, high), tuple(tuple(settings["others"][name]) for name in others))


def named(problem: Problem, roots: Sequence[Solve], at: Others, outputs: OutputsOf) -> Labels:
    """Name coexisting roots as the problem does, or else number them by their first output.

    No number can follow a branch through a box: around a cusp, one turns into another.
    """
    values = [outputs(root.u, (root.mu, *at)) for root in roots]
    names = given_names(problem, values) if roots else ()
    if not names:
        order = sorted(range(len(roots)), key=lambda k: list(values[k].values()))
        names = [f"branch-{order.index(k)}" for k in range(len(roots))]
    return dict(zip(roots, zip(numbered(names), values, strict=True), strict=True))


def outline(lines: Mapping[Others, Line]) -> list[dict[str, Any]]:
    """Training lines without their roots, as a basis record holds them."""
    return [
        {"at": at, "values": list(line.roots), "changes": line.changes, "counts": line.counts}
        for at, line in lines.items()
    ]


def lines_from(
    outlines: Iterable[Mapping[str, Any]], records: Iterable[RootRecord]
) -> dict[Others, Line]:
    """The inverse of `outline`."""
    roots = defaultdict(list)
    for r in records:
        root = Solve(r.mu, coefficients(r.coefficients), "", r.iterations, r.residual)
        roots[tuple(r.parameters.values())].append(root)
    return {
        tuple(line["at"]): Line(
            {mu: roots[mu, *line["at"]] for mu in line["values"]},
            tuple(line["changes"]),
            tuple(line["counts"]),
        )
        for line in outlines
    }


class StoredBox:
    """A finished `BoxGreedy` run. Arrays are read when they are first needed."""

    def __init__(self, store: Store, run: RunInfo, problem: Problem) -> None:
        remember_scale(problem, run.summary["scale"])  # Measuring it may take full solves.
        self.store, self.run, self.problem = store, run, problem
        self.box, self.arrays = (
            trained_box(problem, run.settings),
            StoredModel(store, run, problem),
        )
        self.size = self.arrays.size

    def predict(self, points: Iterable[Sequence[float]]) -> list[Answer]:
        """Every branch at each point, which lists all parameters in their declared order.

        Points that differ in the first parameter alone share most of the work.
        """
        names, slices = list(ranges(self.problem)), defaultdict(list)
        for mu, *others in (listed := list(points)):
            if len(others) + 1 != len(names):
                raise InputError(f"A point of {self.problem.name} is {', '.join(names)}.")
            slices[tuple(others)].append(mu)
        found = {at: self.atlas.roots(at, sorted(set(values))) for at, values in slices.items()}

        def answer(mu: float, at: Others) -> Answer:
            here, point = found[at][mu], dict(zip(names, (mu, *at), strict=True))
            roots = named(self.problem, here.roots, at, self.outputs)
            return Answer(point, roots, not self.box.holds(mu, at), here.resolved)

        return [answer(mu, tuple(others)) for mu, *others in listed]

    def along(self, at: Mapping[str, float] | None = None) -> StoredSlice:
        """The model along its first parameter. Others that `at` lacks take their defaults."""
        require_parameters(self.problem, list(at or {}))
        _, *others = (default_values(self.problem) | dict(at or {})).values()
        return StoredSlice(self, tuple(map(float, others)))

    def as_problem(self) -> Surrogate:
        """The model as a small dense problem, whose unknowns are the coefficients."""
        if not self.size:
            raise InputError(
                f"Every solution that the model of {self.problem.name} has seen is trivial, so it "
                "has no unknowns. Use the full problem."
            )
        return Surrogate(self.atlas, self.basis.vectors, self._names, self.run.key)

    @property
    def basis(self) -> Basis:
        return self.arrays.basis

    @cached_property
    def atlas(self) -> BetweenLines:
        last, arrays = self.arrays.records[-1], self.arrays
        roots = self.store.roots(run=self.run, iteration=last.iteration, arrays=True)
        lines = lines_from(last.details["lines"], roots)
        model = arrays.operators or arrays.model(self.size)
        return BetweenLines(self.problem, model, self.box, lines, arrays.newton)

    @cached_property
    def outputs(self) -> OutputsOf:
        return reduced_outputs(self.problem, self.atlas.model, self._names, lambda: self.basis)

    @property
    def _names(self) -> list[str]:
        return list(self.run.summary["outputs"])


class StoredSlice(StoredModel):
    """A model of a box with all parameters but the first held `at`, as one of that slice."""

    def __init__(self, whole: StoredBox, at: Others) -> None:
        self.whole, self.at, self.problem = whole, at, whole.box.slice(whole.problem, at)
        self.store, self.run, self.size = whole.store, whole.run, whole.size
        self.newton, self.records = whole.arrays.newton, whole.arrays.records

    def model(self, n: int) -> ReducedModel:
        model, problem = self.whole.atlas.model, self.whole.box.slice(self.whole.problem, self.at)
        if n < self.size:
            dimension = self.dimension(n)
            model = (
                model[:dimension] if isinstance(model, np.ndarray) else model.truncated(dimension)
            )
        return on_slice(model, problem)

    def seeds(self, n: int) -> list[Seed]:
        """The roots at the values of the nearest training line."""
        atlas = self.whole.atlas
        nearest = atlas.lines[next(iter(atlas.box.around(atlas.lines, self.at)))]
        roots = reversed(self.roots(list(nearest.roots)))
        return [Seed(root.mu, padded(root.u, self.dimension(n))) for _, root in roots]

    def roots(self, values: Sequence[float]) -> Numbered:
        """A root's number is its place among those at its own mu."""
        answers = self.whole.predict((mu, *self.at) for mu in sorted(set(values)))
        ordered = (sorted(a.roots, key=lambda r: list(a.roots[r][1].values())) for a in answers)
        return [item for roots in ordered for item in enumerate(roots)]

    def labels(self, roots: Numbered) -> Labels:
        coexisting = defaultdict(list)
        for _, root in roots:
            coexisting[root.mu].append(root)
        parts = (named(self.problem, g, self.at, self.whole.outputs) for g in coexisting.values())
        return {root: label for part in parts for root, label in part.items()}

    @property
    def operators(self) -> Operators | None:
        return model if isinstance(model := self.model(self.size), Operators) else None

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.problem, self.whole.basis.vectors)
