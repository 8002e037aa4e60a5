"""Keeping what a result shows, when `--max-drop` holds that result back and it is undone."""

import pickle
from typing import IO

from rpvalidator.store.connection import Connection

_ROWS_AT_ONCE = 5000
_WATCHED = ("watched_routes", "watched_vrps", "watched_links")
_SAME_CHANGE = "asn, kind, gained, packed, ski, max_length, provider"


def undo_but_keep(connection: Connection, run_id: int, scratch: IO[bytes]) -> None:
    """Begin the transaction anew, with the held run's changes and what it did to watched routes.

    There may be a million changes, so they wait in a file.
    """
    queries = {table: f"SELECT * FROM {table}" for table in _WATCHED}
    queries["held_changes"] = f"SELECT * FROM changes WHERE run_id = {run_id}"
    for query in queries.values():
        rows = connection.execute(query)
        while some := rows.fetchmany(_ROWS_AT_ONCE):
            pickle.dump(some, scratch)
        pickle.dump([], scratch)
    connection.rollback()

    connection.execute("BEGIN IMMEDIATE")
    scratch.seek(0)
    for table in queries:
        connection.execute(f"DELETE FROM {table}")
        while some := pickle.load(scratch):
            marks = ",".join("?" * len(some[0]))
            connection.executemany(f"INSERT INTO {table} VALUES ({marks})", some)


def forget_changes_made(connection: Connection, run_id: int) -> None:
    """An edit of the SLURM files has made these changes, so they are not held."""
    connection.execute(
        f"DELETE FROM held_changes WHERE rowid IN (SELECT held.rowid FROM changes AS made "
        f"JOIN held_changes AS held WHERE made.run_id = ? AND ({_columns('made')}) IS "
        f"({_columns('held')}))",
        (run_id,),
    )


def forget_held_changes(connection: Connection) -> None:
    connection.execute("DELETE FROM held_changes")


def _columns(table: str) -> str:
    return ", ".join(f"{table}.{name}" for name in _SAME_CHANGE.split(", "))
