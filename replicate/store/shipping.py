"""Slimming a store into a record that is small enough to ship."""

from __future__ import annotations

import shutil
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import sqlalchemy as sa

from replicate.errors import InputError
from replicate.store.files import netcdf
from replicate.store.files.folder import DATABASE, WRITING, Folder, writing_to
from replicate.store.files.packing import pack
from replicate.store.records import Record, RunInfo
from replicate.store.sql.reader import SqlRow
from replicate.store.sql.schema import (
    LEFT_OUT,
    File,
    Flag,
    RunRow,
    StepRow,
)
from replicate.store.sql.tables import TABLES, Table
from replicate.store.sql.usage import delete_unused
from replicate.store.sql.writer import confirm_files, write_files
from replicate.store.store import Store

Keep = Callable[[RunInfo, Record, str], bool]
Shrink = Callable[[RunInfo, Record], Record]


def slim(
    source: Store,
    target: Path,
    runs: Sequence[RunInfo],
    keep: Keep,
    shrink: Shrink = lambda run, record: record,
) -> None:
    """Write a shipped record: all rows and geometries of `runs`, and the arrays to `keep`.

    `keep(run, record, name)` sees records without their arrays, and `shrink` may rewrite those
    that are kept. An earlier shipped record at `target` is replaced once the new one is complete;
    anything else there is refused.
    """
    target = Path(target).resolve()
    if not (Folder(target).is_vacant() or (Store.exists(target) and Store(target).shipped)):
        raise InputError(f"{target} is in use and is no shipped record. Choose an empty folder.")
    runs = [source.run(run) for run in runs]
    unfinished = [run.id for run in runs if not run.finished]
    if unfinished:
        raise InputError(f"Run {unfinished[0]} is unfinished. Finish it before it is shipped.")
    with writing_to(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=target.parent, prefix=".slim-") as scratch:
            draft = Path(scratch, "new")
            draft.mkdir()
            with source.database.connect() as connection:
                connection.exec_driver_sql("VACUUM INTO ?", (str(draft / DATABASE),))
            copy = Store(draft)
            copy.database.prepare_to_write()
            _thin(source, copy, {run.id: run for run in runs}, keep, shrink)
            shutil.rmtree(draft / WRITING, ignore_errors=True)
            if target.exists():
                target.rename(Path(scratch, "old"))
            draft.rename(target)


def _thin(source: Store, copy: Store, runs: dict[int, RunInfo], keep: Keep, shrink: Shrink) -> None:
    """Cut a copy of the source's database down, and give it the files that it still needs."""
    with copy.database.writing() as connection:
        connection.execute(sa.delete(RunRow).where(RunRow.id.not_in(list(runs))))
        connection.execute(sa.update(StepRow).values(note={}))  # Only resuming needs them.
        connection.execute(sa.insert(Flag).prefix_with("OR IGNORE").values(name="shipped"))
        left_out = connection.execute(
            sa.insert(File).values(size=0, state=LEFT_OUT).returning(File.id)
        ).scalar_one()

    for run in runs.values():
        geometry = source.geometry(run)
        if geometry:
            file = _add_file(copy, netcdf.encode(geometry))
            with copy.database.writing() as connection:
                connection.execute(sa.update(RunRow).filter_by(id=run.id).values(geometry_id=file))
        for table in TABLES.values():
            for name in table.arrays:
                changes = list(_thin_arrays(source, copy, run, table, name, keep, shrink, left_out))
                with copy.database.writing() as connection:
                    for row, values in changes:
                        this = {key: row[key] for key in ("step_id", "position")}
                        connection.execute(sa.update(table.model).filter_by(**this).values(values))

    with copy.database.writing() as connection:
        delete_unused(connection)
    with copy.database.connect() as connection:
        connection.exec_driver_sql("VACUUM")


def _thin_arrays(
    source: Store,
    copy: Store,
    run: RunInfo,
    table: Table,
    name: str,
    keep: Keep,
    shrink: Shrink,
    left_out: int,
) -> Iterator[tuple[SqlRow, dict[str, Any]]]:
    """Write the kept arrays of one field, and yield the changes to the rows that had one."""
    steps: dict[int, list[SqlRow]] = defaultdict(list)
    for row in copy.rows(table, {"run": run}, [name]):
        if row[f"{name}_id"] is None:
            continue
        if keep(run, table.to_record(row), name):
            steps[row["step_id"]].append(row)
        else:
            yield row, {f"{name}_id": left_out}
    for rows in steps.values():
        placed = {row["position"]: row for row in rows}
        kept = (shrink(run, record) for record in source.records(table, rows, [name]))
        records = dict(zip(placed, kept, strict=True))
        for file in pack(records, name):
            for position, columns in file.columns(_add_file(copy, file.content)):
                yield placed[position], columns


def _add_file(store: Store, content: bytes) -> int:
    checksums = write_files(store, [content], "slim")
    with store.database.writing() as connection:
        return confirm_files(connection, checksums)[0]
