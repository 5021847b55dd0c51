"""Deleting runs and freeing their space, so that a kill at any moment leaves a sound store.

One transaction deletes the runs, and marks the files that only they used as pending: such a file
may be there or not. A second deletes those files and then their rows. The next removal finishes
what a kill has left of that.

A transaction needs room for its journal. On a full disk the order is therefore reversed: the files
go first, and a kill may leave runs that lack them until the removal is repeated.
"""

from __future__ import annotations

import re
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress

import sqlalchemy as sa

from replicate.errors import ReplicateError
from replicate.store.files.checkpoint import Checkpoint
from replicate.store.files.folder import ARRAYS, NoRoomError, sync_folder, writing_to
from replicate.store.lineage import with_dependents
from replicate.store.records import RunInfo
from replicate.store.sql.database import begin_writing, chunks
from replicate.store.sql.numbering import retire_run_numbers
from replicate.store.sql.patience import BUSY_SECONDS
from replicate.store.sql.schema import PENDING, STORED, File, RunRow, StepRow
from replicate.store.sql.tables import TABLES
from replicate.store.sql.usage import Usage, delete_unused, is_unused
from replicate.store.store import Store

PAUSE = 0.05
"""Seconds between two looks at whether other commands have finished their commits."""
FEW_ROWS = 50
"""So many records lie on a few pages of the database, which is all that their journal takes."""


def runs_to_remove(store: Store, numbers: Sequence[int], problems: Sequence[str]) -> list[RunInfo]:
    """The runs with these numbers or of these problems, and all that were built on them."""
    runs = store.runs()
    chosen = {run.id for run in runs if run.id in numbers or run.problem in problems}
    return with_dependents(runs, chosen)


def remove_and_free(store: Store, runs: Sequence[RunInfo]) -> int:
    """Delete the runs and free their space, on a full disk too. Returns the bytes gained."""
    freed = 0
    try:
        remove_runs(Store.create(store.path), runs)
    except NoRoomError:
        freed = _delete_files_first(store, runs)
        try:
            _remove_in_little_room(Store.create(store.path), runs)
        except NoRoomError as error:
            raise NoRoomError(
                f"Deleted the runs' array files, {freed:,} bytes, but the disk is still too full "
                f"to strike the runs from {store.database.file}. Free a little more, and repeat "
                "the command."
            ) from error
    return freed + free_space(Store.create(store.path))


def remove_runs(store: Store, runs: Sequence[RunInfo]) -> None:
    """Delete exactly these runs, or else none, from a store that is open for writing.

    Raises a `ReplicateError` while another command computes anything of their problems, since it
    may be reading them, and if another run has been built on them since they were listed.
    """
    with writing_to(store.path), store.database.writing() as connection:
        numbers = _removable(store, runs)
        retire_run_numbers(connection)
        for batch in chunks(numbers):
            connection.execute(sa.delete(RunRow).where(RunRow.id.in_(batch)))
        released = is_unused(File) & (File.state == STORED)
        connection.execute(sa.update(File).where(released).values(state=PENDING))
        for run in runs:
            Checkpoint(store.folder, run.key).discard()


def _removable(store: Store, runs: Sequence[RunInfo]) -> list[int]:
    """The runs' numbers now. Call it within a writing transaction, when no run can be opened."""
    keys = {run.key for run in runs}
    problems = {run.problem for run in runs}
    present = store.runs()
    for run in present:
        if run.problem in problems and store.folder.is_locked(run.key):
            raise ReplicateError(
                f"Another command is computing run {run.id} of {run.problem}. "
                "Nothing was removed. Try again when it has ended."
            )
    numbers = [run.id for run in present if run.key in keys]
    if any(run.key not in keys for run in with_dependents(present, numbers)):
        raise ReplicateError(
            "Another command has built on these runs meanwhile. Nothing was removed. "
            "Repeat the command to see what would go now."
        )
    return numbers


