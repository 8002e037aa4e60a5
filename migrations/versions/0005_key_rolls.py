"""The acceptance timers of successor keys, and the keys that replace those of the TALs."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.create_table(
        "key_rolls",
        sa.Column("name", sa.Text(), primary_key=True),
        sa.Column("roll", sa.JSON(), nullable=False),
    )
