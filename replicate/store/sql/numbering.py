"""The numbers of runs, none of which is given out twice.

SQLite takes one more than the highest number in use, which after a removal is a number that was
in use before. Then a repeated `remove --run N`, or a script that has kept a number, would meet
another run. So a removal notes the highest number in a flag, which earlier releases ignore.
"""

from __future__ import annotations

import sqlalchemy as sa

from replicate.store.sql.schema import Flag, RunRow

RETIRED = "runs numbered up to "
"""The flag's name, which ends in the number."""


def next_run_number(connection: sa.Connection) -> int:
    """One more than the highest number that a run has ever had."""
    in_use = connection.scalar(sa.select(sa.func.max(RunRow.id))) or 0
    flags = connection.scalars(sa.select(Flag.name).where(Flag.name.startswith(RETIRED)))
    retired = [int(name.removeprefix(RETIRED)) for name in flags]
    return max([in_use, *retired]) + 1


def retire_run_numbers(connection: sa.Connection) -> None:
    """Call this in the transaction that deletes runs, before it does."""
    highest = next_run_number(connection) - 1
    connection.execute(sa.delete(Flag).where(Flag.name.startswith(RETIRED)))
    connection.execute(sa.insert(Flag).values(name=f"{RETIRED}{highest}"))
