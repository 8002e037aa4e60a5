"""An index that finds the signed prefix lists among the files of a result."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.create_index(
        "point_verdicts_of_prefix_lists",
        "point_verdicts",
        ["file_id"],
        sqlite_where=sa.text("substr(name, -4) = '.spl'"),
    )
