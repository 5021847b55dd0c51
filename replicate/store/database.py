"""The SQLite file: making it, recognising it, and transactions on it."""

from __future__ import annotations

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sa

from replicate.errors import DamagedStoreError, InputError, ReplicateError
from replicate.store.folder import DATABASE, Folder, disk_full, move, unwritable, writing_to
from replicate.store.values import to_json

FORMAT = "1"
APPLICATION_ID = 0x44475244
BUSY_SECONDS = 120.0

_alembic = threading.Lock()  # Alembic keeps the running migration in a global.


class Database:
    """One connection for each transaction, so that any thread may use it and none lingers."""

    def __init__(self, file: Path) -> None:
        self.file = file
        # Readers too ask for mode=rw, because only that can roll back the journal of a killed
        # writer. SQLite falls back on reading where the file is write-protected.
        self._uri = f"{file.absolute().as_uri()}?mode=rw"
        self._engine = sa.create_engine(
            "sqlite://", creator=self._connect, poolclass=sa.NullPool, json_serializer=to_json
        )

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(
            self._uri, uri=True, timeout=BUSY_SECONDS, isolation_level=None
        )
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute("PRAGMA trusted_schema = OFF")
        return connection

    @contextmanager
    def connect(self) -> Iterator[sa.Connection]:
        """A connection outside any transaction, whose failures become messages."""
        try:
            with self._engine.connect() as connection:
                yield connection
        except sa.exc.DatabaseError as error:
            if (explained := self._explain(error.orig)) is None:
                raise
            raise explained from error

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """A consistent view. Keep it short: writers wait for it."""
        with self.connect() as connection:
            connection.exec_driver_sql("PRAGMA query_only = ON")
            connection.exec_driver_sql("BEGIN")
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """A transaction that is committed unless its block raises."""
        with self.connect() as connection:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection
            connection.commit()

    def _explain(self, error: BaseException | None) -> ReplicateError | None:
        match getattr(error, "sqlite_errorcode", 0) & 0xFF:
            case sqlite3.SQLITE_FULL:
                return disk_full(self.file.parent)
            case sqlite3.SQLITE_READONLY | sqlite3.SQLITE_PERM:
                return unwritable(self.file.parent, error)
            case sqlite3.SQLITE_CANTOPEN:
                return InputError(f"Cannot open {self.file}. Check its permissions.")
            case sqlite3.SQLITE_NOTADB:
                return not_a_store(self.file.parent)
            case sqlite3.SQLITE_BUSY:
                return ReplicateError(f"Another program keeps {self.file} locked. Close it.")
            case sqlite3.SQLITE_IOERR:
                return ReplicateError(f"{self.file}: {error}. Check the disk and your quota.")
            case sqlite3.SQLITE_CORRUPT | sqlite3.SQLITE_ERROR:
                return damaged_database(self.file, error)
        return None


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
    """The database of an existing store of our format."""
    if not has_database(folder.root):
        raise not_a_store(folder.root)
    database = Database(folder.path(DATABASE))
    with database.reading() as connection:
        if connection.exec_driver_sql("PRAGMA application_id").scalar() != APPLICATION_ID:
            raise not_a_store(folder.root)
        found = connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()
    if found != FORMAT:
        raise InputError(
            f"{folder.root} has format {found}, newer than the format {FORMAT} that this version "
            "reads. Upgrade the deflated-greedy package."
        )
    return database


def create_database(folder: Folder) -> None:
    """Make the database, unless another process just did. It appears whole or not at all."""
    from alembic import command
    from alembic.config import Config

    config = Config()
    scripts = Path(__file__).with_name("migrations")
    config.set_main_option("script_location", str(scripts).replace("%", "%%"))
    with writing_to(folder.root), folder.lock("store"):
        if has_database(folder.root):
            return
        draft = folder.scratch(DATABASE)
        draft.write_bytes(b"")
        with _alembic, Database(draft).writing() as connection:
            config.attributes["connection"] = connection
            command.upgrade(config, FORMAT)
        move(draft, folder.path(DATABASE))
