"""Opening the published result. A reader sees one whole run, even while a sync is writing."""

import os
import shlex
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from rpvalidator.model.errors import NoResultError, StoreError
from rpvalidator.model.times import HOUR, MINUTE, format_duration
from rpvalidator.store.attempts import Attempt, attempts, last_attempt
from rpvalidator.store.connection import (
    DATABASE_NAME,
    Connection,
    DamagedError,
    connect,
    known_revisions,
    require_sqlite,
    revision_of,
    translated_errors,
)
from rpvalidator.store.result.selection import EVERYTHING, Selection
from rpvalidator.store.runs import Run, last_run

if TYPE_CHECKING:
    from sqlalchemy import CursorResult, Executable

STALE_AFTER = 3 * HOUR
MOST_AHEAD = 5 * MINUTE  # of the clock; a result dated later was made while the clock was wrong

_SETTLES_IN = 2  # seconds


@dataclass(frozen=True, slots=True)
class Published:
    connection: Connection
    run: Run
    now: int  # payloads that expired before this are left out
    database: int  # its inode, since a new database may number its runs anew
    selection: Selection = EVERYTHING  # payloads outside this are left out too
    is_past: bool = False  # `past.as_of` has put `now` back

    def query(self, statement: str, *values: object) -> sqlite3.Cursor:
        return self.connection.execute(statement, values)

    def rows(self, statement: "Executable") -> "CursorResult[Any]":
        return self.connection.run(statement)

    @property
    def age(self) -> int:
        return self.now - self.run.validated_at

    @property
    def is_ahead_of_clock(self) -> bool:
        return self.age < -MOST_AHEAD

    @property
    def is_stale(self) -> bool:
        return self.age > STALE_AFTER or self.is_ahead_of_clock

    @property
    def is_whole(self) -> bool:
        return self.run.is_whole_at(self.now)

    def whole(self) -> "Published":
        """For whatever gives out payloads, or judges routes by them."""
        if not self.is_whole:
            raise NoResultError(
                f"{self.run.why_not_whole}; run `rpvalidator sync`, and check the clock"
            )
        return self

    @property
    def age_in_words(self) -> str:
        if self.is_ahead_of_clock:
            return f"dated {format_duration(-self.age)} ahead of the clock"
        return f"{format_duration(max(self.age, 0))} old"

    @property
    def validated_when(self) -> str:
        """The words to print between "validated" and the time."""
        if self.run.fixed_time:
            return "as of"
        if self.is_ahead_of_clock:
            return f"{format_duration(-self.age)} ahead of the clock, at"
        return f"{format_duration(max(self.age, 0))} ago, at"


class _FileState(NamedTuple):
    inode: int = 0  # 0 if the file is absent
    size: int = 0
    written: float = 0
    changed: int = 0  # the time of any change, including a change of permissions

    @classmethod
    def at(cls, path: str) -> "_FileState":
        try:
            found = os.stat(path)
        except OSError:  # opening it will say why
            return cls()
        return cls(found.st_ino, found.st_size, found.st_mtime, found.st_ctime_ns)


class Stamp(NamedTuple):
    """The state of the database's files. Every commit changes it."""

    main: _FileState
    log: _FileState
    is_settled: bool  # a commit is written before it can be read, and file times are coarse

    @classmethod
    def of(cls, path: Path) -> "Stamp":
        # Run by root, SQLite sets the log's owner on each opening, which is no change to it.
        main, log = _FileState.at(str(path)), _FileState.at(f"{path}-wal")._replace(changed=0)
        return cls(main, log, abs(time.time() - max(main.written, log.written)) > _SETTLES_IN)


