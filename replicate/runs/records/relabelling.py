"""Stored solutions with the outputs and the names that their problem gives them now."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from replicate.problem.base import Outputs, Problem
from replicate.problem.fingerprint.equations import equations_hash
from replicate.problem.ranges import whole
from replicate.runs.records.convert import solve_from
from replicate.runs.records.names import label_roots
from replicate.store import BifurcationRecord, Record, RunInfo, SolveRecord
from replicate.store.lineage import EQUATIONS


def under_other_outputs(runs: Iterable[RunInfo], problem: Problem) -> list[RunInfo]:
    """Those of the runs whose problem differed from this one in its outputs or names alone."""
    others = [run for run in runs if run.definition != problem.definition]
    recorded = [run for run in others if EQUATIONS in run.provenance]
    return [run for run in recorded if run.provenance[EQUATIONS] == equations_hash(problem)]


def with_new_outputs(
    problem: Problem, records: Sequence[Record], renaming: Mapping[str, str]
) -> list[Record]:
    """The records of points along curves. A name that `renaming` lacks is kept.

    A special point has no fields of its own. It follows the record of its solution.
    """
    own = whole(problem)
    renewed = list(records)
    outputs: Outputs = {}
    for k, record in enumerate(records):
        if isinstance(record, SolveRecord) and record.fields:
            point = record.parameters.values() or [record.mu]
            outputs = dict(own.outputs(own.state(record.fields), *point))
        if isinstance(record, SolveRecord | BifurcationRecord) and record.branch:
            name = renaming.get(record.branch, record.branch)
            renewed[k] = replace(record, branch=name, outputs=outputs)
    return renewed


def relabelled_solves(
    problem: Problem, records: Sequence[Record], numbers: Sequence[int]
) -> list[Record]:
    """The solves of one slice, whose solutions are named among those at the same value.

    `numbers` are those of the solutions' branches, in the order of their records.
    """
    solves = {k: record for k, record in enumerate(records) if isinstance(record, SolveRecord)}
    roots = {k: solve_from(problem, record) for k, record in solves.items() if record.branch}
    labels = label_roots(problem, list(zip(numbers, roots.values(), strict=True)))
    renaming = {(solves[k].mu, solves[k].branch): labels[root][0] for k, root in roots.items()}
    renewed = list(records)
    for k, record in solves.items():
        name, outputs = labels[roots[k]] if k in roots else ("", {})
        deflated = tuple(renaming.get((record.mu, other), other) for other in record.deflated)
        renewed[k] = replace(record, branch=name, outputs=outputs, deflated=deflated)
    return renewed
