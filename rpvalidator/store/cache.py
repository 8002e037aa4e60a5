"""Writing what was fetched: anchor certificates, and each repository's files and state."""

import sqlite3
from collections import defaultdict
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
from rpvalidator.store.connection import decoding
from rpvalidator.store.database import Database
from rpvalidator.store.schema import anchors, repositories

_BYTES_AT_ONCE = 2 << 20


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
        self._driver = driver
        self._execute = driver.cursor().execute
        self._repository = repository
        self._limits = limits
        listed = "SELECT uri, id FROM directories WHERE repository_id = ?"
        self._directories: dict[str, int] = dict(self._execute(listed, (repository.id,)))
        self._growth = defaultdict[int, list[int]](lambda: [0, 0])  # files and bytes, by directory
        self._unchanged: set[int] = set()
        self._repeated: str | None = None
        self._unwritten: list[tuple[int, str, bytes, bytes]] = []
        self._unwritten_bytes = 0
        # Into an empty repository, files go in bulk and without a look for what they replace.
        self._bulk = repository.file_count == 0
        (self._last_old_id,) = self._execute("SELECT ifnull(max(id), 0) FROM files").fetchone()

    def hash_at(self, uri: str) -> bytes | None:
        held = self._find(*self._place(uri))
        return held[1] if held else None

    def publish(self, uri: str, content: bytes) -> None:
        directory_id, name = self._place(uri)
        digest = sha256(content).digest()
        if not self._bulk and (held := self._find(directory_id, name)):
            if held[0] > self._last_old_id or held[0] in self._unchanged:
                self._repeated = uri
            if held[1] == digest:
                self._unchanged.add(held[0])
                return
            self._retire(held[0], directory_id)
        self._unwritten.append((directory_id, name, digest, content))
        self._unwritten_bytes += len(content) + 100
        growth = self._growth[directory_id]
        growth[0] += 1
        growth[1] += len(content)
        if self._unwritten_bytes > _BYTES_AT_ONCE:
            self._write()

    def withdraw(self, uri: str) -> None:
        directory_id, name = self._place(uri)
        if held := self._find(directory_id, name):
            self._retire(held[0], directory_id)

    def withdraw_the_rest(self) -> str | None:
        """Withdraw what this update has not published. Returns any URI that it published twice."""
        self._write()
        if self._bulk:
            return self._first_repeat()
        older = "SELECT id FROM files WHERE directory_id = ? AND retired = 0 AND id <= ?"
        for directory_id in self._directories.values():
            for (file_id,) in self._execute(older, (directory_id, self._last_old_id)).fetchall():
                if file_id not in self._unchanged:
                    self._retire(file_id, directory_id)
        return self._repeated

    def finish(self) -> tuple[int, int]:
        """Returns the repository's new numbers of files and of bytes."""
        self._write()
        limits = self._limits
        files = self._repository.file_count + sum(each[0] for each in self._growth.values())
        size = self._repository.byte_count + sum(each[1] for each in self._growth.values())
        if files > limits.objects:
            raise Rejection(Rule.LIMIT_OBJECTS, files, f"at most {limits.objects}")
        if size > limits.download_bytes:  # deltas must not outgrow any snapshot
            raise Rejection(
                Rule.LIMIT_DOWNLOAD_SIZE, size, f"at most {limits.download_bytes} bytes in all"
            )
        self._driver.executemany(
            "UPDATE directories SET version = version + 1, file_count = file_count + ?, "
            "byte_count = byte_count + ? WHERE id = ?",
            ((*growth, directory_id) for directory_id, growth in self._growth.items()),
        )
        return files, size

    def _write(self) -> None:
        self._unwritten.sort()  # so that a point's files lie near each other
        self._driver.executemany(
            "INSERT INTO files (directory_id, retired, name, sha256, content) VALUES (?,0,?,?,?)",
            self._unwritten,
        )
        self._unwritten, self._unwritten_bytes = [], 0

    def _first_repeat(self) -> str | None:
        found = self._execute(
            "SELECT uri || name FROM (SELECT directory_id, name FROM files WHERE retired = 0 AND "
            "directory_id IN (SELECT id FROM directories WHERE repository_id = ?) "
            "GROUP BY directory_id, retired, name HAVING count(*) > 1) "
            "JOIN directories ON id = directory_id",
            (self._repository.id,),
        ).fetchall()
        return str(found[0][0]) if found else None

    def _place(self, uri: str) -> tuple[int, str]:
        directory, name = split_file(uri)
        if directory not in self._directories:
            added = self._execute(
                "INSERT INTO directories (repository_id, uri, version, file_count, byte_count) "
                "VALUES (?,?,0,0,0)",
                (self._repository.id, directory),
            )
            self._directories[directory] = added.lastrowid or 0
        return self._directories[directory], name

    def _find(self, directory_id: int, name: str) -> tuple[int, bytes] | None:
        self._bulk = False
        if self._unwritten:
            self._write()
        found: tuple[int, bytes] | None = self._execute(
            "SELECT id, sha256 FROM files WHERE directory_id = ? AND retired = 0 AND name = ?",
            (directory_id, name),
        ).fetchone()
        return found

    def _retire(self, file_id: int, directory_id: int) -> None:
        measured = self._execute("SELECT length(content) FROM files WHERE id = ?", (file_id,))
        growth = self._growth[directory_id]
        growth[0] -= 1
        growth[1] -= measured.fetchone()[0]
        self._execute("UPDATE files SET retired = 1 WHERE id = ?", (file_id,))


class CacheWriter:
    def __init__(self, database: Database, limits: Limits, clock: int) -> None:
        self._database = database
        self._limits = limits
        self._clock = clock

    def repositories(self) -> dict[Address, Repository]:
        with self._database.transaction() as connection, decoding("a repository's record"):
            rows = connection.execute(select(repositories)).mappings()
            return {each.address: each for each in map(_repository, rows)}

    @contextmanager
    def update(self, repository: Repository) -> Iterator[Update]:
        """The files and the edition change together, or, if the block raises, not at all."""
        if repository.id is None:
            self.save_health(repository)
        with self._database.transaction() as connection:
            change = Update(self._database.driver, repository, self._limits)
            yield change
            files, size = change.finish()
            edition = asdict(change.edition)
            self._save(connection, repository, edition=edition, file_count=files, byte_count=size)
        repository.edition, repository.file_count, repository.byte_count = (
            change.edition,
            files,
            size,
        )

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
    edition["notes"] = tuple((Breach(*what), action) for what, action in edition["notes"])
    health["error"] = health["error"] and Breach(*health["error"])
    address = Address(Transport(row["transport"]), row["uri"])
    counts = row["file_count"], row["byte_count"]
    return Repository(address, row["id"], Edition(**edition), Health(**health), *counts)
