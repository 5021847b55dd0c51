"""Where the user's store and the shipped record are."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

from replicate.store.files.folder import Folder
from replicate.store.sql.queries import matching_runs
from replicate.store.store import Store


def reference_path() -> Path:
    """The shipped record: inside an installed package, or beside the package in a checkout."""
    package = Path(__file__).parents[1]
    installed = package / "reference"
    return installed if installed.is_dir() else package.parent / "database" / "reference"


def default_path() -> Path:
    """The store that commands use unless they are told another."""
    return Path(os.environ.get("REPLICATE_STORE") or "database/local")


def existing_store(path: Path) -> Store | None:
    """The store at `path`; None if the folder is missing or empty."""
    return None if Folder(path.expanduser()).is_vacant() else Store(path)


def readable_stores(path: Path) -> Iterator[Store]:
    """The user's store if there is one, and then the shipped record."""
    own = existing_store(path)
    if own:
        yield own
    if Store.exists(reference_path()):
        yield Store(reference_path())


def open_store(path: str | os.PathLike[str] | None = None, *, shipped: bool = False) -> Store:
    """Open a store for reading.

    Parameters
    ----------
    path
        Its folder. By default your own store if that holds runs, and else the shipped record.
    shipped
        Open the shipped record in any case.

    Returns
    -------
    Store
    """
    if shipped:
        return Store(reference_path())
    if path is not None:
        return Store(path)
    own = existing_store(default_path())
    return own if own and matching_runs(own, {}) else Store(reference_path())
