"""What each receiver was told is kept in files, which outlast a damaged database."""

from alembic import op

revision = "0014"
down_revision = "0013"


def upgrade() -> None:
    op.drop_table("told_problems")
