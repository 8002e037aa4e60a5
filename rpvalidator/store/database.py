"""The one writing connection, at which the CAs get fair turns, and the migrations."""

import os
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Self

from rpvalidator.model.bundled import bundled
from rpvalidator.model.errors import StoreError
from rpvalidator.model.shares import FairQueue, Lineage
from rpvalidator.store.connection import (
    DATABASE_NAME,
    Connection,
    DamagedError,
    connect,
    known_revisions,
    revision_of,
    translated_errors,
)
from rpvalidator.store.locks import check_owner, exclusive

_CACHE_KIB = 8 << 10
_BULK_CACHE_KIB = 48 << 10
_FOR_EACH_RUN = (
    "page_size = 16384",  # of a new file. Objects average 2 kB, and leave smaller pages part empty
    "journal_mode = WAL",
    "synchronous = NORMAL",  # a power cut may undo the last commits, but damages nothing
    f"cache_size = -{_CACHE_KIB}",
    "secure_delete = OFF",
    "journal_size_limit = 33554432",  # what a large transaction leaves of the WAL
)

LONGEST_TURN = 0.25  # seconds, while others wait


class Database:
    """Threads take turns to write. The caller holds the data directory."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._turns = Turns()
        self._closed = False
        with translated_errors(path):
            revision = _revision_at(path)
            self.driver = connect(path, "mode=rwc")
            try:
                self._open(revision)
            except BaseException:
                self.driver.close()
                raise

    def _open(self, revision: str | None) -> None:
        prepare(self.driver)
        if revision is None:
            _create(self.driver)
        elif revision != known_revisions()[-1]:
            migrate(self.driver)
        self.reader = connect(self.path)
        self.reader.execute("SELECT 1 FROM runs LIMIT 1").fetchall()
        self._opened = self._inodes()

    def _inodes(self) -> list[int]:
        with suppress(FileNotFoundError):
            return [os.stat(f"{self.path}{suffix}").st_ino for suffix in ("", "-wal")]
        return []

    def check_in_place(self) -> None:
        """SQLite goes on writing to a deleted file, which no reader can open."""
        if self._inodes() != self._opened:
            raise DamagedError(f"{self.path} was removed or replaced while it was in use")

    def log_held_by_readers(self) -> int:
        """The bytes of the write-ahead log that an open read keeps out of the main file."""
        with self.turn(), translated_errors(self.path):
            _, pages, moved = self.driver.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
            return int((pages - moved) * self.driver.execute("PRAGMA page_size").fetchone()[0])

    @contextmanager
    def turn(self, lineage: Lineage = ()) -> Iterator[None]:
        """Within the block, no other thread writes. Blocks may nest."""
        nested = self._turns.is_mine
        if not nested:
            self._turns.take(lineage)
        try:
            yield
        finally:
            if not nested and self._turns.is_mine:
                self._turns.release()

    @contextmanager
    def transaction(self, lineage: Lineage = ()) -> Iterator[Connection]:
        with self.turn(lineage), translated_errors(self.path):
            self._begin()
            try:
                yield self.driver
                self.driver.commit()
            except BaseException:
                if not self._closed:
                    self.driver.rollback()
                raise

    @contextmanager
    def larger_cache(self) -> Iterator[None]:
        """For a transaction that may write all over a large table."""
        self.driver.execute(f"PRAGMA cache_size = -{_BULK_CACHE_KIB}")
        try:
            yield
        finally:
            self.driver.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")

    @property
    def turn_is_over(self) -> bool:
        return self._turns.is_over

    def give_way(self, lineage: Lineage) -> None:
        """Within a transaction: commit it, let others write, and begin another."""
        self.driver.commit()
        self._turns.release()
        self._turns.take(lineage)
        self._begin()

    def _begin(self) -> None:
        if self._closed:
            raise StoreError("the run has ended")
        self.check_in_place()
        self.driver.execute("BEGIN IMMEDIATE")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self.turn():
            self._closed = True
            with suppress(sqlite3.Error):  # this may fail on a full disk, and loses nothing
                self.driver.execute("PRAGMA busy_timeout = 200")  # a slow reader is not waited for
                self.driver.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
            self.driver.close()
            # A read-only connection that closes last cannot remove the -wal and -shm files, and a
            # user who may not write the directory needs them to be there.
            self.reader.close()


def prepare(driver: Connection) -> None:
    for pragma in _FOR_EACH_RUN:
        driver.execute(f"PRAGMA {pragma}").fetchall()


def upgrade(data_dir: Path) -> None:
    """Bring an older release's database up to date. Any other is left as it is."""
    path = data_dir / DATABASE_NAME
    with translated_errors(path):
        revision = _revision_at(path)
    if revision not in (None, known_revisions()[-1]):
        check_owner(data_dir)
        with exclusive(data_dir), Database(path):
            pass


