"""The problems that each receiver was last told of. A finding that has no rule now is removed."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    op.create_table(
        "told_problems",
        sa.Column("receiver", sa.Text(), primary_key=True),
        sa.Column("problems", sa.JSON(), nullable=False),
    )
    for table in ("findings", "resolved_findings"):
        op.execute(f"DELETE FROM {table} WHERE code = 'local.settings-changed'")
