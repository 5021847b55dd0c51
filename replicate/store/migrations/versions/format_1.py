"""Format 1: runs, their steps, six kinds of record, and a view of each kind."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None

APPLICATION_ID = 0x44475244
TYPES: dict[str, Any] = {
    "int": sa.Integer,
    "float": sa.Float,
    "text": sa.Text,
    "bool": sa.Boolean,
    "json": sa.JSON,
}
OWNERS = ("runs", "steps")

# A column is `name:type` or `name:table it refers to`; `?` allows NULL.
RECORDS = {
    ("solves", "solve_rows"): """
        point_id:points branch_id:labels iteration:int status_id:labels reason:text
        iterations:int residual:float? deflated:json seconds:float? outputs:json beta:float?
        unstable:int? growth_rate:float? frequency:float? reach:float? fields_id:files?""",
    ("roots", "root_rows"): """
        point_id:points branch_id:labels iteration:int n:int iterations:int residual:float?
        outputs:json coefficients_id:files? slot:int?""",
    ("estimates", "estimate_rows"): """
        point_id:points branch_id:labels iteration:int n:int residual_norm:float?
        solution_norm:float? beta:float? beta_computed:bool linear:float? relative:float?
        tau:float? nonlinear:float? correction:float? h:float? bound:float? certified:bool?
        reason:text""",
    ("bases", "basis_rows"): """
        point_id:points? iteration:int n:int dimension:int details:json vectors_id:files?
        operators_id:files?""",
    ("errors", "error_rows"): """
        point_id:points branch_id:labels n:int kind_id:labels status_id:labels total:float?
        absolute:float? velocity:float? pressure:float?""",
    ("bifurcations", "bifurcation_rows"): """
        point_id:points branch_id:labels kind_id:labels frequency:float? outputs:json""",
}


def upgrade() -> None:
    """Make the tables and views in an empty database."""
    op.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    _table("flags", "name:text", key="name")
    _table("files", "id:int sha256:text? size:int state:text", unique="sha256")
    _table("labels", "id:int text:text", unique="text")
    _table("points", "id:int key:text", unique="key")
    _table("parameters", "point_id:points name:text value:float", key="point_id name")
    _table(
        "runs",
        """id:int key:text problem:text definition:text engine:text kind:text method:text
        settings:json finished:bool summary:json provenance:json started:text
        geometry_id:files?""",
        unique="key",
    )
    _table(
        "steps",
        """id:int run_id:runs name:text note:json records:int factorisations:int seconds:float
        set_aside:bool""",
        unique="run_id name",
    )
    for (view, table), columns in RECORDS.items():
        _table(table, f"step_id:steps position:int {columns}", key="step_id position")
        _view(view, table, columns)


def _table(table: str, columns: str, key: str = "id", unique: str = "") -> None:
    parts: list[Any] = [sa.PrimaryKeyConstraint(*key.split(), name=f"pk_{table}")]
    for column in columns.split():
        name, kind = column.rstrip("?").split(":")
        parts.append(sa.Column(name, TYPES.get(kind, sa.Integer), nullable=column.endswith("?")))
        if kind not in TYPES:
            ondelete = "CASCADE" if kind in OWNERS else None
            parts.append(
                sa.ForeignKeyConstraint(
                    [name], [f"{kind}.id"], name=f"fk_{table}_{name}", ondelete=ondelete
                )
            )
    names = unique.split()
    if names:
        parts.append(sa.UniqueConstraint(*names, name=f"uq_{table}_{names[0]}"))
    op.create_table(table, *parts, sqlite_with_rowid=" " not in key)


def _view(view: str, table: str, columns: str) -> None:
    path = "(SELECT 'arrays/' || sha256 || '.nc' FROM files WHERE id = t.{} AND state = 'stored')"
    shown = ["runs.id AS run", "runs.problem", "runs.method", "runs.finished"]
    for column in columns.split():
        name, kind = column.rstrip("?").split(":")
        stem = name.removesuffix("_id")
        if kind == "points":
            shown.append("parameters.value AS mu")
        elif kind == "labels":
            shown.append(f"(SELECT text FROM labels WHERE id = t.{name}) AS {stem}")
        elif kind == "files":
            shown += [f"t.{name}", f"{path.format(name)} AS {stem}_file"]
        else:
            shown.append(f"t.{name}")
    # CROSS JOIN makes SQLite pick the runs first, so a look-up never scans the rows of others.
    op.execute(
        f"CREATE VIEW {view} AS SELECT {', '.join(shown)}, t.step_id, t.position "
        "FROM runs CROSS JOIN steps ON steps.run_id = runs.id "
        f"CROSS JOIN {table} t ON t.step_id = steps.id "
        "LEFT JOIN parameters ON parameters.point_id = t.point_id AND parameters.name = 'mu'"
    )
