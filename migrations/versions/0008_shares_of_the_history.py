"""Each CA's share of the history, and the local exceptions that the result has.

Earlier changes count against no CA. They go when their runs do.
"""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    for table in ("changes", "held_changes"):
        op.add_column(table, sa.Column("point_id", sa.Integer()))
    op.create_table(
        "history_sizes",
        sa.Column("lineage", sa.Text(), primary_key=True),
        sa.Column("run_id", sa.Integer(), primary_key=True),
        sa.Column("size", sa.Integer(), nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_index("history_sizes_by_run", "history_sizes", ["run_id"])
    op.create_table(
        "history_gaps",
        sa.Column("directory", sa.Text(), primary_key=True),
        sa.Column("first_run", sa.Integer(), nullable=False),
        sa.Column("last_run", sa.Integer(), nullable=False),
    )
    op.create_table("applied_exceptions", sa.Column("digest", sa.LargeBinary(), nullable=False))
