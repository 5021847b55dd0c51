"""The SQLite file: making it, recognising it, and transactions on it."""

from __future__ import annotations

import json
import os
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

import sqlalchemy as sa

from replicate.errors import DamagedStoreError, InputError, ReplicateError
from replicate.store.files.folder import (
    DATABASE,
    Folder,
    NoRoomError,
    disk_full,
    move,
    unwritable,
    writing_to,
)
from replicate.store.files.locks import no_locks
from replicate.store.formats import FORMAT, STAND_INS, add_stand_ins, format_of, upgrade
from replicate.store.sql.patience import MOMENT_SECONDS, PatientConnection
from replicate.store.values import by_number, to_json

APPLICATION_ID = 0x44475244
IS_SHIPPED = "SELECT count(*) FROM flags WHERE name = 'shipped'"
LOST_SCHEMA = ("no such table", "no such column")
LOCKING_FAILED = (
    sqlite3.SQLITE_IOERR_LOCK,
    sqlite3.SQLITE_IOERR_RDLOCK,
    sqlite3.SQLITE_IOERR_UNLOCK,
    sqlite3.SQLITE_IOERR_CHECKRESERVEDLOCK,
)
WRITING_FAILED = (sqlite3.SQLITE_IOERR_WRITE, sqlite3.SQLITE_IOERR_FSYNC)
"""How SQLite reports an exhausted quota, and a full disk of a server."""
BATCH = 990
"""Every SQLite allows 999 values in a statement, of which a few are left for other uses."""


def _collation(key: Callable[[str], Any]) -> Callable[[str, str], int]:
    key = lru_cache(maxsize=2**12)(key)
    return lambda a, b: 0 if a == b else 1 if key(a) > key(b) else -1


COLLATIONS = {
    "by_number": _collation(by_number),
    "by_value": _collation(lambda point: list(json.loads(point).items())),
}


_opener: ContextVar[Callable[[], sqlite3.Connection]] = ContextVar("opener")
_engine = sa.create_engine(
    "sqlite://", creator=lambda: _opener.get()(), poolclass=sa.NullPool, json_serializer=to_json
)
"""One for all files, since each engine compiles every statement anew. It keeps no connection."""


def uri(file: PurePath) -> str:
    """An absolute path as a URI. SQLite allows no host, so a UNC server is part of the path."""
    path = quote(os.fsencode(file.as_posix()), safe="/:")
    return f"file://{path}" if path.startswith("/") else f"file:///{path}"


class Database:
    """One connection for each transaction, so that any thread may use it and none lingers."""

    def __init__(self, file: Path, locking: bool = True) -> None:
        self.file = file
        self.format = FORMAT
        # Readers too ask for mode=rw, because only that can roll back the journal of a killed
        # writer. SQLite falls back on reading where the file is write-protected.
        self._uri = f"{uri(file.absolute())}?{'mode=rw' if locking else 'mode=ro&immutable=1'}"

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(
            self._uri,
            uri=True,
            timeout=MOMENT_SECONDS,
            isolation_level=None,
            factory=PatientConnection,
        )
        connection.file = self.file
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute("PRAGMA trusted_schema = OFF")
        for name, compare in COLLATIONS.items():
            connection.create_collation(name, compare)
        return connection

    @contextmanager
    def connect(self) -> Iterator[sa.Connection]:
        """A connection outside any transaction, whose failures become messages."""
        _opener.set(self._connect)
        with self.explaining(), _engine.connect() as connection:
            yield connection

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Turn SQLite's failures into messages."""
        try:
            yield
        except sa.exc.DatabaseError as error:
            explained = self._explain(error.orig)
            if explained is None:
                raise
            raise explained from error

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """A consistent view. Keep it short: writers wait for it."""
        with self.connect() as connection:
            connection.exec_driver_sql("BEGIN")
            if self.format != FORMAT:
                self.format = format_of(connection)  # Another command may have upgraded it.
                add_stand_ins(connection, self.format)
            connection.exec_driver_sql("PRAGMA query_only = ON")
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """A transaction that is committed unless its block raises."""
        with self.connect() as connection:
            begin_writing(connection)
            yield connection
            connection.commit()

    def prepare_to_write(self) -> None:
        """Find out whether the file can be written, and upgrade its format: whole or not at all."""
        with self.writing() as connection:
            connection.exec_driver_sql("DELETE FROM flags WHERE 0")
            if format_of(connection) != FORMAT:
                upgrade(connection)
        self.format = FORMAT

    def _explain(self, error: BaseException | None) -> ReplicateError | None:
        code = getattr(error, "sqlite_errorcode", 0)
        match code & 0xFF:
            case sqlite3.SQLITE_FULL:
                return disk_full(self.file.parent)
            case sqlite3.SQLITE_READONLY | sqlite3.SQLITE_PERM:
                return unwritable(self.file.parent, error)
            case sqlite3.SQLITE_CANTOPEN:
                return InputError(f"Cannot open {self.file}. Check its permissions.")
            case sqlite3.SQLITE_NOTADB:
                return not_a_store(self.file.parent)
            case sqlite3.SQLITE_BUSY:
                return ReplicateError(
                    f"Another program keeps {self.file} locked. Close it. If there is none, this "
                    "file system's locks do not work: name a folder on a local disk with --store."
                )
            case sqlite3.SQLITE_IOERR if code in LOCKING_FAILED:
                return no_locks(self.file.parent)
            case sqlite3.SQLITE_IOERR:
                kind = NoRoomError if code in WRITING_FAILED else ReplicateError
                return kind(f"{self.file}: {error}. Check the disk and your quota.")
            case sqlite3.SQLITE_CORRUPT:
                return damaged_database(self.file, error)
            case sqlite3.SQLITE_ERROR if str(error).startswith(LOST_SCHEMA):
                return damaged_database(self.file, error)
            case sqlite3.SQLITE_ERROR:
                return ReplicateError(
                    f"SQLite {sqlite3.sqlite_version} cannot use {self.file}: {error}."
                )
        return None


