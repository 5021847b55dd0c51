"""The true errors of a reduced model."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import hypot

import numpy as np

from replicate.arrays import Indices, Variables, Vector
from replicate.branches.continuation.deflated import Seed
from replicate.branches.newton.method import NewtonSettings
from replicate.branches.systems.interface import Numbered
from replicate.branches.tasks import Executor
from replicate.problem.base import Problem
from replicate.problem.parameters import Slice
from replicate.problem.ranges import Axis
from replicate.rom.basis.orthonormal import Basis, padded
from replicate.rom.certify.certificate import certify
from replicate.rom.certify.estimators import Estimate, measure, reference_norms
from replicate.rom.models.reducer import model_from
from replicate.runs.engine.runner import Plan, Run, Summary
from replicate.runs.plans.printed_reduction import Reduction
from replicate.runs.plans.reduce import Reduce
from replicate.runs.plans.search import Search, Solutions
from replicate.runs.records.convert import root_records, solutions, solve_from
from replicate.runs.records.names import Labels
from replicate.runs.records.stored_model import StoredModel, trained_box, unaided_roots
from replicate.store import ErrorRecord, RunInfo, SolveRecord, Step

TEST_VALUES = 151
"""As many as the paper's test set has. On a box they are shared among the lines."""
TEST_LINES = 3
SIZES_OF_A_BOX = 20
"""A model of a box is tested at no more sizes than these, since each takes a sweep of its lines."""


@dataclass(frozen=True, kw_only=True)
class Errors(Plan):
    """Errors against each solution of a sweep, for the first n functions of a model.

    The reduced model is not shown the solutions. It finds what roots it can, and each solution is
    compared with the nearest of them.
    """

    kind = "errors"
    has_fields = False
    model: Reduce | Reduction
    truth: Plan
    """A plan of full-order solutions."""
    stride: int = 1
    """Every so many sizes are tested, and always the whole model: for POD, at the N asked for."""

    def compute(self, run: Run) -> Summary:
        problem = run.problem
        model = StoredModel(run.store, run.inputs[0], self.model.subject(problem))
        model = model.along(problem.at if isinstance(problem, Slice) else None)
        rows = model.basis.rows()
        solved = solutions(run.store, run.inputs[1], arrays=True)
        truths = [_Truth(model.basis, rows, record) for record in solved]
        values = sorted({record.mu for record in solved})
        largest = self.model.size if self.model.method == "pod" else model.size
        smaller = range(self.stride, model.size + 1, self.stride)
        sizes = {f"n = {n}": n for n in [*smaller, largest]}
        tasks = {
            name: (self.model, model.model(n).variables(), values, model.seeds(n), self.newton)
            for name, n in sizes.items()
        }

        def describe(name: str, roots: Numbered) -> Step:
            n = sizes[name]
            found = defaultdict(list)
            for _, root in roots:
                found[root.mu].append(root.u)
            errors = [e for t in truths for e in t.errors(n, model.dimension(n), found[t.mu])]
            return Step([*root_records(_labels(model, roots), 0, n), *errors], {})

        run.steps(_roots, tasks, describe)
        return {"n": largest}


def _roots(
    problem: Problem,
    plan: Reduce | Reduction,
    arrays: Variables,
    values: Sequence[float],
    seeds: Sequence[Seed],
    settings: NewtonSettings,
) -> Numbered:
    """A model travels to a worker as its arrays, since its problem may not survive pickling."""
    model = model_from(arrays, plan.subject(problem))
    return unaided_roots(problem, model, values, seeds, settings)


def _labels(model: StoredModel, roots: Numbered) -> Labels:
    """For roots of the first functions alone. The model's outputs take every coefficient."""
    dimension = model.dimension(model.size)
    widened = [(number, replace(root, u=padded(root.u, dimension))) for number, root in roots]
    originals = {wide: root for (_, wide), (_, root) in zip(widened, roots, strict=True)}
    return {originals[wide]: label for wide, label in model.labels(widened).items()}


def error_studies(
    problem: Problem, plan: Reduce | Reduction, model: RunInfo, search: Search
) -> list[tuple[Problem, Errors]]:
    """What `reduce --errors` adds: a study of a line, or of a few unseen lines of a box."""
    box = trained_box(problem, model.settings)
    random = np.random.default_rng(1)
    places = random.random((TEST_LINES, len(box.others))).tolist()
    lines = list(dict.fromkeys(map(box.line_at, places)))
    truth = Solutions(search=search, values=Axis(*box.interval).values(TEST_VALUES // len(lines)))
    stride = 1 + model.summary["n"] // SIZES_OF_A_BOX if box.others else 1
    errors = Errors(method=plan.method, model=plan, truth=truth, newton=plan.newton, stride=stride)
    return [(box.slice(problem, at), errors) for at in lines]


class _Truth:
    """A solution, split into its coefficients and the remainder that the basis cannot hold."""

    def __init__(self, basis: Basis, rows: Mapping[str, Indices], record: SolveRecord) -> None:
        problem = basis.problem
        u = solve_from(basis.problem, record).u
        self.mu = record.mu
        self.branch = record.branch
        self.norms = reference_norms(problem, u)
        self.coefficients = basis.coefficients(u)
        rest = u - basis.state(self.coefficients)
        weighted = problem.product @ rest
        self.rest = {name: abs(rest[b] @ weighted[b]) for name, b in problem.blocks.items()}
        self.rows = rows

    def errors(self, n: int, dimension: int, roots: Sequence[Vector]) -> Iterator[ErrorRecord]:
        best = self.coefficients[:dimension]
        yield self._error(n, "projection", best)
        nearest = min(roots, key=lambda a: np.linalg.norm(a - best), default=None)
        yield self._error(n, "galerkin", nearest)

    def _error(self, n: int, kind: str, a: Vector | None) -> ErrorRecord:
        record = partial(ErrorRecord, mu=self.mu, branch=self.branch, n=n, kind=kind)
        if a is None:
            return record(status="failed", total=None, absolute=None)
        squares = (self.coefficients - padded(a, len(self.coefficients))) ** 2
        errors = {
            k: float(np.sqrt(self.rest[k] + squares[rows].sum())) for k, rows in self.rows.items()
        }
        relative = {name: error / self.norms[name] for name, error in errors.items()}
        return record(
            total=sum(relative.values()),
            absolute=hypot(*errors.values()),
            velocity=relative.get("velocity"),
            pressure=relative.get("pressure"),
        )


def certified(model: StoredModel, executor: Executor, roots: Numbered) -> list[Estimate]:
    """The certificates of some roots of a stored model."""
    estimates = [measure(model.basis, root, branch) for branch, root in roots]
    return certify(model.basis, executor, estimates)