def free_space(store: Store) -> int:
    """Delete the files that no run uses and shrink the database. Returns the bytes gained."""
    before = store.database.file.stat().st_size
    deadline = time.monotonic() + BUSY_SECONDS
    freed = _delete_unused_files(store)
    while freed is None:
        if time.monotonic() > deadline:
            raise ReplicateError(
                "The runs are removed, but other commands keep writing files. "
                "Repeat this command later to free the space."
            )
        time.sleep(PAUSE)
        freed = _delete_unused_files(store)
    # Shrinking takes room for a copy. Without that, later runs fill the database's free pages.
    with suppress(NoRoomError), store.database.connect() as connection:
        if connection.exec_driver_sql("PRAGMA freelist_count").scalar():
            connection.exec_driver_sql("VACUUM")
    return freed + max(before - store.database.file.stat().st_size, 0)


def _delete_unused_files(store: Store) -> int | None:
    """The bytes gained. None if a commit is under way, which may be about to use such a file."""
    with writing_to(store.path), store.database.connect() as connection:
        # Only unused rows go. SQLite would confirm that by a scan of all records for each.
        connection.exec_driver_sql("PRAGMA foreign_keys = OFF")
        begin_writing(connection)
        if store.folder.is_being_written():
            return None
        unused = connection.scalars(sa.select(File.sha256).where(is_unused(File))).all()
        freed = _unlink(store, unused)
        # Such rows do no harm, so on a full disk they wait for the next removal.
        with suppress(NoRoomError), store.database.explaining():
            delete_unused(connection)
            connection.commit()
    return freed


def _unlink(store: Store, checksums: Iterable[str | None]) -> int:
    """Delete array files, and return the bytes gained."""
    freed = 0
    for checksum in checksums:
        if re.fullmatch("[0-9a-f]{64}", str(checksum)):  # A row may not name any other file.
            path = store.folder.path(ARRAYS) / f"{checksum}.nc"
            freed += path.lstat().st_size if path.exists() else 0
            path.unlink(missing_ok=True)
    sync_folder(store.folder.path(ARRAYS))
    return freed


def _delete_files_first(store: Store, runs: Sequence[RunInfo]) -> int:
    """Delete the files that no other run uses, without writing. Returns the bytes gained."""
    with writing_to(store.path), store.database.writing() as connection:
        numbers = _removable(store, runs)
        if store.folder.is_being_written():
            raise ReplicateError(
                "The disk is full, and another command is writing to this store. "
                "Nothing was removed. Try again when it has ended."
            )
        for run in runs:
            Checkpoint(store.folder, run.key).discard()
        kept = Usage(store).files_beside(numbers)
        files = connection.execute(sa.select(File.id, File.sha256)).all()
        return _unlink(store, (checksum for file, checksum in files if file not in kept))


def _remove_in_little_room(store: Store, runs: Sequence[RunInfo]) -> None:
    """A journal holds every page that changes. If that is too much, the rows go a few at a time."""
    try:
        remove_runs(store, runs)
    except NoRoomError:
        for run in sorted(runs, key=lambda run: run.id, reverse=True):
            while _delete_few_rows(store, run):
                pass
        remove_runs(store, runs)


def _delete_few_rows(store: Store, run: RunInfo) -> bool:
    """Whether any were left. What remains of the run is unfinished, and counts as absent."""
    with writing_to(store.path), store.database.writing() as connection:
        if store.folder.is_locked(run.key):
            return False  # Another command has resumed it, which `remove_runs` will report.
        of_run = sa.select(StepRow.id).join(RunRow).where(RunRow.key == run.key)
        step = connection.scalar(of_run.order_by(StepRow.id.desc()))
        if step is None:
            return False
        connection.execute(sa.update(RunRow).filter_by(key=run.key).values(finished=False))
        connection.execute(sa.update(StepRow).filter_by(id=step).values(set_aside=True))
        for model in (table.model for table in TABLES.values()):
            few = sa.select(model.position).filter_by(step_id=step).limit(FEW_ROWS)
            going = sa.delete(model).filter_by(step_id=step).where(model.position.in_(few))
            if connection.execute(going).rowcount:
                return True
        connection.execute(sa.delete(StepRow).filter_by(id=step))
        return True
