"""Waiting for another program's lock on the database, audibly and so that Ctrl-C ends the wait.

SQLite can wait by itself, but Python handles no signal meanwhile. So SQLite waits only a moment,
and the statement is then tried again from here. That is safe for every statement of the store,
since none of its transactions begins as a reader and goes on to write.
"""

from __future__ import annotations

import logging
import sqlite3
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

T = TypeVar("T")

BUSY_SECONDS = 120.0
"""A lock that lasts longer has been forgotten, or the file system's locks do not work."""
MOMENT_SECONDS = 0.25
"""A writer keeps new readers out while SQLite waits, and then lets them in for as long."""
QUIET_SECONDS = 2.0
"""A shorter wait is the ordinary give and take between commands, and not worth a word."""

# Without any setting up, Python prints a logger's warnings to standard error.
_log = logging.getLogger("replicate")


class PatientConnection(sqlite3.Connection):
    """A connection whose cursors, and whose commits, wait for locks."""

    file: Path

    def cursor(self, factory: Any = None) -> Any:
        return super().cursor(factory or partial(_PatientCursor, file=self.file))

    def commit(self) -> None:
        _patiently(super().commit, self.file)


class _PatientCursor(sqlite3.Cursor):
    def __init__(self, connection: sqlite3.Connection, file: Path) -> None:
        super().__init__(connection)
        self._file = file

    def execute(self, sql: str, parameters: Any = (), /) -> Self:
        return _patiently(partial(super().execute, sql, parameters), self._file)


def _patiently(attempt: Callable[[], T], file: Path) -> T:
    started = time.monotonic()
    has_spoken = False
    while True:
        try:
            return attempt()
        except sqlite3.OperationalError as error:
            waited = time.monotonic() - started
            is_busy = getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY
            if not is_busy or waited > BUSY_SECONDS:
                raise
        if waited > QUIET_SECONDS and not has_spoken:
            has_spoken = True
            _log.warning(
                "Waiting up to %.0f s for another program that has locked %s. "
                "If you have a cursor or a transaction open on it, close that.",
                BUSY_SECONDS,
                file,
            )
        time.sleep(MOMENT_SECONDS)
