"""The files of a store: where they lie, how they are written, and whether they are sound."""

from __future__ import annotations

import errno
import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from replicate.errors import DamagedStoreError, InputError, ReplicateError
from replicate.store.files.locks import lacks_locks, no_locks

if TYPE_CHECKING:
    from filelock import BaseFileLock

DATABASE = "store.sqlite"
ARRAYS = "arrays"
WRITING = ".writing"
ASIDE = "set-aside"
PROBE = "probe"
"""An empty file on which locks are tried."""


class DamagedFileError(DamagedStoreError):
    """An array file that cannot be trusted."""

    def __init__(self, root: Path, name: str, fault: str) -> None:
        super().__init__(root, name, fault)
        self.root = root
        self.name = name
        self.fault = fault

    def __str__(self) -> str:
        return (
            f"{self.root / self.name} is {self.fault}. "
            "Run `python -m replicate check --repair` on this store, then compute it again."
        )


class NoRoomError(ReplicateError):
    """A write failed for lack of space, or may have."""


def array_name(sha256: str) -> str:
    """Where in a store the array file with this checksum lies."""
    return f"{ARRAYS}/{sha256}.nc"


def disk_full(path: Path) -> ReplicateError:
    """The error for a write that found no room."""
    return NoRoomError(
        f"The disk that holds {path} is full. Free some space and run the command again: "
        "what was finished is kept."
    )


def unwritable(path: Path, cause: object) -> InputError:
    """The error for a place that cannot be written."""
    return InputError(f"Cannot write to {path}: {cause}. Choose a place that you can write to.")


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turn the operating system's refusals into messages."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise disk_full(path) from error
        if error.errno == errno.ENOLCK:
            raise no_locks(path) from error
        raise unwritable(path, error.strerror or error) from error


def write_whole(path: Path, content: bytes) -> None:
    """Write a user's file, so that a failure leaves what was there before."""
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, "draft")
            draft.write_bytes(content)
            draft.replace(path)


def move(source: Path, target: Path) -> None:
    """Rename atomically, and make the new name outlast a power cut."""
    target.parent.mkdir(exist_ok=True)
    source.replace(target)
    sync_folder(target.parent)


def sync_folder(path: Path) -> None:
    """Make the names in a folder outlast a power cut."""
    with suppress(OSError):  # Not every file system can sync a folder.
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@dataclass(frozen=True)
class Folder:
    """The folder of a store. No name, and no symbolic link, leads out of it."""

    root: Path

    def holds(self, name: str) -> bool:
        """Whether `name` stays inside the store once links are followed."""
        return Path(os.path.realpath(self.root / name)).is_relative_to(os.path.realpath(self.root))

    def path(self, name: str) -> Path:
        """The path of `name`, which must be inside the store."""
        if not self.holds(name):
            raise DamagedStoreError(
                f"{self.root / name} leads outside the store. Replace the link by a copy."
            )
        return self.root / name

    def is_vacant(self) -> bool:
        """Whether a store may be made here: nothing is there but an attempt at one."""
        if not os.path.lexists(self.root):
            return True
        try:
            return all(entry.name == WRITING for entry in self.root.iterdir())
        except OSError:
            return False

    def scratch(self, name: str) -> Path:
        """A path for a lock or an unfinished file."""
        self.path(WRITING).mkdir(parents=True, exist_ok=True)
        return self.path(f"{WRITING}/{name}")

    def lock(self, name: str) -> BaseFileLock:
        """A lock between processes and threads, which the system frees when its holder dies."""
        from filelock import FileLock

        probe = self.scratch(PROBE)
        if not probe.exists():
            probe.touch()
        if lacks_locks(probe):
            raise no_locks(self.root)
        return FileLock(self.scratch(f"{name}.lock"), thread_local=False)

    def commit_lock(self, writer: str) -> BaseFileLock:
        """Held from announcing array files until a run refers to them, so that none is deleted."""
        return self.lock(f"{writer}.commit")

    def is_being_written(self) -> bool:
        """Whether anyone holds a `commit_lock`."""
        locks = self.path(WRITING).glob("*.commit.lock")
        return any(self.is_locked(path.stem) for path in locks)

    def is_locked(self, name: str) -> bool:
        """Whether anyone holds the `lock` of this name."""
        from filelock import Timeout

        try:
            with self.lock(name).acquire(blocking=False):
                return False
        except Timeout:
            return True

    def lacks_locks(self) -> bool:
        """Whether SQLite could not lock here, as far as that shows without writing."""
        with suppress(OSError), os.scandir(self.root / ARRAYS) as arrays:
            for entry in arrays:
                if entry.is_file(follow_symlinks=False):
                    return lacks_locks(Path(entry), flock=False)
        return lacks_locks(self.root / WRITING / PROBE, flock=False)

    def read(self, sha256: str, size: int) -> bytes:
        """The verified content of an array file."""
        name = array_name(sha256)
        path = self.root / name
        try:
            if not re.fullmatch("[0-9a-f]{64}", str(sha256)) or not self.holds(name):
                fault = "outside the store"
            elif not path.is_file():
                fault = "missing"
            elif path.stat().st_size != size:
                fault = "truncated" if path.stat().st_size < size else "altered"
            else:
                content = path.read_bytes()
                if hashlib.sha256(content).hexdigest() == sha256:
                    return content
                fault = "altered"
        except FileNotFoundError:
            fault = "missing"
        except PermissionError as error:
            raise InputError(f"Cannot read {path}. Ask its owner for access.") from error
        except OSError as error:
            # Too many open files, or a lost server, is not the file's fault.
            if error.errno != errno.EIO:
                raise ReplicateError(f"Cannot read {path}: {error.strerror}. Try again.") from error
            fault = "unreadable"
        raise DamagedFileError(self.root, name, fault)

    def fault(self, sha256: str, size: int) -> str | None:
        """What is wrong with an array file, if anything."""
        try:
            self.read(sha256, size)
        except DamagedFileError as error:
            return error.fault
        return None

    def write(self, files: Mapping[str, bytes], writer: str) -> None:
        """Put array files in place by checksum, each whole or not at all. Sound ones stay."""
        with writing_to(self.root):
            arrays = self.path(ARRAYS)
            temporary = self.scratch(f"{writer}.tmp")
            if not arrays.exists():
                arrays.mkdir(exist_ok=True)
                sync_folder(self.root)
            try:
                for sha256, content in files.items():
                    target = arrays / f"{sha256}.nc"
                    if target.exists() and self.fault(sha256, len(content)) is None:
                        continue
                    with temporary.open("wb") as file:
                        file.write(content)
                        file.flush()
                        os.fsync(file.fileno())
                    temporary.replace(target)
            finally:
                temporary.unlink(missing_ok=True)
            sync_folder(arrays)
