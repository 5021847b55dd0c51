"""Solutions side by side, as the arrays of one dataset."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from replicate.arrays import Variables
from replicate.errors import InputError
from replicate.store.files.naming import Entry, entries
from replicate.store.records import SolveRecord

DIAGNOSTICS = ("residual", "beta", "unstable", "growth_rate", "frequency")
NO_OUTPUT = ("branch", "x", "y", "cells")
"""An output has the same name with and without the geometry and the branches beside it."""


def varying(solves: Sequence[SolveRecord]) -> list[str]:
    """The names of the parameters that differ among solves, if there are several parameters."""
    return [name for name in solves[0].parameters if len({s.parameters[name] for s in solves}) > 1]


def geometry_entries(geometry: Variables) -> list[Entry]:
    """A mesh or grid, with its coordinates marked."""
    return entries("geometry", geometry, ("x", "y", "z"))


def solve_entries(
    solves: Sequence[SolveRecord], dimension: str, geometry: Variables, branches: bool = False
) -> list[Entry]:
    """All that solves hold but their tangents, along `dimension`, in order of right to a name."""

    def column(role: str, name: str, values: Sequence[Any], dtype: type = float) -> Entry:
        is_coordinate = role in ("index", "parameter")
        return Entry(role, name, (dimension,), np.array(values, dtype=dtype), is_coordinate)

    indices = [
        column("index", "mu", [solve.mu for solve in solves]),
        column("index", "iteration", [solve.iteration for solve in solves], int),
        *([column("index", "branch", [s.branch for s in solves], str)] if branches else []),
    ]
    parameters = [
        column("parameter", name, [solve.parameters[name] for solve in solves])
        for position, name in enumerate(solves[0].parameters)
        if (position, name) != (0, "mu")
    ]
    diagnostics = [
        column("diagnostic", name, [getattr(solve, name) for solve in solves])
        for name in DIAGNOSTICS
        if any(getattr(solve, name) is not None for solve in solves)
    ]
    outputs = [
        replace(column("output", name, [s.outputs.get(name) for s in solves]), shuns=NO_OUTPUT)
        for name in dict.fromkeys(name for solve in solves for name in solve.outputs)
    ]
    fields = entries("field", _stacked([solve.fields or {} for solve in solves], dimension))
    return [*indices, *geometry_entries(geometry), *diagnostics, *parameters, *fields, *outputs]


def _stacked(fields: Sequence[Variables], dimension: str) -> Variables:
    shapes = [{name: np.shape(array) for name, (_, array) in each.items()} for each in fields]
    if any(shape != shapes[0] for shape in shapes):
        raise InputError("These solutions have fields of different names or shapes. Take fewer.")
    return {
        name: ((dimension, *dims), np.stack([each[name][1] for each in fields]))
        for name, (dims, _) in fields[0].items()
    }
