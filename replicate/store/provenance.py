"""What computed a run. It holds no path, host name or user name, so a store can be shared."""

from __future__ import annotations

import platform
import sqlite3
import subprocess
import sys
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from replicate.version import __version__

LIBRARIES = ("numpy", "scipy", "scikit-fem", "sqlalchemy", "xarray")
OPTIONAL_MODULES = ("dolfin", "dolfinx", "petsc4py")


def provenance(seed: int | None) -> dict[str, Any]:
    """Versions, commit, seed, BLAS threads and platform, as they are now."""
    from threadpoolctl import threadpool_info

    versions = {
        name: getattr(sys.modules.get(name), "__version__", None) for name in OPTIONAL_MODULES
    }
    loaded = {name: str(version) for name, version in versions.items() if version}
    blas = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return {
        "version": __version__,
        "commit": _commit(),
        "python": platform.python_version(),
        "libraries": _installed() | loaded,
        "platform": f"{platform.system()} {platform.machine()}",
        "blas": sorted({f"{pool['internal_api']} {pool['version']}" for pool in blas}),
        "threads": max((pool["num_threads"] for pool in blas), default=None),
        "seed": seed,
    }


@cache
def _installed() -> dict[str, str]:
    versions = {"sqlite": sqlite3.sqlite_version}
    for name in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


@cache
def _commit() -> str | None:
    """The checkout's commit, ending in `-dirty` if the package differs from it."""
    package = Path(__file__).parents[1]
    if not (package.parent / ".git").exists():
        return None

    def git(*arguments: str) -> str:
        command = ["git", "--no-optional-locks", *arguments]
        return subprocess.check_output(
            command, cwd=package, text=True, stderr=subprocess.DEVNULL, timeout=10
        ).strip()

    try:
        return git("rev-parse", "HEAD") + ("-dirty" if git("status", "--porcelain", ".") else "")
    except (OSError, subprocess.SubprocessError):
        return None
