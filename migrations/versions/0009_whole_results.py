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
            FROM points JOIN point_expiries ON point_id = id)
            WHERE 100 * lapsed > total), {_NEVER}),
        ifnull((SELECT max(min(not_after, expires)) FROM point_vrps
                JOIN point_expiries USING (point_id) WHERE point_id), {_NEVER}))
    WHERE id = (SELECT max(id) FROM runs)"""

# NULL while the result is not whole, so that no row passes.
_NOW = """(SELECT CASE WHEN now <= whole_until THEN now END FROM (
    SELECT whole_until, CASE WHEN fixed_time THEN validated_at
        ELSE CAST(strftime('%s', 'now') AS INTEGER) END AS now
    FROM runs ORDER BY id DESC LIMIT 1))"""
_EXPIRES = "min(not_after, expires)"
_TA = f"substr(min(printf('%012d', 999999999999 - {_EXPIRES}) || ta), 13)"
_VIEWS = {
    "vrps": f"""SELECT asn, prefix, max_length, {_TA} AS ta, max({_EXPIRES}) AS expires
    FROM point_vrps JOIN point_expiries USING (point_id) WHERE {_EXPIRES} >= {_NOW}
    GROUP BY packed, max_length, asn""",
    "router_keys": f"""SELECT asn, hex(ski) AS ski, public_key, {_TA} AS ta,
        max({_EXPIRES}) AS expires
    FROM point_router_keys JOIN point_expiries USING (point_id) WHERE {_EXPIRES} >= {_NOW}
    GROUP BY asn, point_router_keys.ski, public_key""",
    "aspas": f"""WITH listed AS (
        SELECT customer, provider, max({_EXPIRES}) AS expires
        FROM point_providers JOIN point_expiries USING (point_id) WHERE {_EXPIRES} >= {_NOW}
        GROUP BY customer, provider)
    SELECT customer AS customer_asid, '[' || group_concat(provider) || ']' AS providers,
        min(expires) AS expires
    FROM (SELECT * FROM listed WHERE provider != 0
          OR customer NOT IN (SELECT customer FROM listed WHERE provider > 0)
          ORDER BY customer, provider)
    GROUP BY customer
    HAVING min(provider) >= 0
        AND count(*) <= (SELECT most_providers FROM runs ORDER BY id DESC LIMIT 1)""",
}


def upgrade() -> None:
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
    for name, query in _VIEWS.items():
        op.execute(f"DROP VIEW {name}")
        op.execute(f"CREATE VIEW {name} AS {query}")
