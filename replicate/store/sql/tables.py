"""How each kind of record maps to its table and comes back from its view."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from replicate.store import records
from replicate.store.records import Record
from replicate.store.sql import schema
from replicate.store.values import StoredOutputs, plain, point_key

LABEL_FIELDS = ("branch", "kind", "status")


@dataclass(frozen=True)
class Table:
    """One kind of record. `name` is that of its view."""

    name: str
    record: type[Record]
    model: type[schema.RecordRow]
    arrays: tuple[str, ...] = ()
    """The record's fields that files hold."""

    @cached_property
    def values(self) -> dict[str, str]:
        """The record's fields that rows hold, with their annotations."""
        stored = [f for f in fields(self.record) if records.DERIVED not in f.metadata]
        return {f.name: str(f.type) for f in stored if f.name not in self.arrays}

    @cached_property
    def no_arrays(self) -> dict[str, None]:
        """The columns that say where arrays are, for a record that has none."""
        slot = ["slot"] if "coefficients" in self.arrays else []
        return dict.fromkeys([f"{array}_id" for array in self.arrays] + slot)

    @cached_property
    def view(self) -> sa.TableClause:
        """The view, with the column types of the table beneath it."""
        types = {column.name: column.type for column in self.model.__table__.columns}
        types["parameters"] = sa.JSON()
        names = ["run", "problem", "method", "finished", *self.values, "step_id", "position"]
        names += self.no_arrays
        return sa.table(self.name, *(sa.column(name, types.get(name)) for name in names))

    def to_row(self, record: Record) -> dict[str, Any]:
        """The columns that hold a record's values. Its point and labels stand for their ids."""
        row: dict[str, Any] = {"point_id": point_key(record.mu, record.parameters)}
        for name in self.values:
            if name in LABEL_FIELDS:
                row[f"{name}_id"] = str(getattr(record, name))
            elif name not in ("mu", "parameters"):
                row[name] = plain(getattr(record, name), finite=False)
        if "outputs" in row:
            row["outputs"] = StoredOutputs(row["outputs"])
        return row

    def to_record(self, row: Mapping[Any, Any], **arrays: Any) -> Record:
        """The record in a row of the view. NULL is NaN where the record does not allow None."""
        values: dict[str, Any] = {
            name: _number(row[name]) if annotation == "float" else row[name]
            for name, annotation in self.values.items()
        }
        if "outputs" in values:
            values["outputs"] = {name: _number(value) for name, value in row["outputs"].items()}
        if "deflated" in values:
            values["deflated"] = tuple(row["deflated"])
        return self.record(**values, **arrays)


def _number(value: float | None) -> float:
    return math.nan if value is None else value


TABLES = {
    table.name: table
    for table in (
        Table("solves", records.SolveRecord, schema.SolveRow, ("fields", "tangent")),
        Table("roots", records.RootRecord, schema.RootRow, ("coefficients",)),
        Table("estimates", records.EstimateRecord, schema.EstimateRow),
        Table("bases", records.BasisRecord, schema.BasisRow, ("vectors", "operators")),
        Table("errors", records.ErrorRecord, schema.ErrorRow),
        Table("bifurcations", records.BifurcationRecord, schema.BifurcationRow),
        Table("proofs", records.ProofRecord, schema.ProofRow, ("curve",)),
        Table("orbits", records.OrbitRecord, schema.OrbitRow, ("fields", "tangent")),
    )
}
TABLE_OF = {table.record: table for table in TABLES.values()}
