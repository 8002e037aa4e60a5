"""Attempts, the held result, watched routes, the history of fetches, and the pages' indexes."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.create_table(
        "attempts",
        sa.Column("id", sa.Integer(), primary_key=True),
        sa.Column("first_at", sa.Integer(), nullable=False),
        sa.Column("last_at", sa.Integer(), nullable=False),
        sa.Column("times", sa.Integer(), nullable=False),
        sa.Column("outcome", sa.Text(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("setup", sa.JSON(), nullable=False),
    )
    op.create_table(
        "held_changes",
        sa.Column("run_id", sa.Integer(), nullable=False),
        sa.Column("asn", sa.Integer(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("ta", sa.Text(), nullable=False),
        sa.Column("gained", sa.Boolean(), nullable=False),
        *(sa.Column(name, sa.LargeBinary()) for name in ("packed", "ski")),
        *(sa.Column(name, sa.Integer()) for name in ("max_length", "provider")),
        *(sa.Column(name, sa.Text()) for name in ("prefix", "uri", "cause", "cause_uri")),
        sa.Column("cause_code", sa.Text()),
    )
    op.create_table(
        "watched_routes",
        sa.Column("packed", sa.LargeBinary(), primary_key=True),
        sa.Column("asn", sa.Integer(), primary_key=True),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("since", sa.Integer(), nullable=False),
        sa.Column("checked_at", sa.Integer(), nullable=False),
        sa.Column("expires", sa.Integer()),
        sa.Column("cause", sa.Text()),
        sa.Column("roa", sa.Text()),
        sa.Column("is_listed", sa.Boolean(), nullable=False),
    )
    op.create_table(
        "watched_vrps",
        sa.Column("asn", sa.Integer(), primary_key=True),
        sa.Column("packed", sa.LargeBinary(), primary_key=True),
        sa.Column("max_length", sa.Integer(), primary_key=True),
        sa.Column("first_seen", sa.Integer(), nullable=False),
        sa.Column("gone_at", sa.Integer()),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "watched_links",
        sa.Column("uri", sa.Text(), primary_key=True),
        sa.Column("expires", sa.Integer(), nullable=False),
        sa.Column("checked_at", sa.Integer(), nullable=False),
        sa.Column("renewals", sa.JSON(), nullable=False),
    )
    op.create_table(
        "fetch_hours",
        sa.Column("hour", sa.Integer(), primary_key=True),
        sa.Column("repository_id", sa.Integer(), primary_key=True),
        sa.Column("fetches", sa.Integer(), nullable=False),
        sa.Column("failures", sa.Integer(), nullable=False),
        sa.Column("total_ms", sa.Integer(), nullable=False),
        sa.Column("longest_ms", sa.Integer(), nullable=False),
        sa.Column("last_at_ms", sa.Integer(), nullable=False),
        *(sa.Column(name, sa.Text()) for name in ("serial", "error_code", "error_detail")),
        sqlite_with_rowid=False,
    )
    for name, column, condition in (
        ("points_of_anchors", "id", "parent_id IS NULL"),
        ("points_with_unused_files", "id", "invalid_files OR ignored_files"),
        ("points_by_end", "min(until, not_after)", "usable AND dormant_since IS NULL"),
    ):
        op.create_index(name, "points", [sa.text(column)], sqlite_where=sa.text(condition))
    op.create_index("findings_by_uri", "findings", ["uri"])
    op.create_index("findings_by_code", "findings", ["code"])
