"""Keeping what a result shows, when `--max-drop` holds that result back and it is undone."""

import pickle
from typing import IO

from sqlalchemy import Integer, literal_column, select

from rpvalidator.store.connection import Connection
from rpvalidator.store.schema import (
    changes,
    held_changes,
    watched_links,
    watched_routes,
    watched_vrps,
)
from rpvalidator.store.statements import compiled, taking

_ROWS_AT_ONCE = 5000
_SAME_CHANGE = ("asn", "kind", "gained", "packed", "ski", "max_length", "provider")


def undo_but_keep(connection: Connection, run_id: int, scratch: IO[bytes]) -> None:
    """Begin the transaction anew, with the held run's changes and what it did to watched routes.

    There may be a million changes, so they wait in a file.
    """
    queries = {table: select(table) for table in (watched_routes, watched_vrps, watched_links)}
    queries[held_changes] = select(*changes.c[tuple(held_changes.c.keys())]).where(
        changes.c.run_id == run_id
    )
    for query in queries.values():
        rows = connection.execute(compiled(query))
        while some := rows.fetchmany(_ROWS_AT_ONCE):
            pickle.dump(some, scratch)
        pickle.dump([], scratch)
    connection.rollback()

    connection.execute("BEGIN IMMEDIATE")
    scratch.seek(0)
    for table in queries:
        connection.run(table.delete())
        while some := pickle.load(scratch):
            connection.executemany(taking(table.insert(), *table.c.keys()), some)


def forget_changes_made(connection: Connection, run_id: int) -> None:
    """An edit of the SLURM files has made these changes, so they are not held."""
    is_same = (changes.c[name].is_(held_changes.c[name]) for name in _SAME_CHANGE)
    rowid = literal_column("held_changes.rowid", Integer)
    made = select(rowid).where(changes.c.run_id == run_id, *is_same).correlate(None)
    connection.run(held_changes.delete().where(rowid.in_(made)))


def forget_held_changes(connection: Connection) -> None:
    connection.run(held_changes.delete())
