"""What was served in the past, and the periods that have no answer.

Earlier releases recorded gains and losses, but no expiries and no router's public key. So their
history answers for the instants of its runs, back to the last change of a key, gap or step of the
clock.
"""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0015"
down_revision = "0007"

_PAYLOADS: dict[str, dict[str, Any]] = {
    "past_vrps": {"packed": sa.LargeBinary, "max_length": sa.Integer, "asn": sa.Integer},
    "past_router_keys": {"asn": sa.Integer, "ski": sa.LargeBinary, "public_key": sa.LargeBinary},
    "past_providers": {"customer": sa.Integer, "provider": sa.Integer},
}
# A gain names one trust anchor. The payload was absent under every other that it has ever had, too.
_FROM_CHANGES = """
    INSERT INTO {table} ({columns}, ta, expires, at, run_id, point_id)
    SELECT {values}, anchor, CASE WHEN gained THEN 0 ELSE published_at - 1 END, published_at,
           run_id, ifnull(point_id, 0)
    FROM changes AS change JOIN runs ON runs.id = run_id CROSS JOIN (
        SELECT ta AS anchor FROM changes UNION SELECT ta FROM path_expiries)
    WHERE kind = '{kind}' AND (anchor = ta OR gained AND anchor IN (
        SELECT ta FROM changes WHERE ({values}) = ({own})
        UNION ALL SELECT ta FROM {rows} JOIN path_expiries USING (point_id)
        WHERE ({columns}) = ({own})))
    ORDER BY run_id"""
_LAST_UNRECORDED = """
    SELECT max(max(published_at, validated_at)) FROM runs WHERE id < max(
        (SELECT ifnull(max(run_id), 0) FROM changes WHERE kind = 'router_key'),
        (SELECT ifnull(max(last_run), 0) FROM history_gaps),
        (SELECT ifnull(max(later.id), 0) FROM runs AS later JOIN runs AS earlier
         ON earlier.id = later.id - 1 WHERE later.published_at < earlier.validated_at))"""
_LAST_PUBLISHED = "SELECT max(published_at, validated_at) FROM runs ORDER BY id DESC LIMIT 1"


def upgrade() -> None:
    for table, key in _PAYLOADS.items():
        texts = ("prefix", "ta") if table == "past_vrps" else ("ta",)
        numbers = ("expires", "at", "run_id", "point_id")
        required = key | dict.fromkeys(texts, sa.Text) | dict.fromkeys(numbers, sa.Integer)
        op.create_table(
            table,
            sa.Column("id", sa.Integer(), primary_key=True),
            *(sa.Column(name, kind, nullable=False) for name, kind in required.items()),
            sa.Column("signed_at", sa.Integer()),
            sa.Column("expired_uri", sa.Text()),
        )
        op.create_index(f"{table}_by_payload", table, [*key, "ta", "at"])
        op.create_index(f"{table}_by_run", table, ["run_id"])
    op.create_table(
        "blanks",
        sa.Column("since", sa.Integer(), primary_key=True),
        sa.Column("reason", sa.Text(), primary_key=True),
        sa.Column("until", sa.Integer(), nullable=False),
    )
    op.create_index("blanks_by_end", "blanks", ["until"])

    vrp = "packed, max_length, asn, prefix"
    for table, columns, values, kind in (
        ("past_vrps", vrp, vrp, "vrp"),
        ("past_providers", "customer, provider", "asn, provider", "aspa"),
    ):
        own = ", ".join(f"change.{name}" for name in values.split(", "))
        names = {"table": table, "rows": table.replace("past_", "point_"), "kind": kind}
        op.execute(_FROM_CHANGES.format(columns=columns, values=values, own=own, **names))
    for reason, end in (
        ("unrecorded", f"({_LAST_UNRECORDED})"),
        ("between-runs", f"({_LAST_PUBLISHED}) - 1"),
    ):
        op.execute(
            f"INSERT INTO blanks (since, reason, until) SELECT 0, '{reason}', {end} WHERE {end} > 0"
        )
