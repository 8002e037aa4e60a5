"""The indexes of unused files, of the certificates of CAs in trouble, and of prefix lists."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.create_index("directories_by_place", "directories", ["uri"])
    op.create_table("changed_directories", sa.Column("id", sa.Integer(), primary_key=True))
    op.execute("INSERT INTO changed_directories SELECT id FROM directories")
    op.create_table(
        "searched_files",
        sa.Column("file_id", sa.Integer(), primary_key=True),
        sa.Column("directory_id", sa.Integer(), nullable=False),
        sa.Column("is_unused", sa.Boolean(), nullable=False),
        sa.Column("has_keys", sa.Boolean(), nullable=False),
    )
    op.create_index("searched_files_by_directory", "searched_files", ["directory_id"])
    lacking = sa.text("NOT has_keys")
    op.create_index(
        "searched_files_without_keys", "searched_files", ["file_id"], sqlite_where=lacking
    )
    op.create_table(
        "search_keys",
        sa.Column("key", sa.LargeBinary(), primary_key=True),
        sa.Column("file_id", sa.Integer(), primary_key=True),
        sqlite_with_rowid=False,
    )
    op.create_index("search_keys_by_file", "search_keys", ["file_id"])
