"""Giving back the space that replaced files leave, with SQLite's VACUUM.

A replaced manifest leaves a hole among files that stay, and no new row fills it. A vacuum rewrites
the whole database while publication waits, so it is put off until it can save a quarter.

`PRAGMA user_version` holds the megabytes that the last vacuum left beyond the objects' usual room.
A long history therefore causes one vacuum, and not one after each publication.
"""

import os
import shutil
import sqlite3
from contextlib import suppress

from sqlalchemy import func, select

from rpvalidator.store.connection import Connection
from rpvalidator.store.database import Database
from rpvalidator.store.schema import repositories

_USUAL_ROOM = 1.5  # times the objects' size, in a fresh database
_LEAST_SAVING = 32  # megabytes
_MEGABYTE = 1_000_000
_HELD = select(func.total(repositories.c.byte_count), func.count(repositories.c.pending_from))


def vacuum_if_worthwhile(database: Database) -> None:
    """A failure or a kill loses nothing. The next try then waits for as much growth again."""
    connection = database.driver
    with database.turn(), suppress(sqlite3.Error, OSError):
        object_bytes, unfinished_updates = connection.run(_HELD).one()
        usual, size = _USUAL_ROOM * object_bytes / _MEGABYTE, _megabytes(connection)
        needed = usual + _pragma(connection, "user_version")
        if unfinished_updates or size - needed < max(size / 4, _LEAST_SAVING):
            return
        # SQLite makes a temporary copy, and then writes it to the log. They may share a disk.
        temporary = os.environ.get("SQLITE_TMPDIR") or os.environ.get("TMPDIR") or "/var/tmp"
        free = min(shutil.disk_usage(each).free for each in (database.path.parent, temporary))
        if free > 2 * size * _MEGABYTE:
            _note_excess(connection, usual)
            connection.execute("VACUUM")
            _note_excess(connection, usual)


def _note_excess(connection: Connection, usual: float) -> None:
    connection.execute(f"PRAGMA user_version = {max(round(_megabytes(connection) - usual), 0)}")


def _megabytes(connection: Connection) -> float:
    return _pragma(connection, "page_count") * _pragma(connection, "page_size") / _MEGABYTE


def _pragma(connection: Connection, name: str) -> int:
    return int(connection.execute(f"PRAGMA {name}").fetchone()[0])
