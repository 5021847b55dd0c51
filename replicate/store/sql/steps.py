"""Reading back the steps that a run has committed."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa

from replicate.store.records import Record, RunInfo, Step
from replicate.store.sql.reader import Reader, SqlRow
from replicate.store.sql.schema import StepRow
from replicate.store.sql.tables import TABLES


def committed(run: int) -> sa.Select[Any, Any, Any, Any]:
    """The rows of a run's steps, without those that a repair has set aside."""
    columns = sa.select(StepRow.id, StepRow.name, StepRow.note, StepRow.records)
    return columns.where(StepRow.run_id == run, ~StepRow.set_aside)


def read_step(store: Reader, run: int, step: SqlRow) -> Step:
    """The records of one of the rows of `committed`, in their order and with their arrays."""
    placed: dict[int, Record] = {}
    for table in TABLES.values():
        if len(placed) == step["records"]:
            break
        rows = store.rows(table, {"run": run, "step_id": step["id"]}, table.arrays)
        records = store.records(table, rows, table.arrays)
        placed.update(zip((row["position"] for row in rows), records, strict=True))
    return Step([placed[position] for position in sorted(placed)], step["note"])


def stored_steps(store: Reader, run: RunInfo) -> Iterator[tuple[str, Step]]:
    """Each step of a finished run with its name, in the order in which they were committed."""
    for row in store.fetch(committed(run.id).order_by(StepRow.id)):
        yield row["name"], read_step(store, run.id, row)
    store.require_run(run)  # Had it lost steps meanwhile, those above would not be all.
