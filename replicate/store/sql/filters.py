"""What picks records, and how it becomes SQL."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, TypedDict

import sqlalchemy as sa

from replicate.errors import InputError
from replicate.rounding import round_mu
from replicate.store.records import RunInfo
from replicate.store.sql.schema import Parameter, PointRow, RunRow
from replicate.store.sql.tables import Table
from replicate.store.values import plain

Span = float | tuple[float, float]
"""One value, or a range with its ends."""


class Filters(TypedDict, total=False):
    """What picks records. None matches everything. `at` picks parameters by name."""

    run: RunInfo | int | None
    problem: str | None
    method: str | None
    finished: bool | None
    branch: str | None
    mu: Span | None
    at: Mapping[str, Span] | None
    iteration: int | None
    n: int | None
    kind: str | None
    status: str | None


def run_id(run: RunInfo | int) -> int:
    """The number of a run."""
    return run.id if isinstance(run, RunInfo) else int(run)


def is_run(number: sa.SQLColumnExpression[int], run: RunInfo | int) -> sa.ColumnElement[bool]:
    """The condition that a column holds a run's number.

    A caller may keep a `RunInfo` while the store is emptied and filled again, so that its number
    belongs to another run. It is therefore found by its key. If it was finished, then a half-done
    repetition does not stand in for it.
    """
    if not isinstance(run, RunInfo):
        return number == run_id(run)
    runs = RunRow.__table__.alias()
    same = sa.select(runs.c.id).where(runs.c.key == run.key)
    if run.finished:
        same = same.where(runs.c.finished)
    return number == same.scalar_subquery()


def scalar(name: str, value: Any) -> str | float:
    """A filter's value as SQLite takes it."""
    simple = plain(value, finite=False)
    if not isinstance(simple, str | int | float):
        raise InputError(f"`{name}` must be a name or a number, not {value!r}.")
    return simple


def conditions(table: Table, filters: Mapping[str, Any]) -> Iterator[sa.ColumnElement[bool]]:
    """The filters as conditions on a table's view."""
    for name, value in filters.items():
        if value is None:
            continue
        if name == "at":
            if not isinstance(value, Mapping):
                raise InputError(f'`at` takes values by name, as in {{"width": 2}}, not {value!r}.')
            yield from (_named(table, key, _ends(key, span)) for key, span in value.items())
        elif name not in table.view.c:
            raise InputError(f"The {table.name} have no {name}. Leave that filter out.")
        elif name == "mu":
            yield _first(table, _ends(name, value))
        elif name == "run":
            yield is_run(table.view.c.run, value)
        else:
            yield table.view.c[name] == scalar(name, value)


def _ends(name: str, span: Any) -> tuple[float, float]:
    span = plain(span, finite=False)
    ends = span if isinstance(span, list) else [span]
    if not ends or not all(isinstance(end, Real) and not math.isnan(end) for end in ends):
        raise InputError(f"`{name}` must be a number or a range (low, high), not {span!r}.")
    return min(ends), max(ends)


def _first(table: Table, ends: tuple[float, float]) -> sa.ColumnElement[bool]:
    """A condition on the first parameter. A proof's ends are exact, so nothing is rounded."""
    c = table.view.c
    if table.name == "proofs":
        return (c.low <= ends[1]) & (c.high >= ends[0])
    return c.mu.between(round_mu(ends[0]), round_mu(ends[1]))


def _named(table: Table, name: str, ends: tuple[float, float]) -> sa.ColumnElement[bool]:
    """A condition on any parameter. That of a problem with only one is called mu."""
    key = sa.type_coerce(table.view.c.parameters, sa.Text)
    within = sa.case(
        (Parameter.position == 0, _first(table, ends)),
        else_=Parameter.value.between(round_mu(ends[0]), round_mu(ends[1])),
    )
    found = sa.exists().where(
        PointRow.key == key, Parameter.point_id == PointRow.id, Parameter.name == name, within
    )
    return found | ((key == "{}") & _first(table, ends)) if name == "mu" else found
