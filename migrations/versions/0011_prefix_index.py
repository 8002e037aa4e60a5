"""An index for `WHERE prefix = ...` on the views. The routers' table needs no list of points."""

from alembic import op

revision = "0011"
down_revision = "0010"


def upgrade() -> None:
    op.create_index("point_vrps_by_prefix", "point_vrps", ["prefix", "max_length", "asn"])
    op.drop_table("touched_points")
