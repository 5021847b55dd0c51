"""Any table as a stream of flat rows of plain values."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import sqlalchemy as sa

from replicate.errors import InputError, NotStoredError
from replicate.store.records import RunInfo
from replicate.store.sql.filters import conditions, is_run
from replicate.store.sql.reader import Reader
from replicate.store.sql.schema import RunRow
from replicate.store.sql.tables import TABLES, Table
from replicate.store.sql.usage import problem_rows
from replicate.store.values import by_number, name_nearest, plain

NAMES = ("runs", "branches", *TABLES)
"""The tables in which each row belongs to one run."""
RUN_FILTERS = ("run", "problem", "method", "finished")


def query(store: Reader, name: str, filters: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Rows are fetched a run at a time, and no lock is held while the caller works on them."""
    if name not in ("problems", *NAMES):
        raise InputError(f"There is no table {name!r}. Choose from problems, {', '.join(NAMES)}.")
    filters = {key: value for key, value in filters.items() if value is not None and value != {}}
    store.require_run(filters.get("run"))
    if name in ("runs", "problems"):
        extra = sorted(filters.keys() - {*RUN_FILTERS, "kind"})
        if extra:
            lacking = "parameters" if extra[0] == "at" else extra[0]
            raise InputError(f"The {name} have no {lacking}. Leave that filter out.")
        runs = matching_runs(store, filters, "kind")
        if name == "problems":
            return problem_rows(store, runs)
        chosen = set(runs)
        return (_run_row(run) for run in store.runs() if run.id in chosen)
    table = TABLES["solves" if name == "branches" else name]
    require_point(store, table, filters)
    rows = _branch_rows if name == "branches" else _record_rows
    return (
        row
        for run in matching_runs(store, filters)
        for row in rows(store, table, filters | {"run": run})
    )


def matching_runs(store: Reader, filters: Mapping[str, Any], *also: str) -> list[int]:
    """The numbers of the runs that the filters allow."""
    statement = sa.select(RunRow.id).order_by(RunRow.id)
    for name in (*RUN_FILTERS, *also):
        value = filters.get(name)
        if value is not None:
            match = is_run(RunRow.id, value) if name == "run" else getattr(RunRow, name) == value
            statement = statement.where(match)
    return [row["id"] for row in store.fetch(statement)]


def has_rows(store: Reader, table: Table, filters: Mapping[str, Any]) -> bool:
    """Whether any record matches."""
    return bool(
        store.fetch(sa.select(table.view.c.run).where(*conditions(table, filters)).limit(1))
    )


def require_point(store: Reader, table: Table, filters: Mapping[str, Any]) -> None:
    """Name the nearest values if one parameter's is all that keeps the filters from matching."""
    if has_rows(store, table, filters):
        return
    store.require_run(filters.get("run"))
    store.require_parameters(filters)
    if table.name == "proofs":
        return
    c = table.view.c
    at = filters.get("at") or {}
    for name, span in [(None, filters.get("mu")), *at.items()]:
        value = plain(span)
        if not isinstance(value, int | float):
            continue
        freed = {"mu": None} if name is None else {"at": {k: at[k] for k in at if k != name}}
        others = conditions(table, {**filters, **freed})
        rows = store.fetch(sa.select(c.mu, c.parameters).distinct().where(*others))
        points = [row if name is None else row["parameters"] or {"mu": row["mu"]} for row in rows]
        values = [point.get(name or "mu") for point in points]
        stored = [x for x in values if x is not None]
        if stored:
            raise NotStoredError(name_nearest(value, stored, name or "mu"))


def _run_row(run: RunInfo) -> dict[str, Any]:
    info = asdict(run)
    first = ("problem", "method", "kind", "engine", "finished", "factorisations", "seconds")
    return {"run": info.pop("id")} | {name: info[name] for name in first} | info


def _record_rows(
    store: Reader, table: Table, filters: Mapping[str, Any]
) -> Iterator[dict[str, Any]]:
    names = ("run", "problem", "method", *table.values)
    for row in store.rows(table, filters):
        yield {name: row[name] for name in names if name != "parameters" or row[name]}


def _branch_rows(
    store: Reader, table: Table, filters: Mapping[str, Any]
) -> Iterator[dict[str, Any]]:
    """Of several parameters, `parameters` has those that stay fixed, and `ranges` the others."""
    c = table.view.c
    statement = sa.select(c.run, c.problem, c.method, c.branch, c.mu, c.parameters).where(
        c.status == "converged", c.branch != "", *conditions(table, filters)
    )
    branches = defaultdict(list)
    for solve in store.fetch(statement):
        branches[solve["branch"]].append(solve)
    for branch in sorted(branches, key=by_number):
        solves = branches[branch]
        mus = [solve["mu"] for solve in solves]
        row = {name: solves[0][name] for name in ("run", "problem", "method", "branch")}
        row |= {"count": len(solves), "mu_min": min(mus), "mu_max": max(mus)}
        names = solves[0]["parameters"]
        if names:
            values = {name: [solve["parameters"][name] for solve in solves] for name in names}
            ends = {name: [min(x), max(x)] for name, x in values.items()}
            row["parameters"] = {name: low for name, (low, high) in ends.items() if low == high}
            row["ranges"] = {name: ends[name] for name in names if name not in row["parameters"]}
        yield row
