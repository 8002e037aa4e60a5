"""One all-or-nothing change to the files of one repository.

A large update pauses for other writers. The files added so far have ids from the repository's
`pending_from` upwards, and validation ignores those ids. All other changes are made at the end.
"""

from collections import defaultdict
from hashlib import sha256

from rpvalidator.model.findings import Rejection
from rpvalidator.model.limits import Limits
from rpvalidator.model.repository import Repository
from rpvalidator.model.rules import Rule
from rpvalidator.model.shares import Lineage
from rpvalidator.model.uri import split_file
from rpvalidator.store.connection import Connection
from rpvalidator.store.database import Database
from rpvalidator.validation.files import File

_BYTES_AT_ONCE = 2 << 20


class Update:
    def __init__(
        self, database: Database, repository: Repository, limits: Limits, lineage: Lineage
    ) -> None:
        self.held_version = repository.held_version
        self.gave_way = False
        self._database, self._lineage = database, lineage
        self._execute = database.driver.cursor().execute
        self._repository = repository
        self._limits = limits
        self._directories: dict[str, int] = {}
        self._growth = defaultdict[int, list[int]](lambda: [0, 0])  # files and bytes, by directory
        self._unchanged: set[int] = set()
        self._retiring: set[int] = set()
        self._repeated: str | None = None
        self._unwritten: list[tuple[int, str, bytes, bytes]] = []
        self._unwritten_bytes = 0
        # An empty repository has no files to replace, so new files are inserted without a lookup.
        self._bulk = repository.file_count == 0
        (self._last_old_id,) = self._execute("SELECT ifnull(max(id), 0) FROM files").fetchone()

    def hash_at(self, uri: str) -> bytes | None:
        held = self._find(*self._directory_and_name(uri))
        return held.sha256 if held else None

    def publish(self, uri: str, content: bytes) -> None:
        directory_id, name = self._directory_and_name(uri)
        digest = sha256(content).digest()
        if not self._bulk and (held := self._find(directory_id, name)):
            if held.id > self._last_old_id or held.id in self._unchanged:
                self._repeated = uri
            if held.sha256 == digest:
                self._unchanged.add(held.id)
                return
            self._retire(held.id, directory_id)
        self._unwritten.append((directory_id, name, digest, content))
        self._unwritten_bytes += len(content) + 100
        growth = self._growth[directory_id]
        growth[0] += 1
        growth[1] += len(content)
        if self._unwritten_bytes > _BYTES_AT_ONCE:
            self._write()

    def withdraw(self, uri: str) -> None:
        directory_id, name = self._directory_and_name(uri)
        if held := self._find(directory_id, name):
            self._retire(held.id, directory_id)

    def withdraw_the_rest(self) -> str | None:
        """Withdraw what this update has not published. Returns any URI that it published twice."""
        self._write()
        if self._bulk:
            return self._first_repeat()
        listed = "SELECT id FROM directories WHERE repository_id = ?"
        older = "SELECT id FROM files WHERE directory_id = ? AND retired = 0 AND id <= ?"
        for (directory_id,) in self._execute(listed, (self._repository.id,)).fetchall():
            for (file_id,) in self._execute(older, (directory_id, self._last_old_id)).fetchall():
                if file_id not in self._unchanged and file_id not in self._retiring:
                    self._retire(file_id, directory_id)
            self._pause_for_other_writers()
        return self._repeated

    @property
    def changed_directories(self) -> list[str]:
        return [uri for uri, number in self._directories.items() if number in self._growth]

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
        driver = self._database.driver
        driver.executemany("UPDATE files SET retired = 1 WHERE id = ?", zip(sorted(self._retiring)))
        driver.executemany(
            "UPDATE directories SET version = version + 1, file_count = file_count + ?, "
            "byte_count = byte_count + ? WHERE id = ?",
            ((*growth, directory_id) for directory_id, growth in self._growth.items()),
        )
        return files, size

    def _pause_for_other_writers(self) -> None:
        if self._database.turn_is_over:
            self._execute(
                "UPDATE repositories SET pending_from = ? WHERE id = ?",
                (self._last_old_id + 1, self._repository.id),
            )
            self.gave_way = True
            self._database.give_way(self._lineage)

    def _write(self) -> None:
        self._unwritten.sort()  # so that a point's files lie near each other
        self._database.driver.executemany(
            "INSERT INTO files (directory_id, retired, name, sha256, content) VALUES (?,0,?,?,?)",
            self._unwritten,
        )
        self._unwritten, self._unwritten_bytes = [], 0

    def _first_repeat(self) -> str | None:
        found = self._execute(
            "SELECT uri || name FROM (SELECT directory_id, name FROM files WHERE retired = 0 AND "
            "directory_id IN (SELECT id FROM directories WHERE repository_id = ?) "
            "GROUP BY directory_id, retired, name HAVING count(*) > 1) "
            "JOIN directories ON id = directory_id LIMIT 1",
            (self._repository.id,),
        ).fetchall()
        return str(found[0][0]) if found else None

    def _directory_and_name(self, uri: str) -> tuple[int, str]:
        self._pause_for_other_writers()
        directory, name = split_file(uri)
        if directory not in self._directories:
            self._directories[directory] = self._directory_id(directory)
        return self._directories[directory], name

    def _directory_id(self, directory: str) -> int:
        key = self._repository.id, directory
        known = "SELECT id FROM directories WHERE repository_id = ? AND uri = ?"
        if found := self._execute(known, key).fetchone():
            return int(found[0])
        added = self._execute(
            "INSERT INTO directories (repository_id, uri, version, file_count, byte_count) "
            "VALUES (?,?,0,0,0)",
            key,
        )
        return added.lastrowid or 0

    def _find(self, directory_id: int, name: str) -> File | None:
        self._bulk = False
        if self._unwritten:
            self._write()
        found = self._execute(
            "SELECT id, sha256 FROM files WHERE directory_id = ? AND retired = 0 AND name = ?",
            (directory_id, name),
        ).fetchall()
        return next(
            (file for file in map(File._make, found) if file.id not in self._retiring), None
        )

    def _retire(self, file_id: int, directory_id: int) -> None:
        measured = self._execute("SELECT length(content) FROM files WHERE id = ?", (file_id,))
        growth = self._growth[directory_id]
        growth[0] -= 1
        growth[1] -= measured.fetchone()[0]
        if file_id > self._last_old_id:  # this update added the file, so nothing has used it
            self._execute("DELETE FROM files WHERE id = ?", (file_id,))
        else:
            self._retiring.add(file_id)


def discard_pending(connection: Connection, repository_id: int | None = None) -> None:
    """Remove the files of a repository's failed update, or by default of all unfinished updates."""
    unfinished = connection.execute(
        "SELECT id, pending_from FROM repositories WHERE pending_from AND id = ifnull(?, id)",
        (repository_id,),
    ).fetchall()
    connection.executemany(
        "DELETE FROM files WHERE directory_id IN "
        "(SELECT id FROM directories WHERE repository_id = ?) AND retired = 0 AND +id >= ?",
        unfinished,
    )
    connection.executemany(
        "UPDATE repositories SET pending_from = NULL WHERE id = ? AND pending_from = ?", unfinished
    )
