"""Any table as a stream of flat rows that are ready for JSON."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import sqlalchemy as sa

from replicate.errors import InputError, NotStoredError
from replicate.store.reader import Reader, conditions, run_id
from replicate.store.schema import Run
from replicate.store.tables import TABLES, Table
from replicate.store.values import name_nearest, plain

NAMES = ("runs", "branches", *TABLES)
RUN_FILTERS = ("run", "problem", "method", "finished")


def query(store: Reader, name: str, filters: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Rows are fetched a run at a time, and no lock is held while the caller works on them."""
    if name not in NAMES:
        raise InputError(f"There is no table {name!r}. Choose from {', '.join(NAMES)}.")
    filters = {key: value for key, value in filters.items() if value is not None}
    if name == "runs":
        if extra := sorted(filters.keys() - {*RUN_FILTERS, "kind"}):
            raise InputError(f"The runs have no {extra[0]}. Leave that filter out.")
        return (_run_row(store, run) for run in matching_runs(store, filters, "kind"))
    table = TABLES["solves" if name == "branches" else name]
    require_mu(store, table, filters)
    rows = _branch_rows if name == "branches" else _record_rows
    return (
        row
        for run in matching_runs(store, filters)
        for row in rows(store, table, filters | {"run": run})
    )


def matching_runs(store: Reader, filters: Mapping[str, Any], *also: str) -> list[int]:
    """The numbers of the runs that the filters allow."""
    statement = sa.select(Run.id).order_by(Run.id)
    for name in (*RUN_FILTERS, *also):
        if (value := filters.get(name)) is not None:
            match = Run.id == run_id(value) if name == "run" else getattr(Run, name) == value
            statement = statement.where(match)
    return [row["id"] for row in store.fetch(statement)]


def has_rows(store: Reader, table: Table, filters: Mapping[str, Any]) -> bool:
    """Whether any record matches."""
    return bool(
        store.fetch(sa.select(table.view.c.run).where(*conditions(table, filters)).limit(1))
    )


def require_mu(store: Reader, table: Table, filters: Mapping[str, Any]) -> None:
    """Name the nearest values if a single mu is all that keeps the filters from matching."""
    mu = filters.get("mu")
    if has_rows(store, table, filters) or mu is None or isinstance(mu, tuple | list):
        return
    column = table.view.c.mu
    others = conditions(table, {**filters, "mu": None})
    if stored := store.fetch(sa.select(column).distinct().where(column.is_not(None), *others)):
        raise NotStoredError(name_nearest(mu, (row["mu"] for row in stored)))


def _run_row(store: Reader, run: int) -> dict[str, Any]:
    info = asdict(store.run(run))
    first = ("problem", "method", "kind", "engine", "finished", "factorisations", "seconds")
    return {"run": info.pop("id")} | {name: info[name] for name in first} | info


def _record_rows(
    store: Reader, table: Table, filters: Mapping[str, Any]
) -> Iterator[dict[str, Any]]:
    for row in store.rows(table, filters):
        yield {name: plain(row[name]) for name in ("run", "problem", "method", *table.values)}


def _branch_rows(
    store: Reader, table: Table, filters: Mapping[str, Any]
) -> Iterator[dict[str, Any]]:
    c = table.view.c
    group = (c.run, c.problem, c.method, c.branch)
    span = (sa.func.min(c.mu).label("mu_min"), sa.func.max(c.mu).label("mu_max"))
    statement = (
        sa.select(*group, sa.func.count().label("count"), *span)
        .where(c.status == "converged", c.branch != "", *conditions(table, filters))
        .group_by(*group)
        .order_by(c.branch)
    )
    return map(dict, store.fetch(statement))
