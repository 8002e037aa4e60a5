"""Keeping the index that `result/search.py` reads.

The index lists the unused files, the certificates of CAs in trouble, and signed prefix lists. Each
publication brings that list up to date, for what has changed. The files get their keys afterwards,
a few at a time, so that routers do not wait for them to be decoded.
"""

import json
from collections.abc import Callable, Collection, Iterable

from rpvalidator.store.cache.cleaning import forget_searched_files
from rpvalidator.store.connection import AMONG, Connection
from rpvalidator.store.result.search import (
    CERTIFICATE_OF_POINT,
    IS_TROUBLED,
    UNUSED_IN_CHANGED_DIRECTORIES,
)

_BYTES_AT_ONCE = 2 << 20
_FILES_AT_ONCE = 1000


def note_points(connection: Connection, point_ids: Collection[int]) -> None:
    """They come, go or are judged anew. That can change what is unused in any copy of theirs."""
    connection.execute(
        "INSERT OR IGNORE INTO changed_directories SELECT directories.id "
        f"FROM points CROSS JOIN directories ON uri = directory WHERE points.id {AMONG}",
        (json.dumps(list(point_ids)),),
    )


def list_unused_files(connection: Connection) -> None:
    """Call this once the points, their statuses and their findings are stored."""
    execute = connection.execute
    used = execute(
        "SELECT file_id FROM searched_files WHERE directory_id IN changed_directories "
        f"AND is_unused AND file_id NOT IN (SELECT id FROM ({UNUSED_IN_CHANGED_DIRECTORIES}))"
    )
    forget_searched_files(connection, [file_id for (file_id,) in used])
    execute(
        f"INSERT INTO searched_files SELECT *, 1, 0 FROM ({UNUSED_IN_CHANGED_DIRECTORIES}) "
        "WHERE true ON CONFLICT (file_id) DO UPDATE SET is_unused = 1 WHERE NOT is_unused"
    )
    execute("DELETE FROM changed_directories")


def list_troubled_cas(connection: Connection, among: Collection[int] | None) -> None:
    """Looks at these points, or with None at all. A certificate stays listed while it is held."""
    chosen = "? IS NULL" if among is None else f"points.id {AMONG}"
    connection.execute(
        "INSERT OR IGNORE INTO searched_files SELECT files.id, files.directory_id, 0, 0 "
        f"FROM points CROSS JOIN files ON files.id = {CERTIFICATE_OF_POINT} "
        f"WHERE {chosen} AND dormant_since IS NULL AND {IS_TROUBLED}",
        (None if among is None else json.dumps(list(among)),),
    )


def list_prefix_lists(connection: Connection, point_ids: Collection[int]) -> None:
    """They give no payload, so no other table leads to them. Each stays listed while it is held."""
    connection.execute(
        "INSERT OR IGNORE INTO searched_files SELECT id, directory_id, 0, 0 FROM files WHERE id IN "
        f"(SELECT file_id FROM file_statuses WHERE point_id {AMONG} AND name GLOB '*.spl')",
        (json.dumps(list(point_ids)),),
    )


def forget_keys(connection: Connection) -> None:
    connection.execute("DELETE FROM search_keys")
    connection.execute("UPDATE searched_files SET has_keys = 0")


def lacks_keys(connection: Connection) -> bool:
    return bool(
        connection.execute("SELECT 1 FROM searched_files WHERE NOT has_keys LIMIT 1").fetchall()
    )


def add_some_keys(connection: Connection, keys_of: Callable[[str, bytes], Iterable[bytes]]) -> None:
    """This takes about a tenth of a second."""
    execute, bytes_left = connection.execute, _BYTES_AT_ONCE
    lacking = "SELECT file_id FROM searched_files WHERE NOT has_keys LIMIT ?"
    for (file_id,) in execute(lacking, (_FILES_AT_ONCE,)).fetchall():
        for name, content in execute("SELECT name, content FROM files WHERE id = ?", (file_id,)):
            rows = [(key, file_id) for key in keys_of(name, content)]
            connection.executemany("INSERT INTO search_keys VALUES (?,?)", rows)
            bytes_left -= len(content)
        execute("UPDATE searched_files SET has_keys = 1 WHERE file_id = ?", (file_id,))
        if bytes_left < 0:
            break
