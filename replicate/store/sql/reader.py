"""Runs and typed records, read from a store."""

from __future__ import annotations

import os
import shlex
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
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
    OrbitRecord,
    ProofRecord,
    RootRecord,
    RunInfo,
    RunSpec,
    SolveRecord,
)
from replicate.store.sql.database import damaged_database, open_database
from replicate.store.sql.filters import Filters, conditions, is_run, run_id, scalar
from replicate.store.sql.schema import LEFT_OUT, PENDING, SET_ASIDE, File, Flag, RunRow, StepRow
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
        if isinstance(run, RunInfo):
            return self._run_of_key(run.key, run.id)
        found = self._runs(id=run_id(run))
        if found:
            return found[0]
        raise NotStoredError(f"{self.path} has no run {run_id(run)}. `query runs` lists them.")

    def run_of_row(self, row: SqlRow) -> RunInfo:
        """The run of one of `rows`, as it stands now."""
        return self._run_of_key(row["run_key"], row["run"])

    def require_run(self, run: RunInfo | int | None) -> None:
        """Refuse a `RunInfo` whose results have gone, lest it seem to have had none."""
        if not isinstance(run, RunInfo):
            return
        now = self.run(run)
        if run.finished and not now.finished:
            raise NotStoredError(
                f"Run {run.id} of {self.path} was removed or set aside meanwhile, and is "
                "unfinished now. Repeat the command that made it."
            )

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

    def orbits(self, *, arrays: bool = False, **filters: Unpack[Filters]) -> list[OrbitRecord]:
        """Periodic orbits; with `arrays`, their fields and times."""
        return self._select("orbits", arrays, filters)

    def geometry(self, run: RunInfo | int) -> Variables:
        """The mesh or grid of a run's fields."""
        run = self.run(run)
        own = RunRow.id.label("run"), RunRow.key.label("run_key"), RunRow.geometry_id
        file = _file_columns("geometry", RunRow.geometry_id)
        rows = self.fetch(sa.select(*own, *file).where(RunRow.key == run.key))
        if not rows:
            raise self._removed(run.id)
        if rows[0]["geometry_id"] is None:
            return {}
        return self._load(rows[0], "geometry")(0)

    def fetch(self, statement: sa.Executable) -> Sequence[SqlRow]:
        """All rows of a statement, so that no lock outlives the call."""
        with self.database.reading() as connection:
            try:
                return connection.execute(statement).mappings().all()
            except ValueError as error:
                raise damaged_database(self.database.file, "a row holds bad JSON") from error

    def rows(
        self, table: Table, filters: Mapping[str, Any], arrays: Sequence[str] = ()
    ) -> Sequence[SqlRow]:
        """The matching rows of a table's view, from which `records` can load these `arrays`.

        By the next statement `remove` may have freed the numbers of their runs and files. So each
        row also has its run's key and its files' checksums, which never stand for anything else.
        """
        columns = [table.view.c[name] for name in ORDER if name in table.view.c]
        order = [
            sa.collate(sa.type_coerce(c, sa.Text), COLLATED[c.name]) if c.name in COLLATED else c
            for c in columns
        ]
        key = sa.select(RunRow.key).where(RunRow.id == table.view.c.run).scalar_subquery()
        statement = sa.select(table.view, key.label("run_key"))
        for name in arrays:
            statement = statement.add_columns(*_file_columns(name, table.view.c[f"{name}_id"]))
        rows = self.fetch(statement.where(*conditions(table, filters)).order_by(*order))
        if not rows:
            self.require_run(filters.get("run"))
        return rows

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
            statement = statement.where(is_run(RunRow.id, run))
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
        loaded: list[dict[str, Any]] = [{} for _ in rows]
        for (_, name), indices in users.items():
            at = self._load(rows[indices[0]], name)
            matrix = at(0)[name][1] if name == "coefficients" else None
            for index in indices:
                row = rows[index]
                array = at(row["position"]) if matrix is None else matrix[row["slot"]].copy()
                loaded[index][name] = array
        return [table.to_record(row, **found) for row, found in zip(rows, loaded, strict=True)]

    def _select(self, name: str, arrays: bool | str, filters: Filters) -> list[Any]:
        table = TABLES[name]
        wanted = [arrays] if isinstance(arrays, str) else table.arrays if arrays else []
        rows = self.rows(table, filters, wanted)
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

    def _run_of_key(self, key: str, number: int) -> RunInfo:
        found = self._runs(key=key)
        if not found:
            raise self._removed(number)
        return found[0]

    def _removed(self, number: int) -> NotStoredError:
        return NotStoredError(
            f"Run {number} was removed from {self.path} meanwhile. "
            "Repeat the command that made it to compute it again."
        )

    def _load(self, row: SqlRow, what: str) -> Callable[[int], Variables]:
        """The arrays in the file that a row names for `what`."""
        run = row["run"]
        state = row[f"{what}_state"]
        sha256 = row[f"{what}_sha256"]
        if state is None:
            file = row[f"{what}_id"]
            raise damaged_database(self.database.file, f"the row of file {file} is gone")
        if state == LEFT_OUT:
            raise NotStoredError(
                f"The shipped record leaves out these {what} of run {run}. "
                f"Compute them with {_commands(self.run_of_row(row))}."
            )
        name = array_name(sha256)
        if state == SET_ASIDE:
            raise DamagedStoreError(
                f"{self.path / name} was damaged, and `check --repair` set it aside. "
                f"Repeat the command that made run {run} to compute it again."
            )
        try:
            content = self.folder.read(sha256, row[f"{what}_size"])
        except DamagedFileError:
            if not self.fetch(
                sa.select(File.id).where(File.sha256 == sha256, File.state != PENDING)
            ):
                raise self._removed(run) from None
            raise
        try:
            return netcdf.by_position(content)
        except (ValueError, TypeError, LookupError) as error:
            raise DamagedFileError(self.path, name, "not an array file") from error


def _file_columns(what: str, file_id: sa.SQLColumnExpression[Any]) -> list[sa.Label[Any]]:
    """The checksum, size and state of a file, as `<what>_sha256` and so on."""
    return [
        sa.select(column).where(File.id == file_id).scalar_subquery().label(f"{what}_{column.key}")
        for column in (File.sha256, File.size, File.state)
    ]


def _commands(run: RunInfo) -> str:
    """The commands that compute a run's arrays."""
    everything = "`python -m replicate reproduce`"
    problem = shlex.quote(run.problem)
    if run.method == "full":
        return f"`python -m replicate solve {problem} --mu X`, or all with {everything}"
    if run.kind == "reduce":
        return f"`python -m replicate reduce {problem} --method {run.method}` or {everything}"
    return everything
