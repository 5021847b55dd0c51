"""The records of a model's training, with the outputs and names that its problem has now."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, islice
from typing import Any

import numpy as np

from replicate.branches.continuation.arclength import Point
from replicate.branches.continuation.curves import Branch
from replicate.branches.systems.interface import Solve
from replicate.problem.base import Problem
from replicate.problem.box import Others
from replicate.rom.basis.orthonormal import padded
from replicate.rom.models.projected import ProjectedModel
from replicate.rom.models.reducer import TOLERANCE
from replicate.rom.online.growing_modes import GrowingModes
from replicate.runs.records.convert import coefficients
from replicate.runs.records.model_outputs import integral_arrays
from replicate.runs.records.names import branch_names, label_roots
from replicate.runs.records.relabelling import relabelled_solves
from replicate.runs.records.standalone_models import model_data, with_description
from replicate.runs.records.stored_model import StoredModel
from replicate.runs.records.trained_lines import line_of, number_in
from replicate.store import BasisRecord, EstimateRecord, Record, RootRecord, SolveRecord, Step

DESCRIPTION = ("description", "refusal")
"""The details of a basis that tell how its model stands alone, or why it cannot."""
LISTS_OF_BRANCHES = re.compile(r"(?<=all along ).*(?=, as on)|(?<=not resolve ).*(?=, which may)")
"""Where the warnings of `caveats` name branches."""


class ModelRelabeller:
    """Goes through the steps of a `reduce` run whose problem has other outputs now."""

    def __init__(self, model: StoredModel) -> None:
        self._model = model
        self._renamings = {at: self._branch_renaming(at) for at in model.trained.lines}

    def records(self, step: Step) -> list[Record]:
        """They come line by line: the solves, the roots, their estimates, and the branches."""
        snapshots, roots = _numbers(step)
        renewed: list[Record] = []
        root_names: dict[tuple[float, str], str] = {}
        for (kind, at, iteration), group in groupby(step.records, self._place):
            records: list[Any] = list(group)
            if kind is SolveRecord:
                count = sum(bool(record.branch) for record in records)
                renewed += relabelled_solves(self._line(at), records, [*islice(snapshots, count)])
            elif kind is RootRecord and iteration == 0:
                renewed += [replace(r, branch=self._renamings[at][r.branch]) for r in records]
            elif kind is RootRecord:
                named = self._roots(at, records, [*islice(roots, len(records))])
                pairs = zip(records, named, strict=True)
                root_names = {(old.mu, old.branch): new.branch for old, new in pairs}
                renewed += named
            elif kind is EstimateRecord:
                renewed += [replace(r, branch=root_names[r.mu, r.branch]) for r in records]
            else:
                renewed += records
        return [self._basis(r, renewed) if isinstance(r, BasisRecord) else r for r in renewed]

    def summary(self) -> dict[str, Any]:
        summary = {**self._model.run.summary, "outputs": list(self._model.outputs.names)}
        if "warnings" in summary:
            summary["warnings"] = [self._reworded(text) for text in summary["warnings"]]
        return summary

    def _place(self, record: Any) -> tuple[type, Others, int]:
        return type(record), line_of(self._model.run, record), record.iteration

    def _line(self, at: Others) -> Problem:
        return self._model.box.slice(self._model.problem, at)

    def _lifted(self, mu: float, a: Any) -> Solve:
        """The root of an earlier iteration has fewer coefficients, and the others are zero."""
        basis = self._model.basis
        return Solve(mu, basis.state(padded(coefficients(a), len(basis.vectors))))

    def _roots(
        self, at: Others, records: Sequence[RootRecord], numbers: Sequence[int]
    ) -> list[RootRecord]:
        roots = [self._lifted(record.mu, record.coefficients) for record in records]
        labels = label_roots(self._line(at), list(zip(numbers, roots, strict=True)))
        return [
            replace(record, branch=labels[root][0], outputs=labels[root][1])
            for record, root in zip(records, roots, strict=True)
        ]

    def _branch_renaming(self, at: Others) -> dict[str, str]:
        """The new names of a line's searched branches, from their projections on the basis."""
        outlines = self._model.arrays.records[-1].details.get("lines", ())
        old = [name for line in outlines if tuple(line["at"]) == at for name in line["branches"]]
        branches: list[Branch] = []
        for branch in self._model.trained.lines[at].branches.values():
            roots = map(self._lifted, branch.values, branch.coefficients)
            points = [Point(root, np.zeros(0)) for root in roots]
            for end in (0, -1):  # Other branches may meet it there, and cannot be told from it.
                points[end] = replace(points[end], kind="end")
            branches.append(points)
        return dict(zip(old, branch_names(self._line(at), branches), strict=True))

    def _basis(self, record: BasisRecord, others: Sequence[Record]) -> BasisRecord:
        details = {name: item for name, item in record.details.items() if name not in DESCRIPTION}
        if "lines" in details:
            details["lines"] = [self._outline(outline) for outline in details["lines"]]
        if "snapshots" in details:
            solves = [other for other in others if isinstance(other, SolveRecord)]
            details["snapshots"] = [solve.branch for solve in solves if solve.branch]
        renamed = replace(record, details=details)
        if record.vectors is None:
            return renamed
        return self._with_outputs(renamed, is_described=details.keys() != record.details.keys())

    def _outline(self, outline: Mapping[str, Any]) -> dict[str, Any]:
        renaming = self._renamings[tuple(outline["at"])]
        return {**outline, "branches": [renaming.get(name, name) for name in outline["branches"]]}

    def _with_outputs(self, record: BasisRecord, is_described: bool) -> BasisRecord:
        """The last record, with the arrays that `with_arrays` and `with_description` would add."""
        model = self._model
        trained = model.trained
        names = model.outputs.names
        tolerance = model.run.settings.get("tolerance", TOLERANCE)
        arrays = dict(model.arrays.operators)
        if not isinstance(trained.model, ProjectedModel):
            arrays |= integral_arrays(model.basis, names, trained.roots, tolerance)
        record = replace(record, operators=arrays or None)
        if not is_described:
            return record
        data = model_data(trained, model.basis, model.outputs)
        data = replace(data, modes=GrowingModes.from_variables(arrays))
        return with_description(record, data, model.basis)

    def _reworded(self, warning: str) -> str:
        """It is not known which line a warning is of, so the first with all its branches serves."""

        def renamed(match: re.Match[str]) -> str:
            parts = re.split(r"(, | and )", match.group())
            for renaming in self._renamings.values():
                if renaming.keys() >= set(parts[::2]):
                    return "".join(renaming.get(part, part) for part in parts)
            return match.group()

        return LISTS_OF_BRANCHES.sub(renamed, warning)


def _numbers(step: Step) -> tuple[Iterator[int], Iterator[int]]:
    """The numbers of the branches of a step's snapshots and of its roots, in their order.

    The paper's methods follow one branch, and keep a number only as part of a name.
    """
    for record in step.records:
        if isinstance(record, BasisRecord) and "lines" in record.details:
            snapshots = (k for _, numbers in step.note["snapshots"] for k in numbers)
            return snapshots, (k for _, extras in step.note["estimates"] for k, *_ in extras)
    solves = (r for r in step.records if isinstance(r, SolveRecord) and r.branch)
    roots = (r for r in step.records if isinstance(r, RootRecord))
    return (number_in(r.branch) or 0 for r in solves), (number_in(r.branch) or 0 for r in roots)
