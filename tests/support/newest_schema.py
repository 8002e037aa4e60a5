"""The script for a new database. `python -m tests.support.newest_schema` writes it anew."""

import sqlite3
from contextlib import closing

from rpvalidator.store.database import migrate
from tests.support.outside import ROOT

SCRIPT = ROOT / "migrations/newest.sql"

_HEAD = "-- What the migrations build. `python -m tests.support.newest_schema` writes this file.\n"


def script():
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as connection:
        migrate(connection)
        own = "SELECT sql FROM sqlite_master WHERE name NOT LIKE 'sqlite%' ORDER BY rowid"
        statements = [statement for (statement,) in connection.execute(own)]
        (revision,) = connection.execute("SELECT * FROM alembic_version").fetchone()
    statements.append(f"INSERT INTO alembic_version VALUES ('{revision}')")
    lines = "".join(f"\n{each};\n" for each in statements).splitlines()
    return _HEAD + "".join(f"{line.rstrip()}\n" for line in lines)


if __name__ == "__main__":
    SCRIPT.write_text(script())
