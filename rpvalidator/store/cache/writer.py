"""Writing what was fetched: anchor certificates, and each repository's files and state.

What `CacheWriter` holds in memory changes only during a turn at the writer. So whoever has the
turn sees the same cache in memory as in the database.
"""

import json
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import NamedTuple

from rpvalidator.model.findings import Reason
from rpvalidator.model.limits import Limits
from rpvalidator.model.repository import Address, Health, HeldVersion, Repository, Transport
from rpvalidator.model.shares import Lineage
from rpvalidator.objects.tal import Tal
from rpvalidator.store.cache.update import Update, discard_pending
from rpvalidator.store.connection import Connection, decoding
from rpvalidator.store.database import Database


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
            rows = connection.execute(
                "SELECT transport, uri, id, held_version, health, file_count, byte_count "
                "FROM repositories"
            )
            self.repositories = {each.address: each for each in (_repository(*row) for row in rows)}
            rows = connection.execute("SELECT name, key_info, uri, certificate FROM anchors")
            self._anchors = {row[:2]: HeldAnchor(*row[2:]) for row in rows}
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
                    counts = change.finish()
                    connection.execute(
                        "UPDATE repositories SET held_version = ?, file_count = ?, byte_count = ?, "
                        "pending_from = NULL WHERE id = ?",
                        (json.dumps(asdict(change.held_version)), *counts, repository.id),
                    )
            except Exception:
                if change and change.gave_way:
                    with self._database.transaction() as connection:
                        discard_pending(connection, repository.id)
                raise
            repository.held_version = change.held_version
            repository.file_count, repository.byte_count = counts
            if directories := change.changed_directories:
                self._updated.append((repository.address, directories))

    def save_health(self, repository: Repository, health: Health) -> None:
        """Goes ahead of waiting updates, because a first copy cannot be used before this."""
        with self._database.turn():
            if repository.id is None:
                self._add(repository)
            if health.error is None:
                self._successes += 1
                health = replace(health, order=self._successes)
            with self._database.transaction() as connection:
                connection.execute(
                    "UPDATE repositories SET health = ?, used_at = ? WHERE id = ?",
                    (json.dumps(asdict(health)), int(self._clock()), repository.id),
                )
            repository.health = health

    def note_error(self, repository: Repository, health: Health, error: Reason) -> None:
        """Record the error of a fetch that began with `health`, unless that fetch has ended."""
        with self._database.turn():
            if repository.health is health:
                self.save_health(repository, replace(health, error=error))

    def _add(self, repository: Repository) -> None:
        records = (
            json.dumps(asdict(each)) for each in (repository.held_version, repository.health)
        )
        with self._database.transaction() as connection:
            added = connection.execute(
                "INSERT INTO repositories (transport, uri, held_version, health, used_at, "
                "file_count, byte_count) VALUES (?,?,?,?,?,0,0)",
                (*repository.address, *records, int(self._clock())),
            )
        repository.id = added.lastrowid

    def held_anchor(self, tal: Tal) -> HeldAnchor | None:
        return self._anchors.get((tal.name, tal.key_info))

    def hold_anchor(self, tal: Tal, anchor: HeldAnchor) -> None:
        if anchor == self.held_anchor(tal):
            return
        with self._database.turn():
            with self._database.transaction() as connection:
                connection.execute(
                    "REPLACE INTO anchors (name, key_info, uri, certificate, used_at) "
                    "VALUES (?,?,?,?,?)",
                    (tal.name, tal.key_info, *anchor, int(self._clock())),
                )
            self._anchors[tal.name, tal.key_info] = anchor

    def forget_abandoned(self, connection: Connection) -> None:
        """Forget the anchors and repositories that cleaning has removed from the database."""
        held = set(connection.execute("SELECT name, key_info FROM anchors"))
        for key in self._anchors.keys() - held:
            del self._anchors[key]
        kept = {row[0] for row in connection.execute("SELECT id FROM repositories")}
        for address, repository in list(self.repositories.items()):
            if repository.id and repository.id not in kept:
                del self.repositories[address]


def _repository(
    transport: str, uri: str, number: int, held_version_text: str, health_text: str, *counts: int
) -> Repository:
    held_version, health = dict(json.loads(held_version_text)), dict(json.loads(health_text))
    held_version["notes"] = tuple((Reason(*what), action) for what, action in held_version["notes"])
    health["error"] = health["error"] and Reason(*health["error"])
    address = Address(Transport(transport), uri)
    return Repository(address, number, HeldVersion(**held_version), Health(**health), *counts)