def begin_writing(connection: sa.Connection) -> None:
    """Begin a transaction that will write, once no reader lingers.

    A commit that waits for a forgotten cursor keeps all other readers out. So the wait comes
    first, when nothing is locked between the attempts.
    """
    connection.exec_driver_sql("BEGIN EXCLUSIVE")
    connection.exec_driver_sql("ROLLBACK")
    connection.exec_driver_sql("BEGIN IMMEDIATE")


def chunks(values: Iterable[Any]) -> Iterator[list[Any]]:
    """The distinct values, in lists that one statement can take."""
    distinct = list(dict.fromkeys(values))
    return (distinct[start : start + BATCH] for start in range(0, len(distinct), BATCH))


def damaged_database(file: Path, cause: object) -> DamagedStoreError:
    """The error for damage that no repair mends."""
    return DamagedStoreError(
        f"{file} is damaged ({cause}). Restore it from a copy, or compute into a new store."
    )


def not_a_store(path: Path) -> InputError:
    """The error for a path that holds something else, or nothing."""
    return InputError(
        f"{path} is not a store: it has no valid {DATABASE}. "
        "Name a store, or a new or empty folder to compute into."
    )


def has_database(path: Path) -> bool:
    """Whether the folder holds a store's SQLite file."""
    try:
        return (path / DATABASE).is_file()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Name another store.") from error


def open_database(folder: Folder) -> Database:
    """The database of an existing store, of this format or an older one."""
    if not has_database(folder.root):
        raise not_a_store(folder.root)
    locking = not folder.lacks_locks()
    database = Database(folder.path(DATABASE), locking)
    with database.reading() as connection:
        if connection.exec_driver_sql("PRAGMA application_id").scalar() != APPLICATION_ID:
            raise not_a_store(folder.root)
        found = format_of(connection)
        # Nobody writes to a shipped record, so it alone is safe to read without locks.
        if not (locking or connection.exec_driver_sql(IS_SHIPPED).scalar()):
            raise no_locks(folder.root)
    if found not in (FORMAT, *STAND_INS):
        raise InputError(
            f"{folder.root} has format {found}, newer than the format {FORMAT} that this version "
            "reads. Upgrade the deflated-greedy package."
        )
    database.format = found
    return database


def create_database(folder: Folder) -> None:
    """Make the database, unless another process just did. It appears whole or not at all."""
    with writing_to(folder.root), folder.lock("store"):
        if has_database(folder.root):
            return
        draft = folder.scratch(DATABASE)
        draft.write_bytes(b"")
        with Database(draft).writing() as connection:
            upgrade(connection)
        move(draft, folder.path(DATABASE))
