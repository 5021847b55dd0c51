"""Format 2: several parameters, tangents, curves of special points, and proofs."""

import sqlalchemy as sa
from alembic import op

from replicate.store.migrations.versions import format_1

revision = "2"
down_revision = "1"

PROOFS = """
    point_id:points branch_id:labels low:float high:float radius:float? details:json
    curve_id:files?"""
ADDED = {"solves": "tangent_id:files?", "bifurcations": "multiplicity:int? curve:int?"}


def upgrade() -> None:
    """Add the columns and the table, and define the views anew."""
    for view, _ in format_1.RECORDS:
        op.execute(f"DROP VIEW {view}")
    op.add_column(
        "parameters", sa.Column("position", sa.Integer, nullable=False, server_default="0")
    )
    for name in ("multiplicity", "curve"):
        op.add_column("bifurcation_rows", sa.Column(name, sa.Integer))
    with op.batch_alter_table("solve_rows", table_kwargs={"sqlite_with_rowid": False}) as table:
        table.add_column(sa.Column("tangent_id", sa.Integer))
        table.create_foreign_key("fk_solve_rows_tangent_id", "files", ["tangent_id"], ["id"])
    format_1._table("proof_rows", f"step_id:steps position:int {PROOFS}", key="step_id position")
    for (view, rows), columns in (format_1.RECORDS | {("proofs", "proof_rows"): PROOFS}).items():
        _view(view, rows, f"{columns} {ADDED.get(view, '')}")


def _view(view: str, table: str, columns: str) -> None:
    path = "(SELECT 'arrays/' || sha256 || '.nc' FROM files WHERE id = t.{} AND state = 'stored')"
    # A point's key lists its parameters, and has a comma only if there are several.
    several = "(SELECT key FROM points WHERE id = t.point_id AND instr(key, ','))"
    shown = ["runs.id AS run", "runs.problem", "runs.method", "runs.finished"]
    for column in columns.split():
        name, kind = column.rstrip("?").split(":")
        stem = name.removesuffix("_id")
        if kind == "points":
            shown.append("first.value AS mu")
        elif kind == "labels":
            shown.append(f"(SELECT text FROM labels WHERE id = t.{name}) AS {stem}")
        elif kind == "files":
            shown += [f"t.{name}", f"{path.format(name)} AS {stem}_file"]
        else:
            shown.append(f"t.{name}")
    # CROSS JOIN makes SQLite pick the runs first, so a look-up never scans the rows of others.
    op.execute(
        f"CREATE VIEW {view} AS SELECT {', '.join(shown)}, t.step_id, t.position, "
        f"coalesce({several}, '{{}}') AS parameters "
        "FROM runs CROSS JOIN steps ON steps.run_id = runs.id "
        f"CROSS JOIN {table} t ON t.step_id = steps.id "
        "LEFT JOIN parameters first ON first.point_id = t.point_id AND first.position = 0"
    )
