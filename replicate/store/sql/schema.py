"""The tables. A change here needs a new revision in `migrations/versions`.

People and the reader select from the views that the revisions define over these tables.
"""

from __future__ import annotations

from typing import Annotated, Any, ClassVar

from sqlalchemy import JSON, Float, ForeignKey, MetaData, Text, UniqueConstraint
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

PENDING = "pending"
STORED = "stored"
SET_ASIDE = "set aside"
LEFT_OUT = "left out"

Id = Annotated[int, mapped_column(primary_key=True)]
Unique = Annotated[str, mapped_column(unique=True)]
FileId = Annotated[int, mapped_column(ForeignKey("files.id"))]
LabelId = Annotated[int, mapped_column(ForeignKey("labels.id"))]
PointId = Annotated[int, mapped_column(ForeignKey("points.id"))]
Json = dict[str, Any]


class Base(DeclarativeBase):
    """Names every constraint, so that a later revision can alter it."""

    metadata = MetaData(
        naming_convention={
            "pk": "pk_%(table_name)s",
            "uq": "uq_%(table_name)s_%(column_0_name)s",
            "fk": "fk_%(table_name)s_%(column_0_name)s",
        }
    )
    type_annotation_map: ClassVar = {Json: JSON, list[str]: JSON, str: Text, float: Float}


class Flag(Base):
    """A fact about the whole store. `shipped` marks a slimmed record; see also `numbering.py`."""

    __tablename__ = "flags"
    name: Mapped[str] = mapped_column(primary_key=True)


class File(Base):
    """The array file `arrays/<sha256>.nc`.

    One row without a checksum stands for all the arrays that a shipped record leaves out.
    """

    __tablename__ = "files"
    id: Mapped[Id]
    sha256: Mapped[Unique | None]
    size: Mapped[int]
    state: Mapped[str]


class Label(Base):
    """A word that many rows repeat: a branch, a kind or a status."""

    __tablename__ = "labels"
    id: Mapped[Id]
    text: Mapped[Unique]


class PointRow(Base):
    """A point of parameter space. Its key is its rounded values as JSON, in declared order."""

    __tablename__ = "points"
    id: Mapped[Id]
    key: Mapped[Unique]


class Parameter(Base):
    """One named coordinate of a point. The one at position 0 is the views' `mu`."""

    __tablename__ = "parameters"
    __table_args__ = ({"sqlite_with_rowid": False},)
    point_id: Mapped[PointId] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(primary_key=True)
    value: Mapped[float]
    position: Mapped[int] = mapped_column(server_default="0")


class RunRow(Base):
    """See `RunInfo`."""

    __tablename__ = "runs"
    id: Mapped[Id]
    key: Mapped[Unique]
    problem: Mapped[str]
    definition: Mapped[str]
    engine: Mapped[str]
    kind: Mapped[str]
    method: Mapped[str]
    settings: Mapped[Json]
    finished: Mapped[bool]
    summary: Mapped[Json]
    provenance: Mapped[Json]
    started: Mapped[str]
    geometry_id: Mapped[FileId | None]


class StepRow(Base):
    """One atomic commit of a run."""

    __tablename__ = "steps"
    __table_args__ = (UniqueConstraint("run_id", "name"),)
    id: Mapped[Id]
    run_id: Mapped[int] = mapped_column(ForeignKey("runs.id", ondelete="CASCADE"))
    name: Mapped[str]
    note: Mapped[Json]
    records: Mapped[int]
    factorisations: Mapped[int]
    seconds: Mapped[float]
    set_aside: Mapped[bool]


class RecordRow(Base):
    """A record's place in its step. Floats may be NULL, which is how SQLite stores NaN."""

    __abstract__ = True
    __table_args__ = ({"sqlite_with_rowid": False},)
    step_id: Mapped[int] = mapped_column(
        ForeignKey("steps.id", ondelete="CASCADE"), primary_key=True, sort_order=-1
    )
    position: Mapped[int] = mapped_column(primary_key=True, sort_order=-1)


