"""Deleting runs and freeing their space, so that a kill at any moment leaves a sound store.

One transaction deletes the runs, and marks the files that only they used as pending: such a file
may be there or not. A second deletes those files and then their rows. The next removal finishes
what a kill has left of that.
"""

from __future__ import annotations

import re
import time
from collections.abc import Sequence

import sqlalchemy as sa

from replicate.errors import ReplicateError
from replicate.store.files.checkpoint import Checkpoint
from replicate.store.files.folder import ARRAYS, sync_folder, writing_to
from replicate.store.lineage import with_dependents
from replicate.store.records import RunInfo
from replicate.store.sql.database import BUSY_SECONDS, chunks
from replicate.store.sql.numbering import retire_run_numbers
from replicate.store.sql.schema import PENDING, STORED, File, RunRow
from replicate.store.sql.usage import delete_unused, is_unused
from replicate.store.store import Store

PAUSE = 0.05
"""Seconds between two looks at whether other commands have finished their commits."""


def runs_to_remove(store: Store, numbers: Sequence[int], problems: Sequence[str]) -> list[RunInfo]:
    """The runs with these numbers or of these problems, and all that were built on them."""
    runs = store.runs()
    chosen = {run.id for run in runs if run.id in numbers or run.problem in problems}
    return with_dependents(runs, chosen)


def remove_runs(store: Store, runs: Sequence[RunInfo]) -> None:
    """Delete exactly these runs, or else none, from a store that is open for writing.

    Raises a `ReplicateError` while another command computes anything of their problems, since it
    may be reading them, and if another run has been built on them since they were listed.
    """
    keys = {run.key for run in runs}
    problems = {run.problem for run in runs}
    with writing_to(store.path), store.database.writing() as connection:
        present = store.runs()  # No run can be added while this transaction lasts.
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
        retire_run_numbers(connection)
        for batch in chunks(numbers):
            connection.execute(sa.delete(RunRow).where(RunRow.id.in_(batch)))
        released = is_unused(File) & (File.state == STORED)
        connection.execute(sa.update(File).where(released).values(state=PENDING))
        for key in keys:
            Checkpoint(store.folder, key).discard()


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
    with store.database.connect() as connection:
        if connection.exec_driver_sql("PRAGMA freelist_count").scalar():
            connection.exec_driver_sql("VACUUM")
    return freed + max(before - store.database.file.stat().st_size, 0)


def _delete_unused_files(store: Store) -> int | None:
    """The bytes gained. None if a commit is under way, which may be about to use such a file."""
    with writing_to(store.path), store.database.connect() as connection:
        # Only unused rows go. SQLite would confirm that by a scan of all records for each.
        connection.exec_driver_sql("PRAGMA foreign_keys = OFF")
        connection.exec_driver_sql("BEGIN IMMEDIATE")
        if store.folder.is_being_written():
            return None
        freed = 0
        for checksum in connection.scalars(sa.select(File.sha256).where(is_unused(File))).all():
            if re.fullmatch("[0-9a-f]{64}", str(checksum)):  # A row may not name any other file.
                path = store.folder.path(ARRAYS) / f"{checksum}.nc"
                freed += path.lstat().st_size if path.exists() else 0
                path.unlink(missing_ok=True)
        sync_folder(store.folder.path(ARRAYS))
        delete_unused(connection)
        connection.commit()
    return freed
