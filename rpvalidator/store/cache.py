"""Writing what was fetched: anchor certificates, and each repository's files and state."""

import sqlite3
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from hashlib import sha256
from typing import Any

from sqlalchemy import Connection, insert, select, update

from rpvalidator.model.findings import Breach, Rejection
from rpvalidator.model.limits import Limits
from rpvalidator.model.repository import Address, Edition, Health, Transport
from rpvalidator.model.rules import Rule
from rpvalidator.model.uri import split_file
from rpvalidator.objects.tal import Tal
from rpvalidator.store.database import Database
from rpvalidator.store.schema import anchors, repositories


@dataclass(slots=True)
class Repository:
    address: Address
    id: int | None = None  # until something is stored
    edition: Edition = field(default_factory=Edition)
    health: Health = field(default_factory=Health)
    file_count: int = 0
    byte_count: int = 0


class Update:
    """One all-or-nothing change to the files of one repository."""

    def __init__(self, driver: sqlite3.Connection, repository: Repository, limits: Limits) -> None:
        self.edition = repository.edition
        self.file_count, self.byte_count = repository.file_count, repository.byte_count
        self._execute = driver.cursor().execute
        self._repository_id = repository.id
        self._limits = limits
        listed = "SELECT uri, id FROM directories WHERE repository_id = ?"
        self._directories: dict[str, int] = dict(self._execute(listed, (repository.id,)))
        self._growth = Counter[int]()  # of each directory that changed
        self._unchanged: set[int] = set()
        (self._last_old_id,) = self._execute("SELECT ifnull(max(id), 0) FROM files").fetchone()

    def hash_at(self, uri: str) -> bytes | None:
        held = self._find(*self._place(uri))
        return held[1] if held else None

    def publish(self, uri: str, content: bytes) -> bool:
        """Add or replace a file. False if this update had already published at that URI."""
        directory_id, name = self._place(uri)
        digest, held = sha256(content).digest(), self._find(directory_id, name)
        first_time = not held or not self._is_published(held[0])
        if held and held[1] == digest:
            self._unchanged.add(held[0])
            return first_time
        if held:
            self._retire(held[0], directory_id)
        self._execute(
            "INSERT INTO files (directory_id, retired, name, sha256, content) VALUES (?,0,?,?,?)",
            (directory_id, name, digest, content),
        )
        self._growth[directory_id] += 1
        self.file_count += 1
        self.byte_count += len(content)
        return first_time

    def withdraw(self, uri: str) -> None:
        directory_id, name = self._place(uri)
        if held := self._find(directory_id, name):
            self._retire(held[0], directory_id)

    def withdraw_the_rest(self) -> None:
        """Withdraw every file that this update has not published."""
        older = "SELECT id FROM files WHERE directory_id = ? AND retired = 0 AND id <= ?"
        for directory_id in self._directories.values():
            for (file_id,) in self._execute(older, (directory_id, self._last_old_id)).fetchall():
                if file_id not in self._unchanged:
                    self._retire(file_id, directory_id)

    def finish(self) -> None:
        limits = self._limits
        if self.file_count > limits.objects:
            raise Rejection(Rule.LIMIT_OBJECTS, self.file_count, f"at most {limits.objects}")
        if self.byte_count > limits.download_bytes:  # deltas must not outgrow any snapshot
            expected = f"at most {limits.download_bytes} bytes in all"
            raise Rejection(Rule.LIMIT_DOWNLOAD_SIZE, self.byte_count, expected)
        bump = (
            "UPDATE directories SET version = version + 1, file_count = file_count + ? WHERE id = ?"
        )
        for directory_id, growth in self._growth.items():
            self._execute(bump, (growth, directory_id))

    def _is_published(self, file_id: int) -> bool:
        return file_id > self._last_old_id or file_id in self._unchanged

    def _place(self, uri: str) -> tuple[int, str]:
        directory, name = split_file(uri)
        if directory not in self._directories:
            added = self._execute(
                "INSERT INTO directories (repository_id, uri, version, file_count) "
                "VALUES (?,?,0,0)",
                (self._repository_id, directory),
            )
            self._directories[directory] = added.lastrowid or 0
        return self._directories[directory], name

    def _find(self, directory_id: int, name: str) -> tuple[int, bytes] | None:
        found: tuple[int, bytes] | None = self._execute(
            "SELECT id, sha256 FROM files WHERE directory_id = ? AND retired = 0 AND name = ?",
            (directory_id, name),
        ).fetchone()
        return found

    def _retire(self, file_id: int, directory_id: int) -> None:
        (size,) = self._execute(
            "SELECT length(content) FROM files WHERE id = ?", (file_id,)
        ).fetchone()
        self._execute("UPDATE files SET retired = 1 WHERE id = ?", (file_id,))
        self._growth[directory_id] -= 1
        self.file_count -= 1
        self.byte_count -= size


class CacheWriter:
    def __init__(self, database: Database, limits: Limits, clock: int) -> None:
        self._database = database
        self._limits = limits
        self._clock = clock

    def repositories(self) -> dict[Address, Repository]:
        with self._database.transaction() as connection:
            rows = connection.execute(select(repositories)).mappings().all()
        return {each.address: each for each in map(_repository, rows)}

    @contextmanager
    def update(self, repository: Repository) -> Iterator[Update]:
        """The files and the edition change together, or, if the block raises, not at all."""
        if repository.id is None:
            self.save_health(repository)
        with self._database.transaction() as connection:
            change = Update(self._database.driver, repository, self._limits)
            yield change
            change.finish()
            counts = {"file_count": change.file_count, "byte_count": change.byte_count}
            self._save(connection, repository, edition=asdict(change.edition), **counts)
        repository.edition = change.edition
        repository.file_count, repository.byte_count = change.file_count, change.byte_count

    def save_health(self, repository: Repository) -> None:
        with self._database.transaction() as connection:
            self._save(connection, repository, health=asdict(repository.health))

    def _save(self, connection: Connection, repository: Repository, **values: object) -> None:
        values["used_at"] = self._clock
        if repository.id is not None:
            connection.execute(
                update(repositories).where(repositories.c.id == repository.id), values
            )
            return
        values |= repository.address._asdict()
        values |= {"edition": asdict(repository.edition), "file_count": 0, "byte_count": 0}
        repository.id = connection.execute(insert(repositories), values).lastrowid

    def held_anchor(self, tal: Tal) -> tuple[str, bytes] | None:
        """Where the certificate held for this TAL came from, and its bytes."""
        wanted = (anchors.c.name == tal.name) & (anchors.c.key_info == tal.key_info)
        with self._database.transaction() as connection:
            row = connection.execute(select(anchors).where(wanted)).first()
        return (row.uri, row.certificate) if row else None

    def hold_anchor(self, tal: Tal, uri: str, certificate: bytes) -> None:
        row = {"name": tal.name, "key_info": tal.key_info, "uri": uri, "certificate": certificate}
        with self._database.transaction() as connection:
            connection.execute(
                insert(anchors).prefix_with("OR REPLACE"), row | {"used_at": self._clock}
            )


def _repository(row: Any) -> Repository:
    edition, health = dict(row["edition"]), dict(row["health"])
    edition["delta_hashes"] = {
        int(serial): each for serial, each in edition["delta_hashes"].items()
    }
    edition["notes"] = tuple((Breach(*what), action) for what, action in edition["notes"])
    health["error"] = health["error"] and Breach(*health["error"])
    address = Address(Transport(row["transport"]), row["uri"])
    counts = row["file_count"], row["byte_count"]
    return Repository(address, row["id"], Edition(**edition), Health(**health), *counts)
