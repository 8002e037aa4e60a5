"""`explain` reads the unused files themselves, and needs no index of them."""

from alembic import op

revision = "0012"
down_revision = "0011"


def upgrade() -> None:
    for name in ("search_keys", "searched_files", "changed_directories"):
        op.drop_table(name)
