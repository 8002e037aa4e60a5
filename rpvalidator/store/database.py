"""The one writing connection, and the migrations that bring a database up to date."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Self

from sqlalchemy import Connection, create_engine, event
from sqlalchemy.pool import StaticPool

from rpvalidator.model.bundled import bundled
from rpvalidator.model.errors import StoreError
from rpvalidator.store.connection import (
    DamagedError,
    connect,
    known_revisions,
    revision_of,
    translated_errors,
)
from rpvalidator.store.packing import pack

_FOR_A_NEW_FILE = (
    "page_size = 16384",  # objects average 2 kB, so smaller pages are left part empty
    "auto_vacuum = INCREMENTAL",
)
_FOR_EACH_RUN = (
    "journal_mode = WAL",
    "synchronous = NORMAL",  # a power cut may undo the last commits, but damages nothing
    "cache_size = -49152",
    "secure_delete = OFF",
)


class Database:
    """Threads take turns to write. The caller holds the data directory."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._turn = threading.Lock()
        self._closed = False
        with translated_errors(path):
            revision = None
            if path.exists():
                with closing(connect(path)) as look:
                    revision = revision_of(look, path)
            self.driver = connect(path, "mode=rwc")
            try:
                self._open(revision)
            except BaseException:
                self.driver.close()
                raise

    def _open(self, revision: str | None) -> None:
        for pragma in (() if revision else _FOR_A_NEW_FILE) + _FOR_EACH_RUN:
            self.driver.execute(f"PRAGMA {pragma}").fetchall()
        engine = create_engine("sqlite://", creator=lambda: self.driver, poolclass=StaticPool)
        event.listen(engine, "begin", lambda each: each.exec_driver_sql("BEGIN IMMEDIATE"))
        self._connection = engine.connect()
        if revision != known_revisions()[-1]:
            with self.transaction() as connection:
                migrate(connection, "head")
        self.reader = connect(self.path)
        self.reader.execute("SELECT 1 FROM runs").fetchall()

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        with self._turn, translated_errors(self.path):
            if self._closed:
                raise StoreError("the run has ended")
            with self._connection.begin():
                yield self._connection

    def check_integrity(self) -> None:
        (verdict,) = self.reader.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise DamagedError(f"{self.path} is damaged ({verdict.splitlines()[-1]})")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._turn:
            self._closed = True
            with suppress(sqlite3.Error):  # tidying may fail on a full disk, and loses nothing
                pack(self.driver)
            with suppress(sqlite3.Error):
                self._empty_the_log()
            self.driver.close()
            # A read-only connection that closes last cannot remove the -wal and -shm files, and a
            # user who may not write the directory needs them to be there.
            self.reader.close()

    def _empty_the_log(self) -> None:
        self.driver.execute("PRAGMA busy_timeout = 200")  # a slow reader is not waited for
        self.driver.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()


def migrate(connection: Connection, revision: str) -> None:
    """Upgrade within the caller's transaction, so that an interruption changes nothing."""
    from alembic import command  # slow to import, and seldom needed
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(bundled("migrations")).replace("%", "%%"))
    command.upgrade(config, revision)
