"""Writing a run, one atomic step at a time."""

from __future__ import annotations

import hashlib
import json
import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cache
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.sqlite import insert
from sqlalchemy.orm import InstrumentedAttribute

from replicate.arrays import Variables
from replicate.store.files import netcdf
from replicate.store.files.checkpoint import Checkpoint
from replicate.store.files.folder import writing_to
from replicate.store.files.packing import pack
from replicate.store.lineage import ORIGIN
from replicate.store.provenance import provenance
from replicate.store.records import Record, RunInfo, RunSpec, Step
from replicate.store.sql.database import chunks
from replicate.store.sql.numbering import next_run_number
from replicate.store.sql.reader import Reader
from replicate.store.sql.schema import (
    PENDING,
    STORED,
    File,
    Label,
    Parameter,
    PointRow,
    RunRow,
    StepRow,
)
from replicate.store.sql.steps import committed, read_step
from replicate.store.sql.tables import LABEL_FIELDS, TABLE_OF, TABLES, Table
from replicate.store.values import run_key, spec_values

# SQLAlchemy takes longer to build a statement than SQLite to run it, so these are built once.
STEP_BY_NAME = sa.select(StepRow.id).where(
    StepRow.run_id == sa.bindparam("run_id"), StepRow.name == sa.bindparam("name")
)
ANNOUNCE = insert(File).on_conflict_do_nothing()
CONFIRM = (
    sa.update(File)
    .where(File.sha256.in_(sa.bindparam("batch", expanding=True)))
    .values(state=STORED)
)


class RunWriter:
    """An open run, as `Store.open_run` gives it while holding the run's lock."""

    def __init__(self, store: Reader, spec: RunSpec, geometry: Variables, seed: int | None) -> None:
        self._store = store
        self._key = run_key(spec)
        self.checkpoint = Checkpoint(store.folder, self._key)
        self._temporary_file = threading.Lock()
        self._commit_lock = store.folder.commit_lock(self._key)
        with self._committing():
            self._id = self._register(spec, geometry, seed)

    def _register(self, spec: RunSpec, geometry: Variables, seed: int | None) -> int:
        """Add the run's row unless it is there, and return its number."""
        mesh = self._write([netcdf.encode(geometry)] if geometry else [])
        now = provenance(seed)
        new = spec_values(spec) | {
            "key": self._key,
            "finished": False,
            "summary": {},
            "provenance": now,
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
        }
        with self._store.database.writing() as connection:
            new["id"] = next_run_number(connection)
            connection.execute(insert(RunRow).values(new).on_conflict_do_nothing())
            run = connection.execute(
                sa.select(RunRow.__table__).where(RunRow.key == self._key)
            ).one()
            changes: dict[str, Any] = {
                "geometry_id": next(iter(confirm_files(connection, mesh)), None)
            }
            first = dict(run.provenance)
            resumed = first.pop("resumed", [])
            versions = {name: value for name, value in first.items() if name not in ORIGIN}
            if not run.finished and now not in [versions, *resumed]:
                changes["provenance"] = first | {"resumed": [*resumed, now]}
            connection.execute(sa.update(RunRow).where(RunRow.id == run.id).values(changes))
        return int(run.id)

    @property
    def info(self) -> RunInfo:
        """The run as it stands now."""
        return self._store.run(self._id)

    @property
    def finished(self) -> bool:
        """Whether nothing is left to compute."""
        return self.info.finished

    def note(self, step: str) -> dict[str, Any]:
        """The note of a committed step, without reading its records. Empty if there is none."""
        found = self._find(step)
        return dict(found[0]["note"]) if found else {}

    def _find(self, step: str) -> Sequence[Mapping[str, Any]]:
        return self._store.fetch(committed(self._id).where(StepRow.name == step))

    def recall(self, step: str) -> Step | None:
        """What was committed as `step`, arrays included; None if it has to be computed."""
        found = self._find(step)
        return read_step(self._store, self._id, found[0]) if found else None

    def commit(
        self,
        step: str,
        records: Iterable[Record],
        note: Mapping[str, Any] | None = None,
        factorisations: int = 0,
        seconds: float = 0.0,
    ) -> None:
        """Store all of a step or none of it, in place of an earlier one of that name."""
        tables: dict[Table, dict[int, Record]] = defaultdict(dict)
        rows: list[dict[str, Any]] = []
        for position, record in enumerate(records):
            table = TABLE_OF[type(record)]
            tables[table][position] = record
            rows.append(table.to_row(record) | table.no_arrays | {"position": position})
        files = [f for t, some in tables.items() for name in t.arrays for f in pack(some, name)]
        values = {
            "note": note or {},
            "records": len(rows),
            "factorisations": int(factorisations),
            "seconds": float(seconds),
            "set_aside": False,
        }
        with self._committing():
            checksums = self._write([file.content for file in files])
            with self._store.database.writing() as connection:
                step_id = self._clear_step(connection, step, values)
                for file, file_id in zip(files, confirm_files(connection, checksums), strict=True):
                    for position, columns in file.columns(file_id):
                        rows[position] |= columns
                _fill_in_ids(connection, rows)
                for table, positions in tables.items():
                    batch = [rows[position] | {"step_id": step_id} for position in positions]
                    connection.execute(sa.insert(table.model), batch)

    def finish(self, summary: Mapping[str, Any], origin: Mapping[str, Any] | None = None) -> None:
        """Mark the run as complete. Only then does `Store.find` return it.

        `origin` joins its provenance; see `lineage.ORIGIN`.
        """
        self.checkpoint.discard()
        made_by = {**self.info.provenance, **(origin or {})}
        with self._store.database.writing() as connection:
            connection.execute(
                sa.update(RunRow)
                .where(RunRow.id == self._id)
                .values(finished=True, summary=summary, provenance=made_by)
            )

    def _clear_step(self, connection: sa.Connection, name: str, values: dict[str, Any]) -> int:
        """The id of a step without rows. A step keeps its id, and so its place in the run."""
        this = {"run_id": self._id, "name": name}
        step_id = connection.scalar(STEP_BY_NAME, this)
        if step_id is None:
            return connection.execute(sa.insert(StepRow), this | values).lastrowid
        connection.execute(sa.update(StepRow).where(StepRow.id == step_id).values(values))
        for table in TABLES.values():
            connection.execute(sa.delete(table.model).where(table.model.step_id == step_id))
        return step_id

    def _write(self, contents: Sequence[bytes]) -> list[str]:
        return write_files(self._store, contents, self._key)

    @contextmanager
    def _committing(self) -> Iterator[None]:
        """Threads take turns with the run's temporary file, and `remove` waits for them."""
        with self._temporary_file, writing_to(self._store.path), self._commit_lock:
            yield


