"""Removing what nothing refers to any more."""

from collections.abc import Collection

from sqlalchemy import exists, func, literal_column, select

from rpvalidator.model.times import DAY, HOUR
from rpvalidator.objects.tal import Tal
from rpvalidator.store.cache.encoding import decode_memory
from rpvalidator.store.connection import Connection
from rpvalidator.store.schema import (
    anchors,
    directories,
    fetch_hours,
    files,
    point_memories,
    points,
    repositories,
)
from rpvalidator.store.statements import among

GRACE = 7 * DAY
"""How long the state of a CA or repository is kept after it leaves the tree."""

_SHORT_GRACE = 3 * HOUR  # for a repository that no point names; any fetch of it has ended by then
_IS_NAMED = repositories.c.uri.in_(
    select(points.c.notify).where(points.c.notify.is_not(None))
) | exists().where(points.c.directory.between(repositories.c.uri, repositories.c.uri + "\x7f"))

# SQLite uses the partial index only for its very condition, which is not `retired = 1`.
RETIRED_FILES = (
    select(files.c.id).where(literal_column("retired")).with_hint(files, "INDEXED BY files_retired")
)
_WITH_RETIRED_FILES = select(directories.c.uri).where(
    directories.c.id.in_(RETIRED_FILES.with_only_columns(files.c.directory_id))
)
MEMORIES_NEAR_RETIRED_FILES = select(point_memories.c.point_id, point_memories.c.memory).where(
    point_memories.c.point_id.in_(
        select(points.c.id).where(points.c.directory.in_(_WITH_RETIRED_FILES))
    )
)


def forget_unused(
    connection: Connection, tals: list[Tal], repository_ids: Collection[int], clock: int
) -> None:
    """Note that these anchors and repositories are in use, and drop those long out of use."""
    run, used_at = connection.run, repositories.c.used_at
    renewal = (
        anchors.update().where(func.abs(anchors.c.used_at - clock) > HOUR).values(used_at=clock)
    )
    for tal in tals:
        run(renewal.where(anchors.c.name == tal.name, anchors.c.key_info == tal.key_info))
    run(anchors.delete().where(anchors.c.used_at < clock - GRACE))

    renewal = repositories.update().where(func.abs(used_at - clock) > HOUR).values(used_at=clock)
    run(renewal.where(among(repositories.c.id, repository_ids)))
    is_unused = (used_at < clock - GRACE) | ((used_at < clock - _SHORT_GRACE) & ~_IS_NAMED)
    if unused := run(select(repositories.c.id).where(is_unused)).scalars().all():
        is_theirs = among(directories.c.repository_id, unused)
        theirs = select(directories.c.id).where(is_theirs)
        run(files.update().where(files.c.directory_id.in_(theirs)).values(retired=True))
        # A last good copy may hold on to such a directory, which now belongs to no repository.
        run(
            directories.update()
            .where(is_theirs)
            .values(repository_id=-directories.c.id, file_count=0)
        )
        # The ids may be given again.
        run(fetch_hours.delete().where(among(fetch_hours.c.repository_id, unused)))
        run(repositories.delete().where(among(repositories.c.id, unused)))


def sweep_retired_files(connection: Connection) -> None:
    """A retired file goes as soon as no point on its directory remembers it.

    Every point must have seen its directory's changes.
    """
    unneeded = set(connection.run(RETIRED_FILES).scalars())
    for _, memory in connection.run(MEMORIES_NEAR_RETIRED_FILES):
        unneeded -= decode_memory(memory).file_ids
    connection.run(files.delete().where(among(files.c.id, unneeded)))
    being_updated = select(repositories.c.id).where(repositories.c.pending_from > 0)
    connection.run(
        directories.delete().where(
            directories.c.file_count == 0,
            ~exists().where(files.c.directory_id == directories.c.id),
            directories.c.repository_id.not_in(being_updated),
        )
    )
