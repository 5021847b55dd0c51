"""Taking solutions out of a store, as netCDF or VTU."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Unpack

import numpy as np

from replicate.errors import InputError
from replicate.store import netcdf
from replicate.store.datasets import run_attributes, solve_variables, with_fields
from replicate.store.filters import Filters
from replicate.store.folder import ARRAYS, DATABASE, writing_to
from replicate.store.reader import Reader
from replicate.store.records import RunInfo
from replicate.store.vtu import write_vtu

SUFFIXES = {".nc": "netcdf", ".vtu": "vtu", ".pvd": "vtu"}


@dataclass(frozen=True)
class Exported:
    """What an export wrote. The file to open comes first."""

    run: RunInfo
    solutions: int
    files: list[Path]


def export(
    store: Reader,
    out: str | os.PathLike[str],
    format: str | None = None,
    **filters: Unpack[Filters],
) -> Exported:
    """Write the matching converged solutions of one run: the one that has most of them."""
    out = Path(out).expanduser()
    format = format or SUFFIXES.get(out.suffix.lower())
    if format not in ("netcdf", "vtu"):
        raise InputError("Give a file that ends in .nc or .vtu, or --format netcdf or vtu.")
    if format == "vtu" and out.suffix.lower() == ".pvd":
        out = out.with_suffix(".vtu")
    with writing_to(out):
        own = (store.path.resolve() / name for name in (DATABASE, ARRAYS))
        if out.is_dir() or any(out.resolve().is_relative_to(path) for path in own):
            raise InputError(f"{out} is a folder or a part of the store. Name another file.")
    run, solves = with_fields(store, filters)
    geometry = store.geometry(run)

    with writing_to(out):
        out.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=out.parent, prefix=".export-") as scratch:
            draft = Path(scratch, out.name)
            if format == "vtu":
                write_vtu(draft, geometry, solves)
            else:
                variables = geometry | solve_variables(solves, "solution")
                variables["branch"] = (("solution",), np.array([s.branch for s in solves]))
                coordinates = ("mu", "branch", "iteration", "x", "y")
                draft.write_bytes(netcdf.to_bytes(variables, run_attributes(run), coordinates))
            drafts = sorted(draft.parent.iterdir(), key=lambda path: (path.suffix != ".pvd", path))
            files = [path.replace(out.with_name(path.name)) for path in drafts]
    return Exported(run, len(solves), files)
