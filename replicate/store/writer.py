"""Writing a run, one atomic step at a time."""

from __future__ import annotations

import hashlib
import json
import threading
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from functools import cache, partial
from typing import Any

import numpy as np
import sqlalchemy as sa
from sqlalchemy.dialects.sqlite import insert

from replicate.arrays import Variables, Vector
from replicate.store import netcdf
from replicate.store.provenance import provenance
from replicate.store.reader import Reader
from replicate.store.records import Record, RootRecord, RunInfo, RunSpec, Step
from replicate.store.schema import PENDING, STORED, File, Label, Parameter, Point, Run, StepRow
from replicate.store.tables import TABLE_OF, TABLES, Table
from replicate.store.values import run_key, spec_values

POINT_BY_KEY = sa.select(Point.id).where(Point.key == sa.bindparam("key"))


class RunWriter:
    """An open run, as `Store.open_run` gives it while holding the run's lock."""

    def __init__(self, store: Reader, spec: RunSpec, geometry: Variables, seed: int | None) -> None:
        self._store = store
        self._key = run_key(spec)
        self._temporary_file = threading.Lock()
        mesh = self._write([geometry])[0] if geometry else None
        now = provenance(seed)
        new = spec_values(spec) | {
            "key": self._key,
            "finished": False,
            "summary": {},
            "provenance": now,
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
        }
        with store.database.writing() as connection:
            connection.execute(insert(Run).values(new).on_conflict_do_nothing())
            run = connection.execute(sa.select(Run.__table__).where(Run.key == self._key)).one()
            changes: dict[str, Any] = {"geometry_id": mesh and confirm_file(connection, mesh)}
            first = dict(run.provenance)
            resumed = first.pop("resumed", [])
            if not run.finished and now not in [first, *resumed]:
                changes["provenance"] = first | {"resumed": [*resumed, now]}
            connection.execute(sa.update(Run).where(Run.id == run.id).values(changes))
        self._id: int = run.id

    @property
    def info(self) -> RunInfo:
        """The run as it stands now."""
        return self._store.run(self._id)

    @property
    def finished(self) -> bool:
        """Whether nothing is left to compute."""
        return self.info.finished

    def recall(self, step: str) -> Step | None:
        """What was committed as `step`, arrays included; None if it has to be computed."""
        found = self._store.fetch(
            sa.select(StepRow.id, StepRow.note).where(
                StepRow.run_id == self._id, StepRow.name == step, ~StepRow.set_aside
            )
        )
        if not found:
            return None
        placed: dict[int, Record] = {}
        for table in TABLES.values():
            rows = self._store.rows(table, {"run": self._id, "step_id": found[0]["id"]})
            records = self._store.records(table, rows, table.arrays)
            placed.update(zip((row["position"] for row in rows), records, strict=True))
        return Step([placed[position] for position in sorted(placed)], found[0]["note"])

    def commit(
        self,
        step: str,
        records: Iterable[Record],
        note: Mapping[str, Any] | None = None,
        factorisations: int = 0,
        seconds: float = 0.0,
    ) -> None:
        """Store all of a step or none of it, in place of an earlier one of that name."""
        records = list(records)
        files, slots = self._write_arrays(records)
        values = {
            "note": note or {},
            "records": len(records),
            "factorisations": int(factorisations),
            "seconds": float(seconds),
            "set_aside": False,
        }
        with self._store.database.writing() as connection:
            step_id = self._clear_step(connection, step, values)
            point_id = cache(partial(_point_id, connection))
            label_id = cache(partial(_label_id, connection))
            file_id = cache(partial(confirm_file, connection))
            rows: dict[Table, list[dict[str, Any]]] = defaultdict(list)
            for position, record in enumerate(records):
                table = TABLE_OF[type(record)]
                row = table.to_row(record, point_id, label_id)
                row |= {"step_id": step_id, "position": position}
                for name in table.arrays:
                    sha256 = files.get((position, name))
                    row[f"{name}_id"] = sha256 and file_id(sha256)
                if isinstance(record, RootRecord):
                    row["slot"] = slots.get(position)
                rows[table].append(row)
            for table, batch in rows.items():
                connection.execute(sa.insert(table.model), batch)

    def finish(self, summary: Mapping[str, Any]) -> None:
        """Mark the run as complete. Only then does `Store.find` return it."""
        with self._store.database.writing() as connection:
            connection.execute(
                sa.update(Run).where(Run.id == self._id).values(finished=True, summary=summary)
            )

    def _clear_step(self, connection: sa.Connection, name: str, values: dict[str, Any]) -> int:
        """The id of a step without rows. A step keeps its id, and so its place in the run."""
        this = sa.select(StepRow.id).where(StepRow.run_id == self._id, StepRow.name == name)
        if (step_id := connection.scalar(this)) is None:
            connection.execute(sa.insert(StepRow).values(run_id=self._id, name=name, **values))
            return connection.execute(this).scalar_one()
        connection.execute(sa.update(StepRow).where(StepRow.id == step_id).values(values))
        for table in TABLES.values():
            connection.execute(sa.delete(table.model).where(table.model.step_id == step_id))
        return step_id

    def _write_arrays(
        self, records: Sequence[Record]
    ) -> tuple[dict[tuple[int, str], str], dict[int, int]]:
        """The checksums by position and field, and each root's row in the shared matrix."""
        arrays: dict[tuple[int, str], Variables] = {}
        vectors: dict[int, Vector] = {}
        for position, record in enumerate(records):
            for name in TABLE_OF[type(record)].arrays:
                if (value := getattr(record, name)) is None:
                    continue
                if name == "coefficients":
                    vectors[position] = value
                else:
                    arrays[position, name] = value
        shared = [coefficient_matrix(list(vectors.values()))] if vectors else []
        checksums = self._write([*arrays.values(), *shared])
        files = dict(zip(arrays, checksums, strict=False))
        files |= {(position, "coefficients"): checksums[-1] for position in vectors}
        return files, {position: slot for slot, position in enumerate(vectors)}

    def _write(self, arrays: Sequence[Variables]) -> list[str]:
        with self._temporary_file:
            return write_files(self._store, [netcdf.encode(a) for a in arrays], self._key)


