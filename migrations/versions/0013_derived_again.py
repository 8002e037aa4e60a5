"""When each point was last judged afresh."""

import sqlalchemy as sa
from alembic import op

revision = "0013"
down_revision = "0012"


def upgrade() -> None:
    column = sa.Column("derived_at", sa.Integer(), nullable=False, server_default="0")
    op.add_column("points", column)
