"""How long a result is whole, views that give what the commands give, and times of fetches."""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"

_NEVER = 253402300799
_WHOLE_UNTIL = f"""
    UPDATE runs SET whole_until = min(
        ifnull((SELECT min(expires) FROM (
            SELECT expires, sum(vrp_count) OVER (ORDER BY expires) AS lapsed,
                   sum(vrp_count) OVER () AS total
            FROM points JOIN path_expiries ON point_id = id)
            WHERE 100 * lapsed > total), {_NEVER}),
        ifnull((SELECT max(min(not_after, expires)) FROM point_vrps
                JOIN path_expiries USING (point_id) WHERE point_id), {_NEVER}))
    WHERE id = (SELECT max(id) FROM runs)"""


def upgrade() -> None:
    for name in ("vrps", "router_keys", "aspas", "warnings"):
        op.execute(f"DROP VIEW IF EXISTS {name}")
    op.rename_table("point_verdicts", "file_statuses")
    op.rename_table("point_expiries", "path_expiries")
    op.alter_column("repositories", "edition", new_column_name="held_version")
    for table, name, default in (
        ("runs", "whole_until", _NEVER),
        ("points", "lapses", _NEVER),
        ("points", "owed", 0),
    ):
        column = sa.Column(name, sa.Integer(), nullable=False, server_default=str(default))
        op.add_column(table, column)
    op.execute("UPDATE points SET lapses = crl_expires")
    op.execute(_WHOLE_UNTIL)
    for name in ("attempted_at", "failing_since", "next_try"):
        op.add_column("fetches", sa.Column(name, sa.Integer()))
