"""What takes the space in a store, and what nothing uses any more."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa

from replicate.store.lineage import is_model, may_prove, merit
from replicate.store.records import RunInfo
from replicate.store.sql.reader import Reader
from replicate.store.sql.schema import STORED, Base, File, Parameter, PointRow, RunRow, StepRow
from replicate.store.sql.tables import TABLES

SHORT_HASH = 12
"""So many digits tell the definitions of one problem apart."""


class Usage:
    """The files and rows of each run, as they are now."""

    def __init__(self, store: Reader) -> None:
        self._files: dict[int, set[int]] = defaultdict(set)
        pairs = [sa.select(RunRow.id.label("run"), RunRow.geometry_id.label("file"))]
        for table in TABLES.values():
            pairs += [sa.select(table.view.c.run, table.view.c[f"{a}_id"]) for a in table.arrays]
        for row in store.fetch(sa.union(*pairs)):
            self._files[row["run"]].add(row["file"])
        stored = sa.select(File.id, File.size).where(File.state == STORED)
        self._sizes = {row["id"]: row["size"] for row in store.fetch(stored)}
        counts = sa.select(StepRow.run_id, sa.func.sum(StepRow.records).label("rows"))
        counts = counts.group_by(StepRow.run_id)
        self._rows = dict.fromkeys(self._files, 1)  # Each run has a row of its own.
        self._rows |= {row["run_id"]: 1 + row["rows"] for row in store.fetch(counts)}
        self._row_size = store.database.file.stat().st_size / (sum(self._rows.values()) or 1)

    def held_by(self, runs: Collection[int]) -> int:
        """The bytes of the runs' array files, and their share of the database."""
        return self._bytes(self._files_of(runs), runs)

    def freed_by(self, runs: Collection[int]) -> int:
        """The same, without the files that other runs use too."""
        return self._bytes(self._files_of(runs) - self.files_beside(runs), runs)

    def files_beside(self, runs: Collection[int]) -> set[int]:
        """The numbers of the files that any other run uses."""
        return self._files_of(self._files.keys() - set(runs))

    def _files_of(self, runs: Collection[int]) -> set[int]:
        return {file for run in runs for file in self._files.get(run, ())}

    def _bytes(self, files: set[int], runs: Collection[int]) -> int:
        rows = sum(self._rows.get(run, 0) for run in runs)
        return round(sum(self._sizes.get(file, 0) for file in files) + rows * self._row_size)


def problem_rows(store: Reader, numbers: Collection[int]) -> Iterator[dict[str, Any]]:
    """A row for each definition of a problem that has one of these runs."""
    definitions: dict[tuple[str, str], list[RunInfo]] = defaultdict(list)
    for run in store.runs():
        definitions[run.problem, run.definition].append(run)
    usage = Usage(store)
    for (problem, definition), runs in sorted(definitions.items(), key=lambda item: item[0][0]):
        own = [run.id for run in runs]
        if set(own).isdisjoint(numbers):
            continue
        row: dict[str, Any] = {"problem": problem, "definition": definition[:SHORT_HASH]}
        row |= {"runs": len(runs), **_best_model(runs), "bytes": usage.held_by(own)}
        yield row | {"written": max(map(_ended, runs)).isoformat(timespec="seconds")}


def _best_model(runs: list[RunInfo]) -> Mapping[str, Any]:
    model = max(filter(is_model, runs), key=merit, default=None)
    if model is None:
        return {"model": None, "n": None, "proof": False}
    proof = any(run.finished and may_prove(run, model) for run in runs)
    return {"model": model.method, "n": model.summary.get("n"), "proof": proof}


def _ended(run: RunInfo) -> datetime:
    """Steps carry no date, so a pause before a run was resumed is not counted."""
    return datetime.fromisoformat(run.started) + timedelta(seconds=run.seconds)


def is_unused(model: type[File | PointRow]) -> sa.ColumnElement[bool]:
    """The condition that no run and no record refers to a file, or to a point."""
    users: list[type[Base]] = [RunRow, *(table.model for table in TABLES.values())]
    columns = [
        key.parent
        for user in users
        for key in user.__table__.foreign_keys
        if key.column.table is model.__table__
    ]
    used = sa.union(*(sa.select(column).where(column.is_not(None)) for column in columns))
    return model.id.not_in(used)


def delete_unused(connection: sa.Connection) -> None:
    """Delete the rows of the files and points that nothing refers to."""
    connection.execute(sa.delete(File).where(is_unused(File)))
    points = sa.select(PointRow.id).where(is_unused(PointRow))
    connection.execute(sa.delete(Parameter).where(Parameter.point_id.in_(points)))
    connection.execute(sa.delete(PointRow).where(is_unused(PointRow)))
