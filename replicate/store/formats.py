"""The formats of a store: upgrading an old one, and reading it as it is."""

from __future__ import annotations

import threading
from pathlib import Path

import sqlalchemy as sa

FORMAT = "3"

_EMPTY = "'{}' AS parameters"


def _no_rows(columns: str) -> str:
    """A view of a kind of record that a format lacks."""
    names = f"run problem method finished mu branch {columns} step_id position".split()
    return f"SELECT {', '.join(f'NULL AS {name}' for name in names)}, {_EMPTY} WHERE 0"


_NO_ORBITS = {
    "orbits": _no_rows(
        "iteration kind period unstable minimum maximum mean multipliers error fields_id tangent_id"
    ),
    "orbit_rows": "SELECT NULL AS step_id WHERE 0",
}
STAND_INS = {
    "1": {
        "solves": f"SELECT *, {_EMPTY}, NULL AS tangent_id FROM main.solves",
        "roots": f"SELECT *, {_EMPTY} FROM main.roots",
        "estimates": f"SELECT *, {_EMPTY} FROM main.estimates",
        "bases": f"SELECT *, {_EMPTY} FROM main.bases",
        "errors": f"SELECT *, {_EMPTY} FROM main.errors",
        "bifurcations": (
            f"SELECT *, {_EMPTY}, NULL AS multiplicity, NULL AS curve, NULL AS criticality "
            "FROM main.bifurcations"
        ),
        "proofs": _no_rows("low high radius details curve_id"),
        "proof_rows": "SELECT NULL AS step_id WHERE 0",
        "parameters": "SELECT *, 0 AS position FROM main.parameters",
        **_NO_ORBITS,
    },
    "2": {"bifurcations": "SELECT *, NULL AS criticality FROM main.bifurcations", **_NO_ORBITS},
}
"""For each older format, the temporary views through which it reads like the present one."""

_alembic = threading.Lock()  # Alembic keeps the running migration in a global.


def format_of(connection: sa.Connection) -> str:
    """The format of a store's database."""
    return str(connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar())


def add_stand_ins(connection: sa.Connection, format: str) -> None:
    """Show an older format as the present one, to this connection alone."""
    for name, select in STAND_INS.get(format, {}).items():
        connection.exec_driver_sql(f"CREATE TEMP VIEW {name} AS {select}")


def upgrade(connection: sa.Connection) -> None:
    """Bring an empty or older database to the present format, in the caller's transaction."""
    from alembic import command
    from alembic.config import Config

    config = Config()
    scripts = Path(__file__).with_name("migrations")
    config.set_main_option("script_location", str(scripts).replace("%", "%%"))
    config.attributes["connection"] = connection
    with _alembic:
        command.upgrade(config, FORMAT)
