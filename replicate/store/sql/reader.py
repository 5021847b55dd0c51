"""Runs and typed records, read from a store."""

from __future__ import annotations

import os
import shlex
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal, Unpack

import sqlalchemy as sa

from replicate.arrays import Variables
from replicate.errors import DamagedStoreError, InputError, NotStoredError
from replicate.store.files import netcdf
from replicate.store.files.folder import DamagedFileError, Folder, array_name
from replicate.store.records import (
    BasisRecord,
    BifurcationRecord,
    ErrorRecord,
    EstimateRecord,
    ProofRecord,
    RootRecord,
    RunInfo,
    RunSpec,
    SolveRecord,
)
from replicate.store.sql.database import chunks, damaged_database, open_database
from replicate.store.sql.filters import Filters, conditions, run_id, scalar
from replicate.store.sql.schema import LEFT_OUT, SET_ASIDE, File, Flag, RunRow, StepRow
from replicate.store.sql.tables import TABLES, Table
from replicate.store.values import run_key

SqlRow = Mapping[Any, Any]
ORDER = ("run", "iteration", "n", "mu", "parameters", "branch", "kind", "step_id", "position")
COLLATED = {"parameters": "by_value", "branch": "by_number"}


class Reader:
    """Records come ordered by run, iteration, n, mu, the other parameters and branch."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()
        self.folder = Folder(self.path)
        self.database = open_database(self.folder)
        self.shipped = bool(self.fetch(sa.select(Flag.name).where(Flag.name == "shipped")))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self.path)!r})"

    def runs(
        self,
        problem: str | None = None,
        method: str | None = None,
        kind: str | None = None,
        definition: str | None = None,
        engine: str | None = None,
        finished: bool | None = None,
    ) -> list[RunInfo]:
        """The runs that match, oldest first.

        Parameters
        ----------
        problem, method, kind, definition, engine, finished
            The values that these attributes of a run must have. None matches any.

        Returns
        -------
        list of RunInfo
        """
        named = {"problem": problem, "method": method, "kind": kind, "definition": definition}
        return self._runs(**named, engine=engine, finished=finished)

    def run(self, run: RunInfo | int) -> RunInfo:
        """One run as it stands now."""
        found = self._runs(id=run_id(run))
        if found:
            return found[0]
        raise NotStoredError(f"{self.path} has no run {run_id(run)}. `query runs` lists them.")

    def find(self, spec: RunSpec) -> RunInfo | None:
        """The finished run of exactly this specification."""
        return next(iter(self._runs(key=run_key(spec), finished=True)), None)

    def solves(self, *, arrays: bool = False, **filters: Unpack[Filters]) -> list[SolveRecord]:
        """Full-order solves, failed ones too; with `arrays`, their fields and tangents."""
        return self._select("solves", arrays, filters)

    def roots(self, *, arrays: bool = False, **filters: Unpack[Filters]) -> list[RootRecord]:
        """Reduced roots; with `arrays`, their coefficients."""
        return self._select("roots", arrays, filters)

    def bases(
        self, *, arrays: bool | Literal["vectors", "operators"] = False, **filters: Unpack[Filters]
    ) -> list[BasisRecord]:
        """Bases; with `arrays`, the vectors and operators of those that carry them."""
        return self._select("bases", arrays, filters)

    def estimates(self, **filters: Unpack[Filters]) -> list[EstimateRecord]:
        """Values of the error estimators."""
        return self._select("estimates", False, filters)

    def errors(self, **filters: Unpack[Filters]) -> list[ErrorRecord]:
        """Errors of reduced models."""
        return self._select("errors", False, filters)

    def bifurcations(self, **filters: Unpack[Filters]) -> list[BifurcationRecord]:
        """Special points of diagrams."""
        return self._select("bifurcations", False, filters)

    def proofs(self, *, arrays: bool = False, **filters: Unpack[Filters]) -> list[ProofRecord]:
        """Proven intervals; with `arrays`, their curves. `mu` picks those that meet it."""
        return self._select("proofs", arrays, filters)

    def geometry(self, run: RunInfo | int) -> Variables:
        """The mesh or grid of a run's fields."""
        number = self.run(run).id
        file = self.fetch(sa.select(RunRow.geometry_id).where(RunRow.id == number))[0][
            "geometry_id"
        ]
        if file is None:
            return {}
        return self._load(self._files([file])[file], "geometry", number)(0)

    def fetch(self, statement: sa.Executable) -> Sequence[SqlRow]:
        """All rows of a statement, so that no lock outlives the call."""
        with self.database.reading() as connection:
            try:
                return connection.execute(statement).mappings().all()
            except ValueError as error:
                raise damaged_database(self.database.file, "a row holds bad JSON") from error

    def rows(self, table: Table, filters: Mapping[str, Any]) -> Sequence[SqlRow]:
        """The matching rows of a table's view."""
        columns = [table.view.c[name] for name in ORDER if name in table.view.c]
        order = [
            sa.collate(sa.type_coerce(c, sa.Text), COLLATED[c.name]) if c.name in COLLATED else c
            for c in columns
        ]
        return self.fetch(sa.select(table.view).where(*conditions(table, filters)).order_by(*order))

    def parameter_names(self, filters: Mapping[str, Any]) -> list[str]:
        """The parameters of the problems that the filters `run` and `problem` allow."""
        samples = [
            sa.select(c.parameters)
            .where(c.run == RunRow.id, c.mu.is_not(None))
            .limit(1)
            .label(name)
            for name, c in ((table.name, table.view.c) for table in TABLES.values())
        ]
        statement = sa.select(*samples).select_from(RunRow)
        run = filters.get("run")
        if run is not None:
            statement = statement.where(RunRow.id == run_id(run))
        problem = filters.get("problem")
        if problem is not None:
            statement = statement.where(RunRow.problem == problem)
        points = (p for row in self.fetch(statement) for p in row.values() if p is not None)
        return list(dict.fromkeys(name for point in points for name in point or ["mu"]))

    def require_parameters(self, filters: Mapping[str, Any]) -> None:
        """Refuse a name in the filter `at` that the stored rows do not have."""
        known = self.parameter_names(filters) if filters.get("at") else []
        unknown = known and [name for name in filters["at"] if name not in known]
        if unknown:
            raise InputError(
                f"What is stored of {filters.get('problem') or 'these runs'} has no parameter "
                f"{unknown[0]!r}. It has {', '.join(known)}."
            )

    def records(self, table: Table, rows: Sequence[SqlRow], arrays: Sequence[str]) -> list[Any]:
        """The records in rows of a view, with the named arrays loaded. Each file is read once."""
        users: dict[tuple[int, str], list[int]] = defaultdict(list)
        for index, row in enumerate(rows):
            for name in arrays:
                file = row[f"{name}_id"]
                if file is not None:
                    users[file, name].append(index)
        files = self._files(file for file, _ in users)
        loaded: list[dict[str, Any]] = [{} for _ in rows]
        for (file, name), indices in users.items():
            at = self._load(files[file], name, rows[indices[0]]["run"])
            matrix = at(0)[name][1] if name == "coefficients" else None
            for index in indices:
                row = rows[index]
                array = at(row["position"]) if matrix is None else matrix[row["slot"]].copy()
                loaded[index][name] = array
        return [table.to_record(row, **found) for row, found in zip(rows, loaded, strict=True)]

    def _select(self, name: str, arrays: bool | str, filters: Filters) -> list[Any]:
        table = TABLES[name]
        wanted = [arrays] if isinstance(arrays, str) else table.arrays if arrays else []
        rows = self.rows(table, filters)
        if not rows:
            self.require_parameters(filters)
        return self.records(table, rows, wanted)

    def _runs(self, **wanted: object) -> list[RunInfo]:
        totals = [
            sa.select(sa.func.coalesce(sa.func.sum(column), 0))
            .where(StepRow.run_id == RunRow.id)
            .scalar_subquery()
            .label(column.key)
            for column in (StepRow.factorisations, StepRow.seconds)
        ]
        matches = [getattr(RunRow, k) == scalar(k, v) for k, v in wanted.items() if v is not None]
        rows = self.fetch(sa.select(RunRow.__table__, *totals).where(*matches).order_by(RunRow.id))
        return [RunInfo(**{f.name: row[f.name] for f in fields(RunInfo)}) for row in rows]

    def _files(self, ids: Iterable[int]) -> dict[int, SqlRow]:
        files: dict[int, SqlRow] = {}
        for batch in chunks(ids):
            statement = sa.select(File.__table__).where(File.id.in_(batch))
            files |= {file["id"]: file for file in self.fetch(statement)}
            gone = set(batch) - files.keys()
            if gone:
                raise damaged_database(self.database.file, f"the row of file {min(gone)} is gone")
        return files

    def _load(self, file: SqlRow, what: str, run: int) -> Callable[[int], Variables]:
        if file["state"] == LEFT_OUT:
            raise NotStoredError(
                f"The shipped record leaves out these {what} of run {run}. "
                f"Compute them with {_commands(self.run(run))}."
            )
        name = array_name(file["sha256"])
        if file["state"] == SET_ASIDE:
            raise DamagedStoreError(
                f"{self.path / name} was damaged, and `check --repair` set it aside. "
                f"Repeat the command that made run {run} to compute it again."
            )
        content = self.folder.read(file["sha256"], file["size"])
        try:
            return netcdf.by_position(content)
        except (ValueError, TypeError, LookupError) as error:
            raise DamagedFileError(self.path, name, "not an array file") from error


def _commands(run: RunInfo) -> str:
    """The commands that compute a run's arrays."""
    everything = "`python -m replicate reproduce`"
    problem = shlex.quote(run.problem)
    if run.method == "full":
        return f"`python -m replicate solve {problem} --mu X`, or all with {everything}"
    if run.kind == "reduce":
        return f"`python -m replicate reduce {problem} --method {run.method}` or {everything}"
    return everything
