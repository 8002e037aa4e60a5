"""Findings that have ended are kept with their times, for as long as the rest of the history."""

import sqlalchemy as sa
from alembic import op

revision = "0016"
down_revision = "0015"

_REQUIRED = ("code", "severity", "uri", "action", "message", "found", "expected", "reference")
_OPTIONAL = ("letter", "publication_point", "repository")


def upgrade() -> None:
    op.create_table(
        "past_findings",
        sa.Column("id", sa.Integer(), primary_key=True),
        sa.Column("point_id", sa.Integer()),
        *(sa.Column(name, sa.Text(), nullable=False) for name in _REQUIRED),
        *(sa.Column(name, sa.Text()) for name in _OPTIONAL),
        sa.Column("files", sa.JSON(), nullable=False),
        sa.Column("first_seen", sa.Integer(), nullable=False),
        sa.Column("first_run", sa.Integer(), nullable=False),
        sa.Column("ended_at", sa.Integer(), nullable=False),
        sa.Column("lineage", sa.Text()),
        sa.Column("size", sa.Integer()),
    )
    op.create_index("past_findings_by_end", "past_findings", ["ended_at"])
    op.create_index("past_findings_by_share", "past_findings", ["lineage", "size"])
    # The last run resolved them. The next run gives each row its lineage and size.
    kept = ", ".join(("point_id", *_REQUIRED, *_OPTIONAL, "files", "first_seen", "first_run"))
    op.execute(
        f"""INSERT INTO past_findings ({kept}, ended_at)
        SELECT {kept}, max(first_seen, ifnull((SELECT max(published_at) FROM runs), 0))
        FROM resolved_findings GROUP BY code, uri, publication_point"""
    )
    op.drop_table("resolved_findings")
