"""Removing what nothing refers to any more."""

import json
from collections.abc import Collection

from sqlalchemy import Connection, delete, select, update

from rpvalidator.model.times import DAY
from rpvalidator.store.encoding import decode_memory
from rpvalidator.store.schema import (
    anchors,
    changes,
    directories,
    files,
    point_memories,
    points,
    repositories,
    runs,
)

GRACE = 7 * DAY
"""How long a CA or repository may be out of the tree and still find its last state on return."""


def clean(
    connection: Connection, used_repositories: Collection[int], clock: int, history: int
) -> None:
    """Runs in the publishing transaction, when every point has seen its directory's changes."""
    forgotten = points.c.dormant_since < clock - GRACE
    of_forgotten = point_memories.c.point_id.in_(select(points.c.id).where(forgotten))
    connection.execute(delete(point_memories).where(of_forgotten))
    connection.execute(delete(points).where(forgotten))
    connection.execute(delete(anchors).where(anchors.c.used_at < clock - GRACE))
    old = runs.c.started_at < clock - history
    connection.execute(delete(changes).where(changes.c.run_id.in_(select(runs.c.id).where(old))))
    connection.execute(delete(runs).where(old))

    used = repositories.c.id.in_(used_repositories)
    connection.execute(update(repositories).where(used).values(used_at=clock))
    _abandon_repositories(connection, clock - GRACE)
    _sweep_retired_files(connection)


def _abandon_repositories(connection: Connection, unused_since: int) -> None:
    unused = repositories.c.used_at < unused_since
    theirs = directories.c.repository_id.in_(select(repositories.c.id).where(unused))
    within = files.c.directory_id.in_(select(directories.c.id).where(theirs))
    connection.execute(update(files).where(within).values(retired=True))
    # A last good copy may hold on to such a directory, which now belongs to no repository.
    connection.execute(
        update(directories).where(theirs).values(repository_id=-directories.c.id, file_count=0)
    )
    connection.execute(delete(repositories).where(unused))


def _sweep_retired_files(connection: Connection) -> None:
    """A retired file goes as soon as no point on its directory remembers it."""
    execute = connection.exec_driver_sql
    retired = "FROM files INDEXED BY files_retired WHERE retired"
    memories = execute(
        "SELECT memory FROM point_memories JOIN points ON id = point_id WHERE directory IN "
        f"(SELECT uri FROM directories WHERE id IN (SELECT directory_id {retired}))"
    )
    unneeded = set(execute(f"SELECT id {retired}").scalars())
    for memory in memories.scalars():
        unneeded -= decode_memory(memory).file_ids
    execute(
        "DELETE FROM files WHERE id IN (SELECT value FROM json_each(?))",
        (json.dumps(list(unneeded)),),
    )
    execute(
        "DELETE FROM directories WHERE file_count = 0 "
        "AND NOT EXISTS (SELECT 1 FROM files WHERE directory_id = directories.id)"
    )