class BranchRow(RecordRow):
    __abstract__ = True
    point_id: Mapped[PointId]
    branch_id: Mapped[LabelId]


class SolveRow(BranchRow):
    """See `SolveRecord`."""

    __tablename__ = "solve_rows"
    iteration: Mapped[int]
    status_id: Mapped[LabelId]
    reason: Mapped[str]
    iterations: Mapped[int]
    residual: Mapped[float | None]
    deflated: Mapped[list[str]]
    seconds: Mapped[float | None]
    outputs: Mapped[Json]
    beta: Mapped[float | None]
    unstable: Mapped[int | None]
    growth_rate: Mapped[float | None]
    frequency: Mapped[float | None]
    reach: Mapped[float | None]
    fields_id: Mapped[FileId | None]
    tangent_id: Mapped[FileId | None]


class RootRow(BranchRow):
    """See `RootRecord`. Its coefficients are row `slot` of the file's matrix."""

    __tablename__ = "root_rows"
    iteration: Mapped[int]
    n: Mapped[int]
    iterations: Mapped[int]
    residual: Mapped[float | None]
    outputs: Mapped[Json]
    coefficients_id: Mapped[FileId | None]
    slot: Mapped[int | None]


class EstimateRow(BranchRow):
    """See `EstimateRecord`."""

    __tablename__ = "estimate_rows"
    iteration: Mapped[int]
    n: Mapped[int]
    residual_norm: Mapped[float | None]
    solution_norm: Mapped[float | None]
    beta: Mapped[float | None]
    beta_computed: Mapped[bool]
    linear: Mapped[float | None]
    relative: Mapped[float | None]
    tau: Mapped[float | None]
    nonlinear: Mapped[float | None]
    correction: Mapped[float | None]
    h: Mapped[float | None]
    bound: Mapped[float | None]
    certified: Mapped[bool | None]
    reason: Mapped[str]


class BasisRow(RecordRow):
    """See `BasisRecord`."""

    __tablename__ = "basis_rows"
    point_id: Mapped[PointId | None]
    iteration: Mapped[int]
    n: Mapped[int]
    dimension: Mapped[int]
    details: Mapped[Json]
    vectors_id: Mapped[FileId | None]
    operators_id: Mapped[FileId | None]


class ErrorRow(BranchRow):
    """See `ErrorRecord`."""

    __tablename__ = "error_rows"
    n: Mapped[int]
    kind_id: Mapped[LabelId]
    status_id: Mapped[LabelId]
    total: Mapped[float | None]
    absolute: Mapped[float | None]
    velocity: Mapped[float | None]
    pressure: Mapped[float | None]


class BifurcationRow(BranchRow):
    """See `BifurcationRecord`."""

    __tablename__ = "bifurcation_rows"
    kind_id: Mapped[LabelId]
    frequency: Mapped[float | None]
    outputs: Mapped[Json]
    multiplicity: Mapped[int | None]
    curve: Mapped[int | None]
    criticality: Mapped[str | None]


class ProofRow(BranchRow):
    """See `ProofRecord`."""

    __tablename__ = "proof_rows"
    low: Mapped[float]
    high: Mapped[float]
    radius: Mapped[float | None]
    details: Mapped[Json]
    curve_id: Mapped[FileId | None]


class OrbitRow(BranchRow):
    """See `OrbitRecord`."""

    __tablename__ = "orbit_rows"
    iteration: Mapped[int]
    kind_id: Mapped[LabelId]
    period: Mapped[float]
    unstable: Mapped[int | None]
    minimum: Mapped[Json]
    maximum: Mapped[Json]
    mean: Mapped[Json]
    multipliers: Mapped[list[list[float]]] = mapped_column(JSON)
    error: Mapped[float | None]
    fields_id: Mapped[FileId | None]
    tangent_id: Mapped[FileId | None]
