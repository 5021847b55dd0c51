"""Branches, solutions and bases as xarray Datasets. Each comes from a single run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from replicate.arrays import Variables
from replicate.errors import InputError, NotStoredError
from replicate.store.filters import run_id
from replicate.store.queries import require_point
from replicate.store.reader import Reader, Row
from replicate.store.records import RunInfo, SolveRecord
from replicate.store.tables import TABLES
from replicate.store.values import spec_values, to_json

if TYPE_CHECKING:
    from xarray import Dataset

SOLVES = TABLES["solves"]
DIAGNOSTICS = ("residual", "beta", "unstable", "growth_rate", "frequency")


def converged_by_run(store: Reader, filters: Mapping[str, Any]) -> list[list[Row]]:
    """The matching converged solves of each run, in order of mu, with the best run first.

    That is a full-order run if there is one, then the one with most matches, then the newest.
    An unfinished run counts only if it is asked for by number.
    """
    wanted = {**filters, "status": "converged"}
    if filters.get("run") is None:
        wanted["finished"] = True
    require_point(store, SOLVES, wanted)
    kept = (row for row in store.rows(SOLVES, wanted) if row["branch"])
    rows = sorted(kept, key=lambda row: (row["run"], row["mu"], *row["parameters"].values()))
    if not rows:
        raise NotStoredError(
            f"{store.path} has no finished solution for {_describe(filters)}. "
            "`query branches` lists what it has."
        )
    runs = [list(group) for _, group in groupby(rows, key=itemgetter("run"))]
    return sorted(runs, key=lambda r: (r[0]["method"] == "full", _points(r), r[0]["run"]))[::-1]


def _points(rows: Sequence[Row]) -> int:
    return len({(row["mu"], row["branch"], *row["parameters"].values()) for row in rows})


def with_fields(store: Reader, filters: Mapping[str, Any]) -> tuple[RunInfo, list[SolveRecord]]:
    """The matching solutions of the best run, or of one with as many that kept their fields."""
    runs = converged_by_run(store, filters)
    refusals = []
    for rows in (rows for rows in runs if _points(rows) >= _points(runs[0])):
        try:
            solves = store.records(SOLVES, rows, ["fields"])
        except NotStoredError as refusal:
            refusals.append(refusal)
            continue
        if all(solve.fields for solve in solves):
            return store.run(rows[0]["run"]), solves
    if refusals:
        raise refusals[0]
    raise NotStoredError(
        f"No fields were stored for {_describe(filters)}. `python -m replicate solve` stores them."
    )


def solve_variables(solves: Sequence[SolveRecord], dimension: str) -> Variables:
    """Parameters, diagnostics, outputs and any loaded fields, stacked along `dimension`."""

    def column(values: Sequence[Any], dtype: type = float) -> tuple[tuple[str, ...], Any]:
        return (dimension,), np.array(values, dtype=dtype)

    variables: Variables = {
        "mu": column([solve.mu for solve in solves]),
        "iteration": column([solve.iteration for solve in solves], int),
    }
    for position, name in enumerate(solves[0].parameters):
        if (position, name) != (0, "mu"):
            values = [solve.parameters[name] for solve in solves]
            variables[f"parameter_{name}" if name in variables else name] = column(values)
    for name, (dims, _) in (solves[0].fields or {}).items():
        stack = np.stack([(solve.fields or {})[name][1] for solve in solves])
        variables[name] = ((dimension, *dims), stack)
    for name in DIAGNOSTICS:
        values = [getattr(solve, name) for solve in solves]
        if any(value is not None for value in values):
            variables[name] = column(values)
    for name in dict.fromkeys(name for solve in solves for name in solve.outputs):
        taken = name in variables or name in ("branch", "x", "y", "cells")
        variables[f"output_{name}" if taken else name] = column(
            [solve.outputs.get(name) for solve in solves]
        )
    return variables


def run_attributes(run: RunInfo) -> dict[str, Any]:
    """A run's identity and provenance as netCDF attributes."""
    described = spec_values(run) | {"provenance": run.provenance, "started": run.started}
    texts = {k: v if isinstance(v, str) else to_json(v) for k, v in described.items()}
    return {"run": run.id, "key": run.key, "finished": int(run.finished), **texts}


def branch(store: Reader, filters: Mapping[str, Any], fields: bool) -> Dataset:
    """See `Store.branch`."""
    if fields:
        run, solves = with_fields(store, filters)
    else:
        rows = converged_by_run(store, filters)[0]
        run, solves = store.run(rows[0]["run"]), store.records(SOLVES, rows, [])
    geometry = store.geometry(run) if fields else {}
    if len(slices := {tuple(solve.parameters.values())[1:] for solve in solves}) > 1:
        raise InputError(f"Run {run.id} has {len(slices)} slices. Choose one with `at`.")
    # A diagram may hold a special point and a plain one at one mu, but an index must be unique.
    solves = list({solve.mu: solve for solve in solves}.values())
    return _dataset(solve_variables(solves, "mu"), geometry, run, branch=filters["branch"])


def solution(store: Reader, filters: Mapping[str, Any]) -> Dataset:
    """See `Store.solution`."""
    return branch(store, filters, True).isel(mu=0)


def basis(
    store: Reader, problem: str, method: str, iteration: int | None, run: RunInfo | int | None
) -> Dataset:
    """See `Store.basis`."""
    table = TABLES["bases"]
    filters = {"problem": problem, "method": method, "run": run}
    rows = store.rows(table, filters | {"finished": True if run is None else None})
    carriers = [row for row in rows if row["vectors_id"] is not None]
    if not carriers:
        raise NotStoredError(
            f"{store.path} has no finished basis for {_describe(filters)}. "
            "`python -m replicate reduce` builds one."
        )
    last = carriers[-1]
    stages = {row["iteration"]: row for row in rows if row["run"] == last["run"]}
    stage = last if iteration is None else stages.get(iteration)
    if stage is None:
        raise NotStoredError(
            f"Run {last['run']} has no basis at iteration {iteration}. "
            f"Its iterations go from {min(stages)} to {max(stages)}."
        )
    vectors = store.records(table, [last], ["vectors"])[0].vectors
    info = store.run(last["run"])
    sizes = {name: stage[name] for name in ("iteration", "n", "dimension")}
    whole = _dataset(vectors, store.geometry(info), info, **sizes)
    return whole.isel(mode=slice(stage["dimension"]))


def _dataset(variables: Variables, geometry: Variables, run: RunInfo, **more: Any) -> Dataset:
    import xarray as xr

    dataset = xr.Dataset(geometry | variables, attrs=run_attributes(run) | more)
    return dataset.set_coords([name for name in ("x", "y", "iteration") if name in dataset])


def _describe(filters: Mapping[str, Any]) -> str:
    given = {k: run_id(v) if k == "run" else v for k, v in filters.items() if v is not None}
    return ", ".join(f"{name} {value!r}" for name, value in given.items()) or "any problem"
