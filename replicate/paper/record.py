"""The shipped record: which arrays of a full reproduction it keeps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from replicate.arrays import Variables
from replicate.errors import NotStoredError, ReplicateError
from replicate.paper.experiments import OPTIONAL, Results
from replicate.paper.figures import drawn_flows
from replicate.paper.readings import table
from replicate.store import BasisRecord, ProofRecord, Record, RootRecord, RunInfo, SolveRecord, slim

LARGEST = 25_000_000
"""Bytes. The record lives in git and in the wheel."""


def write_record(results: Results, target: Path) -> int:
    """Keep every row, the fields that figures draw, the certified model and its proof.

    The proof is of that very basis, which snapshots would give back only to a few digits.
    Of the readings, it keeps the cells that the store has, but not the runs behind them.
    Returns the size.
    """
    missing = [name for name in results.experiments if name not in (*results.runs, *OPTIONAL)]
    if missing:
        raise NotStoredError(f"{results.store.path} lacks {missing[0]}. Run `reproduce` first.")
    drawn = drawn_flows(results)
    model = results["certified"]

    def keep(run: RunInfo, record: Record, array: str) -> bool:
        if isinstance(record, SolveRecord):
            return (run.id, record.mu, record.branch) in drawn
        if isinstance(record, RootRecord):
            return run.id == model.id and record.iteration == model.summary["iterations"]
        return isinstance(record, ProofRecord) or run.id == model.id

    def shrink(run: RunInfo, record: Record) -> Record:
        if isinstance(record, BasisRecord) and record.vectors:
            return replace(record, vectors=_by_function(record.vectors, run.summary["dimensions"]))
        return record

    readings = table.stored(results.experiments, results.store).values()
    cells = {run.id: run for runs in readings for run in runs.values()}
    slim(results.store, target, [*results.runs.values(), *cells.values()], keep, shrink)
    size = sum(file.stat().st_size for file in target.rglob("*") if file.is_file())
    if size > LARGEST:
        raise ReplicateError(
            f"{target} takes {size / 1e6:.1f} MB, and may take only {LARGEST / 1e6:g}."
        )
    return size


def _by_function(vectors: Variables, dimensions: Sequence[int]) -> Variables:
    """A flow's stored vectors in a third of the room: each function's own mode of each field.

    The supremizers are left out. Unlike those modes, they can be computed again to round-off.
    """
    packed = dict(vectors)
    places = list(dimensions[:-1])
    for name in ("velocity", "pressure"):
        (_, *others), modes = vectors[name]
        own = np.zeros_like(modes[: len(places)])
        for k, end in enumerate(dimensions[1:]):
            if places[k] < end and modes[places[k]].any():
                own[k] = modes[places[k]]
                places[k] = places[k] + 1
        packed[name] = ("function", *others), own
    return packed
