"""What fetching and judging need once they run apart, and indexes that keep publishing linear."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

# A provider below zero stands for a list that was not kept, which leaves its customer out.
_ASPAS = """CREATE VIEW aspas AS
    SELECT customer AS customer_asid, '[' || group_concat(provider) || ']' AS providers,
           min(expires) AS expires
    FROM (SELECT customer, provider, max(min(not_after, expires)) AS expires
          FROM point_providers AS listed JOIN point_expiries USING (point_id)
          WHERE provider != 0 OR NOT EXISTS (
              SELECT 1 FROM point_providers WHERE customer = listed.customer AND provider > 0)
          GROUP BY customer, provider ORDER BY customer, provider)
    GROUP BY customer
    HAVING min(provider) >= 0
       AND count(*) <= (SELECT most_providers FROM runs ORDER BY id DESC LIMIT 1)"""


def upgrade() -> None:
    op.add_column("repositories", sa.Column("pending_from", sa.Integer()))
    for name in ("limit_met", "overran"):
        op.add_column("points", sa.Column(name, sa.Text()))
    op.add_column(
        "points",
        sa.Column("payload_hash", sa.LargeBinary(), nullable=False, server_default=sa.text("x''")),
    )
    for name in ("published_at", "revision"):
        op.add_column("runs", sa.Column(name, sa.Integer(), nullable=False, server_default="0"))
    op.add_column(
        "runs", sa.Column("transports", sa.Text(), nullable=False, server_default="rrdp rsync")
    )
    op.execute("UPDATE runs SET published_at = validated_at")
    op.execute(
        "UPDATE runs SET transports = (SELECT replace(group_concat(DISTINCT transport), ',', ' ') "
        "FROM fetches) WHERE id = (SELECT max(id) FROM runs) AND EXISTS (SELECT 1 FROM fetches)"
    )

    op.drop_index("point_router_keys_by_asn")
    op.create_index("point_router_keys_by_asn", "point_router_keys", ["asn", "ski"])
    op.drop_index("withheld_by_prefix")
    op.create_index("withheld_by_prefix", "withheld_vrps", ["packed", "max_length", "asn"])
    op.create_index("withheld_by_asn", "withheld_router_keys", ["asn", "ski"])
    op.create_index("withheld_by_customer", "withheld_providers", ["customer", "provider"])
    op.create_index("runs_by_start", "runs", ["started_at"])
    op.create_index(
        "changes_by_fault",
        "changes",
        ["cause_code", "cause_uri"],
        sqlite_where=sa.text("cause_code NOT NULL"),
    )
    op.create_table(
        "touched_points",
        sa.Column("revision", sa.Integer(), primary_key=True),
        sa.Column("point_id", sa.Integer(), primary_key=True),
        sa.Column("has_new_payloads", sa.Boolean(), nullable=False),
        sqlite_with_rowid=False,
    )

    op.execute("DROP VIEW aspas")
    op.execute(_ASPAS)
