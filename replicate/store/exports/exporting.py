"""Taking solutions out of a store, as netCDF or VTU."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Unpack

from replicate.arrays import Variables
from replicate.errors import InputError
from replicate.store.exports.compressed import write_netcdf4
from replicate.store.exports.datasets import run_attributes, with_fields
from replicate.store.exports.orbits import means_an_orbit, time_series
from replicate.store.exports.stacking import solve_entries
from replicate.store.exports.vtu import write_vtu
from replicate.store.files import netcdf
from replicate.store.files.folder import ARRAYS, DATABASE, writing_to
from replicate.store.files.naming import arrange
from replicate.store.records import RunInfo, SolveRecord
from replicate.store.sql.filters import Filters
from replicate.store.sql.reader import Reader
from replicate.store.values import plain, to_json

FORMATS = ("netcdf", "netcdf4", "vtu")
SUFFIXES = {".nc": "netcdf", ".nc4": "netcdf4", ".vtu": "vtu", ".pvd": "vtu"}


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
    orbit: bool = False,
    **filters: Unpack[Filters],
) -> Exported:
    """Write the matching converged solutions of one run: the one that has most of them.

    With `orbit`, or if only orbits match, write the states of one orbit in time.
    """
    out, format = destination(out, format)
    select = time_series if orbit or means_an_orbit(store, filters) else with_fields
    run, solves = select(store, filters)
    files = write_solutions(out, format, store.geometry(run), solves, run_attributes(run))
    return Exported(run, len(solves), files)


def destination(out: str | os.PathLike[str], format: str | None = None) -> tuple[Path, str]:
    """The file and format of an export, or a refusal that need not wait for the solutions."""
    out = Path(out).expanduser()
    format = format.lower() if format else SUFFIXES.get(out.suffix.lower())
    if format is None or format not in FORMATS:
        raise InputError(
            "Give a file that ends in .nc or .vtu, or --format netcdf, netcdf4 or vtu."
        )
    if format == "vtu" and out.suffix.lower() == ".pvd":
        out = out.with_suffix(".vtu")
    with writing_to(out):
        real = out.resolve()
        parts = (path for path in (real, *real.parents) if path.name in (DATABASE, ARRAYS))
        if out.is_dir() or any(path.with_name(DATABASE).is_file() for path in parts):
            raise InputError(f"{out} is a folder or a part of a store. Name another file.")
    return out, format


def write_solutions(
    out: str | os.PathLike[str],
    format: str | None,
    geometry: Variables,
    solves: Sequence[SolveRecord],
    attributes: Mapping[str, Any],
) -> list[Path]:
    """Write the files that ``export`` does, from records that need be in no store.

    Parameters
    ----------
    out
        The file.
    format
        ``netcdf``, ``netcdf4`` or ``vtu``. With None the suffix decides.
    geometry
        The problem's `Problem.geometry`.
    solves
        Records that have their ``fields``.
    attributes
        Further facts to keep in the file, by name.

    Returns
    -------
    list of Path
        The files. The one to open comes first.
    """
    out, format = destination(out, format)
    if not solves:
        raise InputError(f"There is no solution to write to {out}.")
    attributes = {name: _attribute(value) for name, value in attributes.items()}
    with writing_to(out):
        out.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=out.parent, prefix=".export-") as scratch:
            draft = Path(scratch, out.name)
            if format == "vtu":
                write_vtu(draft, geometry, solves, attributes)
            else:
                stack = solve_entries(solves, "solution", geometry, branches=True)
                if format == "netcdf4":
                    write_netcdf4(draft, arrange(stack, netcdf.legal), attributes)
                else:
                    draft.write_bytes(netcdf.to_bytes(arrange(stack, netcdf.legal), attributes))
            drafts = sorted(draft.parent.iterdir(), key=lambda path: (path.suffix != ".pvd", path))
            return [path.replace(out.with_name(path.name)) for path in drafts]


def _attribute(value: Any) -> str | float:
    """netCDF's attributes are numbers and text, so anything else becomes JSON."""
    value = plain(value)
    return value if type(value) in (str, int, float) else to_json(value)
