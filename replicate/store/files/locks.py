"""Telling a file system without locks from one that is busy, full or write-protected."""

from __future__ import annotations

import errno
import sys
from pathlib import Path

from replicate.errors import InputError

NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP)


def no_locks(store: Path) -> InputError:
    """The error for a store that cannot be locked."""
    return InputError(
        f"The file system that holds {store} has no working locks, which a store needs. "
        "Name a folder on a local disk with --store, and copy this store there to keep its results."
    )


def lacks_locks(file: Path, flock: bool = True) -> bool:
    """Whether the system refuses a file SQLite's kind of lock, or with `flock` filelock's kind.

    Both libraries would take that for a lock in use, and wait. `file` must be neither's:
    closing a file frees the locks that SQLite holds on it in other threads.
    """
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        with file.open("rb") as handle:
            fcntl.lockf(handle, fcntl.LOCK_SH | fcntl.LOCK_NB)
            if flock:
                fcntl.flock(handle, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno in NO_LOCKS
    return False
