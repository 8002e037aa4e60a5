"""One all-or-nothing change to the files of one repository.

A large update pauses for other writers. The files added so far have ids from the repository's
`pending_from` upwards, and validation ignores those ids. All other changes are made at the end.
"""

from collections import defaultdict
from hashlib import sha256

from sqlalchemy import func, select

from rpvalidator.model.findings import Rejection
from rpvalidator.model.limits import Limits
from rpvalidator.model.repository import Repository
from rpvalidator.model.rules import Rule
from rpvalidator.model.shares import Lineage
from rpvalidator.model.uri import split_file
from rpvalidator.store.connection import Connection
from rpvalidator.store.database import Database
from rpvalidator.store.schema import directories, files, repositories
from rpvalidator.store.statements import compiled, slot, taking
from rpvalidator.validation.cache_interface import File

_BYTES_AT_ONCE = 2 << 20

_PRESENT = select(files.c.id).where(files.c.directory_id == slot(1), ~files.c.retired)
_FIND_FILE = compiled(_PRESENT.add_columns(files.c.sha256).where(files.c.name == slot(2)))
_FILES_UP_TO = compiled(_PRESENT.where(files.c.id <= slot(2)))
_FILE_SIZE = compiled(select(func.length(files.c.content)).where(files.c.id == slot(1)))
_ADD_FILE = taking(
    files.insert().values(retired=False), "directory_id", "name", "sha256", "content"
)
_RETIRE_FILE = compiled(files.update().where(files.c.id == slot(1)).values(retired=True))
_DELETE_FILE = compiled(files.delete().where(files.c.id == slot(1)))
_FIND_DIRECTORY = compiled(
    select(directories.c.id).where(
        directories.c.repository_id == slot(1), directories.c.uri == slot(2)
    )
)
_ADD_DIRECTORY = taking(
    directories.insert().values(version=0, file_count=0, byte_count=0), "repository_id", "uri"
)
_GROW_DIRECTORY = compiled(
    directories.update()
    .where(directories.c.id == slot(3))
    .values(
        version=directories.c.version + 1,
        file_count=directories.c.file_count + slot(1),
        byte_count=directories.c.byte_count + slot(2),
    )
)


class Update:
    def __init__(
        self, database: Database, repository: Repository, limits: Limits, lineage: Lineage
    ) -> None:
        self.held_version = repository.held_version
        self.gave_way = False
        self._database, self._lineage = database, lineage
        self._run, self._execute = database.driver.run, database.driver.cursor().execute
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
        self._last_old_id: int = self._run(select(func.max(files.c.id))).scalar() or 0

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
        own = select(directories.c.id).where(directories.c.repository_id == self._repository.id)
        for directory_id in self._run(own).scalars().all():
            for (file_id,) in self._execute(
                _FILES_UP_TO, (directory_id, self._last_old_id)
            ).fetchall():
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
        count = self._repository.file_count + sum(each[0] for each in self._growth.values())
        size = self._repository.byte_count + sum(each[1] for each in self._growth.values())
        if count > limits.objects:
            raise Rejection(Rule.LIMIT_OBJECTS, count, f"at most {limits.objects}")
        if size > limits.download_bytes:  # deltas must not outgrow any snapshot
            raise Rejection(
                Rule.LIMIT_DOWNLOAD_SIZE, size, f"at most {limits.download_bytes} bytes in all"
            )
        driver = self._database.driver
        driver.executemany(_RETIRE_FILE, zip(sorted(self._retiring)))
        driver.executemany(
            _GROW_DIRECTORY,
            ((*growth, directory_id) for directory_id, growth in self._growth.items()),
        )
        return count, size

    def _pause_for_other_writers(self) -> None:
        if self._database.turn_is_over:
            own = repositories.update().where(repositories.c.id == self._repository.id)
            self._run(own.values(pending_from=self._last_old_id + 1))
            self.gave_way = True
            self._database.give_way(self._lineage)

    def _write(self) -> None:
        self._unwritten.sort()  # so that a point's files lie near each other
        self._database.driver.executemany(_ADD_FILE, self._unwritten)
        self._unwritten, self._unwritten_bytes = [], 0

    def _first_repeat(self) -> str | None:
        own = select(directories.c.id).where(directories.c.repository_id == self._repository.id)
        place = select(directories.c.uri).where(directories.c.id == files.c.directory_id)
        return self._run(
            select(place.scalar_subquery() + files.c.name)
            .where(files.c.directory_id.in_(own), ~files.c.retired)
            .group_by(files.c.directory_id, files.c.retired, files.c.name)
            .having(func.count() > 1)
            .limit(1)
        ).scalar()

    def _directory_and_name(self, uri: str) -> tuple[int, str]:
        self._pause_for_other_writers()
        directory, name = split_file(uri)
        if directory not in self._directories:
            self._directories[directory] = self._directory_id(directory)
        return self._directories[directory], name

    def _directory_id(self, directory: str) -> int:
        key = self._repository.id, directory
        if found := self._execute(_FIND_DIRECTORY, key).fetchone():
            return int(found[0])
        return self._execute(_ADD_DIRECTORY, key).lastrowid or 0

    def _find(self, directory_id: int, name: str) -> File | None:
        self._bulk = False
        if self._unwritten:
            self._write()
        found = self._execute(_FIND_FILE, (directory_id, name)).fetchall()
        return next(
            (file for file in map(File._make, found) if file.id not in self._retiring), None
        )

    def _retire(self, file_id: int, directory_id: int) -> None:
        measured = self._execute(_FILE_SIZE, (file_id,))
        growth = self._growth[directory_id]
        growth[0] -= 1
        growth[1] -= measured.fetchone()[0]
        if file_id > self._last_old_id:  # this update added the file, so nothing has used it
            self._execute(_DELETE_FILE, (file_id,))
        else:
            self._retiring.add(file_id)


def discard_pending(connection: Connection, repository_id: int | None = None) -> None:
    """Remove the files of a repository's failed update, or by default of all unfinished updates."""
    unfinished = select(repositories.c.id, repositories.c.pending_from).where(
        repositories.c.pending_from > 0
    )
    if repository_id is not None:
        unfinished = unfinished.where(repositories.c.id == repository_id)
    for owner, first in connection.run(unfinished).all():
        own = select(directories.c.id).where(directories.c.repository_id == owner)
        is_pending = files.c.id + 0 >= first  # the sum keeps SQLite on the directory's index
        connection.run(
            files.delete().where(files.c.directory_id.in_(own), ~files.c.retired, is_pending)
        )
        connection.run(
            repositories.update().where(repositories.c.id == owner).values(pending_from=None)
        )
