"""Keeping the changes of a result that `--max-drop` holds back, whose transaction is undone."""

import pickle
import sqlite3
from typing import IO

_ROWS_AT_ONCE = 5000


def keep_only_changes(connection: sqlite3.Connection, run_id: int, scratch: IO[bytes]) -> None:
    """End the publishing transaction. There may be a million changes, so they wait in a file."""
    rows = connection.execute("SELECT * FROM changes WHERE run_id = ?", (run_id,))
    while some := rows.fetchmany(_ROWS_AT_ONCE):
        pickle.dump(some, scratch)
    pickle.dump([], scratch)
    connection.rollback()

    connection.execute("BEGIN IMMEDIATE")
    forget_held_changes(connection)
    scratch.seek(0)
    while some := pickle.load(scratch):
        marks = ",".join("?" * len(some[0]))
        connection.executemany(f"INSERT INTO held_changes VALUES ({marks})", some)
    connection.commit()


def forget_held_changes(connection: sqlite3.Connection) -> None:
    connection.execute("DELETE FROM held_changes")
