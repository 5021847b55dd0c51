"""Format 3: periodic orbits, and the criticality of special points."""

import sqlalchemy as sa
from alembic import op

from replicate.store.migrations.versions import format_1, format_2

revision = "3"
down_revision = "2"

ORBITS = """
    point_id:points branch_id:labels iteration:int kind_id:labels period:float unstable:int?
    minimum:json maximum:json mean:json multipliers:json error:float? fields_id:files?
    tangent_id:files?"""


def upgrade() -> None:
    """Add the column and the table, each with its view."""
    op.execute("DROP VIEW bifurcations")
    op.add_column("bifurcation_rows", sa.Column("criticality", sa.Text))
    columns = format_1.RECORDS["bifurcations", "bifurcation_rows"]
    added = format_2.ADDED["bifurcations"]
    format_2._view("bifurcations", "bifurcation_rows", f"{columns} {added} criticality:text?")
    format_1._table("orbit_rows", f"step_id:steps position:int {ORBITS}", key="step_id position")
    format_2._view("orbits", "orbit_rows", ORBITS)
