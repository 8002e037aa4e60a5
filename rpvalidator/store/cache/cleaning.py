"""Removing what nothing refers to any more."""

import json
from collections.abc import Collection

from rpvalidator.model.times import DAY, HOUR
from rpvalidator.objects.tal import Tal
from rpvalidator.store.cache.encoding import decode_memory
from rpvalidator.store.connection import AMONG, Connection

GRACE = 7 * DAY
"""How long the state of a CA or repository is kept after it leaves the tree."""

_SHORT_GRACE = 3 * HOUR  # for a repository that no point names; any fetch of it has ended by then
_IS_NAMED = """(uri IN (SELECT notify FROM points WHERE notify NOT NULL)
    OR EXISTS (SELECT 1 FROM points WHERE directory BETWEEN uri AND uri || char(127)))"""


def forget_unused(
    connection: Connection, tals: list[Tal], repositories: Collection[int], clock: int
) -> None:
    """Note that these anchors and repositories are in use, and drop those long out of use."""
    execute, is_outdated = connection.execute, f"abs(used_at - ?1) > {HOUR}"
    connection.executemany(
        f"UPDATE anchors SET used_at = ?1 WHERE {is_outdated} AND name = ?2 AND key_info = ?3",
        [(clock, tal.name, tal.key_info) for tal in tals],
    )
    execute(
        f"UPDATE repositories SET used_at = ?1 WHERE {is_outdated} AND id {AMONG}",
        (clock, json.dumps(list(repositories))),
    )
    execute("DELETE FROM anchors WHERE used_at < ?", (clock - GRACE,))
    unused = execute(
        f"SELECT id FROM repositories WHERE used_at < ? OR (used_at < ? AND NOT {_IS_NAMED})",
        (clock - GRACE, clock - _SHORT_GRACE),
    ).fetchall()
    for statement in (
        "UPDATE files SET retired = 1 WHERE directory_id IN "
        "(SELECT id FROM directories WHERE repository_id = ?)",
        # A last good copy may hold on to such a directory, which now belongs to no repository.
        "UPDATE directories SET repository_id = -id, file_count = 0 WHERE repository_id = ?",
        "DELETE FROM fetch_hours WHERE repository_id = ?",  # the id may be given again
        "DELETE FROM repositories WHERE id = ?",
    ):
        connection.executemany(statement, unused)


def sweep_retired_files(connection: Connection) -> None:
    """A retired file goes as soon as no point on its directory remembers it.

    Every point must have seen its directory's changes.
    """
    execute = connection.execute
    retired = "FROM files INDEXED BY files_retired WHERE retired"
    memories = execute(
        "SELECT memory FROM point_memories JOIN points ON id = point_id WHERE directory IN "
        f"(SELECT uri FROM directories WHERE id IN (SELECT directory_id {retired}))"
    )
    unneeded = {row[0] for row in execute(f"SELECT id {retired}")}
    for (memory,) in memories:
        unneeded -= decode_memory(memory).file_ids
    execute(f"DELETE FROM files WHERE id {AMONG}", (json.dumps(list(unneeded)),))
    execute(
        "DELETE FROM directories WHERE file_count = 0 "
        "AND NOT EXISTS (SELECT 1 FROM files WHERE directory_id = directories.id) "
        "AND repository_id NOT IN (SELECT id FROM repositories WHERE pending_from)"
    )