@contextmanager
def looking_at(data_dir: Path) -> Iterator[Connection | None]:
    """Read the attempts and key rolls, without an upgrade. None if the database needs one.

    Damage only ends the block, because the sync that follows deals with it.
    """
    path = data_dir / DATABASE_NAME
    revision = None
    with suppress(DamagedError), translated_errors(path):
        revision = _revision_at(path)
    if revision != known_revisions()[-1]:
        yield None
        return
    with suppress(DamagedError), translated_errors(path), closing(connect(path)) as connection:
        yield connection


def _revision_at(path: Path) -> str | None:
    """Looks without writing, unless a kill has left a journal, which only a writer can undo."""
    if not path.exists():
        return None
    mode = "mode=rw" if Path(f"{path}-journal").exists() else "mode=ro"
    with closing(connect(path, mode)) as look:
        return revision_of(look, path)


def _create(driver: Connection) -> None:
    """From the schema. Alembic would hold 35 MB for the whole run."""
    from sqlalchemy.schema import CreateIndex, CreateTable

    from rpvalidator.store.schema import alembic_version, metadata

    with driver:
        driver.execute("BEGIN IMMEDIATE")
        for table in (alembic_version, *metadata.tables.values()):
            driver.run(CreateTable(table))
            # The order can settle SQLite's choice between two indexes, so it must not vary.
            for index in sorted(table.indexes, key=lambda each: str(each.name)):
                driver.run(CreateIndex(index))
        driver.run(alembic_version.insert().values(version_num=known_revisions()[-1]))
        _make_views(driver)


def migrate(driver: Connection, revision: str = "head") -> None:
    """Upgrade in one transaction, so that an interruption changes nothing."""
    from alembic import command  # slow to import, and seldom needed
    from alembic.config import Config

    with driver, driver.engine.begin() as connection:
        driver.execute("BEGIN IMMEDIATE")
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(bundled("migrations")).replace("%", "%%"))
        command.upgrade(config, revision)
        if revision in ("head", known_revisions()[-1]):  # they do not fit older tables
            _make_views(driver)


def _make_views(driver: Connection) -> None:
    """They hold nothing, so no migration has them."""
    from rpvalidator.store import schema, views

    for name, query in (schema.VIEWS | views.VIEWS).items():
        driver.execute(f"DROP VIEW IF EXISTS {name}")
        driver.execute(f"CREATE VIEW {name} AS {query}")


class Turns:
    """A lock that goes to the lineage that has held it least. An empty lineage goes first."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._waiting = FairQueue[tuple[int, threading.Event]]()
        self._holder: int | None = None
        self._lineage: Lineage = ()
        self._since = 0.0
        self._given_up: set[threading.Event] = set()

    @property
    def is_mine(self) -> bool:
        return self._holder == threading.get_ident()

    @property
    def is_over(self) -> bool:
        return bool(self._waiting) and time.monotonic() - self._since > LONGEST_TURN

    def take(self, lineage: Lineage) -> None:
        granted = threading.Event()
        try:
            with self._lock:
                self._waiting.push(lineage, (threading.get_ident(), granted))
                if self._holder is None:
                    self._grant_next()
            granted.wait()
        except BaseException:  # a signal
            with self._lock:
                self._given_up.add(granted)
                if self.is_mine:
                    self._grant_next()
            raise

    def release(self) -> None:
        with self._lock:
            self._waiting.charge(self._lineage, time.monotonic() - self._since)
            self._grant_next()

    def _grant_next(self) -> None:
        while self._waiting:
            lineage, (thread, granted) = self._waiting.pop()
            if granted not in self._given_up:
                self._holder, self._lineage, self._since = thread, lineage, time.monotonic()
                granted.set()
                return
        self._holder, self._waiting = None, FairQueue()  # nobody waits, so the charges are reset