class Results:
    """Opens the result again and again, from any thread, on connections that it keeps.

    When no writer is running, a new connection has to read the whole write-ahead log. A connection
    is reused only while the files are unchanged, so never after the database is replaced.
    """

    def __init__(self, data_dir: Path) -> None:
        require_sqlite()
        self._path = data_dir / DATABASE_NAME
        self._idle: list[Connection] = []
        self._stamp: Stamp | None = None  # of the files, as the idle connections know them
        self._lock = threading.RLock()

    def stamp(self) -> Stamp:
        """Also closes the idle connections that are out of date, so call this often."""
        with self._lock:
            stamp = Stamp.of(self._path)
            if stamp != self._stamp:
                self.close()
            self._stamp = stamp
            return stamp

    @contextmanager
    def open(self, clock: int) -> Iterator[Published]:
        with self._reading() as (connection, stamp):
            run = last_run(connection)
            if run is None:
                raise _no_result(self._path, last_attempt(connection))
            now = run.validated_at if run.fixed_time else clock
            yield Published(connection, run, now, stamp.main.inode)

    def attempts_since(self, start: int) -> list[Attempt]:
        """Newest first. These can be read even if no attempt has published."""
        with self._reading() as (connection, _):
            return [each for each in attempts(connection) if each.last_at >= start]

    def close(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop().close()

    @contextmanager
    def _reading(self) -> Iterator[tuple[Connection, Stamp]]:
        path = self._path
        with self._lock:
            stamp, idle = self.stamp(), self._idle.pop() if self._idle else None
        # SQLite needs its -wal file even to read. Another program may have removed it on closing,
        # and this user may be unable to make one; but then the main file holds everything.
        frozen = not stamp.log.inode and not os.access(path.parent, os.W_OK)
        try:
            with (
                translated_errors(path),
                self._snapshot(idle or _connect(path, frozen), stamp) as it,
            ):
                yield it, stamp
        except DamagedError as error:
            raise StoreError(f"{error}; `rpvalidator sync --revalidate` will repair it") from error
        if frozen and Stamp.of(path).main != stamp.main:
            raise StoreError(f"{path} changed while it was being read; ask again")

    @contextmanager
    def _snapshot(self, connection: Connection, stamp: Stamp) -> Iterator[Connection]:
        # For a user who may only read, each new transaction rereads what a killed writer left
        # uncommitted in the log. So the transaction stays open while the files do not change.
        stays_open = stamp.is_settled and not os.access(f"{self._path}-shm", os.W_OK)
        is_sound = True
        try:
            if not connection.in_transaction:
                _begin(connection, self._path)
            yield connection
        except (sqlite3.Error, DamagedError):
            is_sound = False
            raise
        finally:
            with self._lock:
                if is_sound and stamp == self._stamp and _end_transaction(connection, stays_open):
                    self._idle.append(connection)
                else:
                    connection.close()


@contextmanager
def open_published(data_dir: Path, clock: int) -> Iterator[Published]:
    with closing(Results(data_dir)) as results, results.open(clock) as published:
        yield published


def _connect(path: Path, frozen: bool) -> Connection:
    try:
        path.stat()
    except FileNotFoundError:
        raise _no_result(path) from None
    except OSError as error:
        raise StoreError(f"cannot read {path}: {error.strerror}") from None
    if os.path.exists(f"{path}-journal"):  # only a first sync has one, until it turns on the WAL
        raise _no_result(path)
    return connect(path, "immutable=1" if frozen else "mode=ro")


def _begin(connection: Connection, path: Path) -> None:
    connection.execute("BEGIN")
    revision = revision_of(connection, path)
    if revision is None:
        raise _no_result(path)
    if revision != known_revisions()[-1]:
        connection.execute("ROLLBACK")
        raise StoreError(
            f"{path} is from an older release; its owner's next sync or serve upgrades it, and so "
            f"does `rpvalidator sync --upgrade-only --data-dir {shlex.quote(str(path.parent))}`"
        )


def _end_transaction(connection: Connection, stays_open: bool) -> bool:
    """Whether the connection can be used again. An unfinished cursor would pin its snapshot."""
    try:
        connection.interrupt()  # which fails the next statement only if there is such a cursor
        connection.execute("SELECT 1" if stays_open else "ROLLBACK").fetchall()
    except sqlite3.Error:
        return False
    return True


def _no_result(path: Path, failed: Attempt | None = None) -> NoResultError:
    why = f"the last sync failed: {failed.reason}" if failed else "run `rpvalidator sync` first"
    return NoResultError(f"there is no result in {path.parent} yet; {why}")
