"""Finding damage in a store, and setting it aside so that it is computed again."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import InstrumentedAttribute

from replicate.errors import DamagedStoreError, ReplicateError
from replicate.store.files.folder import (
    ARRAYS,
    ASIDE,
    DATABASE,
    Folder,
    array_name,
    move,
    writing_to,
)
from replicate.store.sql.database import chunks
from replicate.store.sql.schema import SET_ASIDE, STORED, File, RunRow, StepRow
from replicate.store.sql.tables import TABLES
from replicate.store.store import Store


@dataclass(frozen=True)
class Damage:
    """One fault of a store. `file` is relative to its folder."""

    file: str
    fault: str
    repairable: bool = True
    repaired: bool = False

    def __str__(self) -> str:
        return f"{self.file}: {self.fault}" + ("; set aside" if self.repaired else "")


def check(store: Store, repair: bool = False) -> list[Damage]:
    """Verify rows, files and checksums, and return what is wrong. Runs may write meanwhile.

    With `repair`, damaged and orphaned files move to `set-aside/`, the steps that used them
    count as absent, and their runs as unfinished. Nothing is deleted.
    """
    folder = store.folder
    database_faults = _database_faults(store)
    if database_faults:
        return [Damage(DATABASE, fault, repairable=False) for fault in database_faults]
    if not folder.holds(ARRAYS):
        return [Damage(ARRAYS, "a link that leads outside the store", repairable=False)]

    # A file's row comes before the file, so listing first never takes a new file for an orphan.
    present = set(_array_files(folder))
    files = store.fetch(sa.select(File.__table__).where(File.sha256.is_not(None)))
    orphans = sorted(present - {array_name(file["sha256"]) for file in files})
    faults = {
        file["sha256"]: folder.fault(file["sha256"], file["size"])
        for file in files
        if file["state"] == STORED
    }
    damaged = {sha256: fault for sha256, fault in faults.items() if fault}
    if damaged:  # Meanwhile `remove` may have deleted files, which is no damage.
        stored = store.fetch(sa.select(File.sha256).where(File.state == STORED))
        still_stored = {file["sha256"] for file in stored}
        damaged = {sha256: fault for sha256, fault in damaged.items() if sha256 in still_stored}
    orphans = [name for name in orphans if os.path.lexists(store.path / name)]
    steps = store.fetch(_incomplete_steps())

    found = [Damage(array_name(sha256), fault) for sha256, fault in damaged.items()]
    found += [Damage(name, "orphaned") for name in orphans]
    found += [Damage(DATABASE, f"step {s['name']!r} of run {s['run_id']} lost rows") for s in steps]
    if not (repair and found):
        return found
    stray = orphans + [name for name in map(array_name, damaged) if name in present]
    _set_aside(Store.create(store.path), list(damaged), [step["id"] for step in steps], stray)
    return [replace(damage, repaired=True) for damage in found]


def _database_faults(store: Store) -> list[str]:
    try:
        with store.database.reading() as connection:
            verdict = connection.exec_driver_sql("PRAGMA integrity_check(1)").scalar()
            if verdict != "ok":
                return [" ".join(str(verdict).split())]
            broken = connection.exec_driver_sql("PRAGMA foreign_key_check")
            pairs = sorted({(row[0], row[2]) for row in broken})
    except DamagedStoreError:
        return ["unreadable"]
    return [f"rows of {child} refer to {parent} that are gone" for child, parent in pairs]


def _array_files(folder: Folder) -> Iterator[str]:
    """What lies among the arrays, but for the hidden files that file managers leave."""
    for parent, _, names in os.walk(folder.path(ARRAYS)):
        within = Path(parent).relative_to(folder.root)
        yield from ((within / name).as_posix() for name in names if not name.startswith("."))


def _incomplete_steps() -> sa.Executable:
    counts = [
        sa.select(sa.func.count()).where(table.model.step_id == StepRow.id).scalar_subquery()
        for table in TABLES.values()
    ]
    return sa.select(StepRow.id, StepRow.run_id, StepRow.name).where(
        ~StepRow.set_aside, StepRow.records != sum(counts)
    )


def _set_aside(
    store: Store, checksums: Sequence[str], incomplete: Sequence[int], names: Sequence[str]
) -> None:
    """Files move before the rows change, so a repair that is cut short can be repeated."""
    # No run can be opened while this transaction lasts.
    with writing_to(store.path), store.database.writing() as connection:
        files = _where_in(connection, File.id, File.sha256, checksums)
        steps = set(incomplete)
        for table in TABLES.values():
            for name in table.arrays:
                column = getattr(table.model, f"{name}_id")
                steps |= _where_in(connection, table.model.step_id, column, files)
        runs = _where_in(connection, StepRow.run_id, StepRow.id, steps)
        runs |= _where_in(connection, RunRow.id, RunRow.geometry_id, files)
        for number, key in connection.execute(sa.select(RunRow.id, RunRow.key)).all():
            if number in runs and store.folder.is_locked(key):
                raise ReplicateError(
                    f"Another command is writing run {number}. Repair when it has ended."
                )
        for name in names:
            move(store.path / name, _free_name(store.folder.path(ASIDE) / Path(name).name))
        _update(connection, RunRow, runs, finished=False)
        _update(connection, StepRow, steps, set_aside=True)
        _update(connection, File, files, state=SET_ASIDE)


def _where_in(
    connection: sa.Connection,
    wanted: InstrumentedAttribute[int],
    column: InstrumentedAttribute[Any],
    values: Iterable[object],
) -> set[int]:
    """The `wanted` numbers of the rows whose `column` has one of any number of values."""
    found: set[int] = set()
    for batch in chunks(values):
        found.update(connection.scalars(sa.select(wanted).where(column.in_(batch))))
    return found


def _update(
    connection: sa.Connection,
    model: type[RunRow | StepRow | File],
    ids: Iterable[int],
    **values: object,
) -> None:
    for batch in chunks(ids):
        connection.execute(sa.update(model).where(model.id.in_(batch)).values(values))


def _free_name(path: Path) -> Path:
    candidates = (path.with_name(f"{path.name}.{k}") if k else path for k in count())
    return next(candidate for candidate in candidates if not os.path.lexists(candidate))
