"""Writing what was fetched: anchor certificates, and each repository's files and state.

What `CacheWriter` holds in memory changes only during a turn at the writer. So whoever has the
turn sees the same cache in memory as in the database.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from sqlalchemy import select

from rpvalidator.model.findings import Reason
from rpvalidator.model.limits import Limits
from rpvalidator.model.repository import Address, FetchHealth, HeldVersion, Repository, Transport
from rpvalidator.model.shares import Lineage
from rpvalidator.objects.tal import Tal
from rpvalidator.store.cache.update import Update, discard_pending
from rpvalidator.store.connection import Connection, decoding
from rpvalidator.store.database import Database
from rpvalidator.store.schema import anchors, repositories
from rpvalidator.store.statements import replacing


class HeldAnchor(NamedTuple):
    uri: str  # where it came from
    certificate: bytes


class CacheWriter:
    def __init__(self, database: Database, limits: Limits, clock: Callable[[], float]) -> None:
        self.path = database.path
        self._database = database
        self._limits = limits
        self._clock = clock
        self._updated: deque[tuple[Address, list[str]]] = deque()
        with database.transaction() as connection, decoding("a repository's record"):
            discard_pending(connection)
            stored = map(_repository, connection.run(select(repositories)))
            self.repositories = {each.address: each for each in stored}
            self._anchors = {
                (row.name, row.key_info): HeldAnchor(row.uri, row.certificate)
                for row in connection.run(select(anchors))
            }
        self._successes = max((each.health.order for each in self.repositories.values()), default=0)

    def take_updated(self) -> dict[Address, set[str]]:
        """The directories of each repository that have changed since this was last asked."""
        updated: dict[Address, set[str]] = {}
        while self._updated:
            address, directories = self._updated.popleft()
            updated.setdefault(address, set()).update(directories)
        return updated

    @contextmanager
    def update(self, repository: Repository, lineage: Lineage) -> Iterator[Update]:
        """The files and the held version change together, or, if the block raises, not at all."""
        with self._database.turn(lineage):
            if repository.id is None:
                self._add(repository)
            change = None
            try:
                with self._database.transaction() as connection:
                    discard_pending(connection, repository.id)  # a full disk may have left some
                    change = Update(self._database, repository, self._limits, lineage)
                    yield change
                    file_count, byte_count = change.finish()
                    self._save(
                        repository,
                        held_version=asdict(change.held_version),
                        file_count=file_count,
                        byte_count=byte_count,
                        pending_from=None,
                    )
            except Exception:
                if change and change.gave_way:
                    with self._database.transaction() as connection:
                        discard_pending(connection, repository.id)
                raise
            repository.held_version = change.held_version
            repository.file_count, repository.byte_count = file_count, byte_count
            if directories := change.changed_directories:
                self._updated.append((repository.address, directories))

    def save_health(self, repository: Repository, health: FetchHealth) -> None:
        """Goes ahead of waiting updates, because a first copy cannot be used before this."""
        with self._database.turn():
            if repository.id is None:
                self._add(repository)
            if health.error is None:
                self._successes += 1
                health = replace(health, order=self._successes)
            with self._database.transaction():
                self._save(repository, health=asdict(health), used_at=int(self._clock()))
            repository.health = health

    def _add(self, repository: Repository) -> None:
        row = repositories.insert().values(
            transport=str(repository.address.transport),
            uri=repository.address.uri,
            held_version=asdict(repository.held_version),
            health=asdict(repository.health),
            used_at=int(self._clock()),
            file_count=0,
            byte_count=0,
        )
        with self._database.transaction() as connection:
            added = connection.run(row)
        repository.id = added.lastrowid

    def _save(self, repository: Repository, **values: object) -> None:
        self._database.driver.run(
            repositories.update().where(repositories.c.id == repository.id), values
        )

    def held_anchor(self, tal: Tal) -> HeldAnchor | None:
        return self._anchors.get((tal.name, tal.key_info))

    def hold_anchor(self, tal: Tal, anchor: HeldAnchor) -> None:
        if anchor == self.held_anchor(tal):
            return
        with self._database.turn():
            with self._database.transaction() as connection:
                row = replacing(anchors).values(name=tal.name, key_info=tal.key_info)
                connection.run(row.values(**anchor._asdict(), used_at=int(self._clock())))
            self._anchors[tal.name, tal.key_info] = anchor

    def forget_abandoned(self, connection: Connection) -> None:
        """Forget the anchors and repositories that cleaning has removed from the database."""
        held = set(map(tuple, connection.run(select(anchors.c.name, anchors.c.key_info))))
        for key in self._anchors.keys() - held:
            del self._anchors[key]
        kept = set(connection.run(select(repositories.c.id)).scalars())
        for address, repository in list(self.repositories.items()):
            if repository.id and repository.id not in kept:
                del self.repositories[address]


def _repository(row: Any) -> Repository:
    held_version, health = dict(row.held_version), dict(row.health)
    held_version["notes"] = tuple((Reason(*what), action) for what, action in held_version["notes"])
    health["error"] = health["error"] and Reason(*health["error"])
    address, counts = Address(Transport(row.transport), row.uri), (row.file_count, row.byte_count)
    return Repository(address, row.id, HeldVersion(**held_version), FetchHealth(**health), *counts)