def coefficient_matrix(vectors: Sequence[Vector]) -> Variables:
    """The coefficients of a step's roots, as one file holds them."""
    return {"coefficients": (("root", "mode"), np.stack(vectors))}


def write_files(store: Reader, contents: Sequence[bytes], writer: str) -> list[str]:
    """Write array files and return their checksums.

    Each is announced as pending first, so that a kill leaves no file that the rows do not know.
    """
    checksums = [hashlib.sha256(content).hexdigest() for content in contents]
    files = dict(zip(checksums, contents, strict=True))
    if files:
        with store.database.writing() as connection:
            connection.execute(
                insert(File).on_conflict_do_nothing(),
                [{"sha256": k, "size": len(v), "state": PENDING} for k, v in files.items()],
            )
    for sha256, content in files.items():
        store.folder.write(sha256, content, writer)
    return checksums


def confirm_file(connection: sa.Connection, sha256: str) -> int:
    """Record that a file is in place, and return its id."""
    connection.execute(
        sa.update(File).where(File.sha256 == sha256, File.state != STORED).values(state=STORED)
    )
    return connection.execute(sa.select(File.id).where(File.sha256 == sha256)).scalar_one()


def _label_id(connection: sa.Connection, text: str) -> int:
    connection.execute(insert(Label).values(text=text).on_conflict_do_nothing())
    return connection.execute(sa.select(Label.id).where(Label.text == text)).scalar_one()


def _point_id(connection: sa.Connection, key: str) -> int:
    if (point := connection.scalar(POINT_BY_KEY, {"key": key})) is None:
        connection.execute(sa.insert(Point).values(key=key))
        point = connection.execute(POINT_BY_KEY, {"key": key}).scalar_one()
        connection.execute(
            sa.insert(Parameter),
            [
                {"point_id": point, "name": name, "value": value, "position": position}
                for position, (name, value) in enumerate(json.loads(key).items())
            ],
        )
    return point