def write_files(store: Reader, contents: Sequence[bytes], writer: str) -> list[str]:
    """Write array files and return their checksums.

    Each is announced as pending first, so that a kill leaves no file that the rows do not know.
    """
    checksums = [hashlib.sha256(content).hexdigest() for content in contents]
    files = dict(zip(checksums, contents, strict=True))
    if files:
        with store.database.writing() as connection:
            connection.execute(
                ANNOUNCE,
                [{"sha256": k, "size": len(v), "state": PENDING} for k, v in files.items()],
            )
        store.folder.write(files, writer)
    return checksums


def confirm_files(connection: sa.Connection, checksums: Sequence[str]) -> list[int]:
    """Record that files are in place, and return their ids."""
    for batch in chunks(checksums):
        connection.execute(CONFIRM, {"batch": batch})
    ids = _ids(connection, File.sha256, checksums)
    return [ids[sha256] for sha256 in checksums]


def _fill_in_ids(connection: sa.Connection, rows: Sequence[dict[str, Any]]) -> None:
    """Replace the rows' points and labels by their ids, adding those that are new."""
    labelled = [(row, f"{name}_id") for row in rows for name in LABEL_FIELDS if f"{name}_id" in row]
    labels, _ = _ensure(connection, Label.text, (row[column] for row, column in labelled))
    for row, column in labelled:
        row[column] = labels[row[column]]
    points, new = _ensure(connection, PointRow.key, filter(None, (row["point_id"] for row in rows)))
    for row in rows:
        row["point_id"] = points.get(row["point_id"])
    coordinates = [
        {"point_id": points[key], "name": name, "value": value, "position": position}
        for key in new
        for position, (name, value) in enumerate(json.loads(key).items())
    ]
    if coordinates:
        connection.execute(sa.insert(Parameter), coordinates)


def _ensure(
    connection: sa.Connection, column: InstrumentedAttribute[str], texts: Iterable[str]
) -> tuple[dict[str, int], list[str]]:
    """The id of each text in a unique column, and the texts that had to be added."""
    distinct = dict.fromkeys(texts)
    ids = _ids(connection, column, distinct)
    new = [text for text in distinct if text not in ids]
    if new:
        connection.execute(sa.insert(column.table), [{column.key: text} for text in new])
    return ids | _ids(connection, column, new), new


def _ids(
    connection: sa.Connection, column: InstrumentedAttribute[Any], texts: Iterable[str]
) -> dict[str, int]:
    found = (connection.execute(_select_ids(column), {"batch": batch}) for batch in chunks(texts))
    return {text: id for rows in found for text, id in rows}


@cache
def _select_ids(column: InstrumentedAttribute[Any]) -> sa.Executable:
    wanted = column.in_(sa.bindparam("batch", expanding=True))
    return sa.select(column, column.table.c.id).where(wanted)
