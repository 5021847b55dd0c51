"""Which arrays of a step share a file."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from replicate.arrays import Variables
from replicate.store.files import netcdf
from replicate.store.records import ProofRecord, Record, SolveRecord

SHARED_BYTES = 2**20
"""The most that records share. Each read verifies a whole file, which at this size takes about
as long as syncing one to the disk."""


@dataclass(frozen=True)
class Packed:
    """The content of a file, and the records whose array `name` it holds."""

    name: str
    positions: list[int]
    content: bytes

    def columns(self, file_id: int) -> Iterator[tuple[int, dict[str, int]]]:
        """For each position, the columns that lead from its row to its array."""
        for slot, position in enumerate(self.positions):
            in_matrix = {"slot": slot} if self.name == "coefficients" else {}
            yield position, {f"{self.name}_id": file_id} | in_matrix


def pack(records: Mapping[int, Record], name: str) -> Iterator[Packed]:
    """The files for one array field of a step's records, which are given by position.

    Roots share a matrix of coefficients. The points of a curve and the pieces of a proof, being
    many and small, are stacked. Any other array has a file to itself.
    """
    held = {position: getattr(record, name) for position, record in records.items()}
    arrays = {position: array for position, array in held.items() if array is not None}
    if name == "coefficients" and arrays:
        matrix: Variables = {name: (("root", "mode"), np.stack(list(arrays.values())))}
        yield Packed(name, list(arrays), netcdf.encode(matrix))
        return
    alike: dict[Any, list[int]] = defaultdict(list)
    for position, variables in arrays.items():
        alike[_layout(variables) if _is_on_curve(records[position]) else position].append(position)
    for group in alike.values():
        size = sum(np.asarray(array).nbytes for _, array in arrays[group[0]].values())
        most = max(1, SHARED_BYTES // max(size, 1))
        for start in range(0, len(group), most):
            positions = group[start : start + most]
            yield Packed(name, positions, _stacked({p: arrays[p] for p in positions}))


def _is_on_curve(record: Record) -> bool:
    if isinstance(record, SolveRecord):
        return record.tangent is not None
    return isinstance(record, ProofRecord)


def _layout(variables: Variables) -> tuple[Any, ...]:
    return tuple((k, tuple(d), np.shape(a), np.asarray(a).dtype) for k, (d, a) in variables.items())


def _stacked(arrays: Mapping[int, Variables]) -> bytes:
    first, *others = arrays.values()
    if not others:
        return netcdf.encode(first)
    stack = {
        name: (("position", *dims), np.stack([variables[name][1] for variables in arrays.values()]))
        for name, (dims, _) in first.items()
    }
    return netcdf.encode(stack, list(arrays))
