"""Opening the published result: one run's, whole, whatever a sync does meanwhile."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from rpvalidator.model.errors import NoResultError, StoreError
from rpvalidator.model.times import HOUR
from rpvalidator.store.connection import (
    DATABASE_NAME,
    DamagedError,
    connect,
    exclusive,
    known_revisions,
    revision_of,
    translated_errors,
)
from rpvalidator.store.records import Run
from rpvalidator.store.runs import last_run

STALE_AFTER = 3 * HOUR


@dataclass(frozen=True, slots=True)
class Published:
    connection: sqlite3.Connection
    run: Run
    now: int  # payloads that expired before this are left out

    @property
    def age(self) -> int:
        return self.now - self.run.validated_at

    @property
    def is_stale(self) -> bool:
        return self.age > STALE_AFTER


@contextmanager
def open_published(data_dir: Path, clock: int) -> Iterator[Published]:
    path = data_dir / DATABASE_NAME
    try:
        with translated_errors(path), _snapshot(path) as connection:
            run = last_run(connection)
            if run is None:
                raise _no_result(path)
            yield Published(connection, run, run.validated_at if run.fixed_time else clock)
    except DamagedError as error:
        raise StoreError(f"{error}; `rpvalidator sync --revalidate` will rebuild it") from error


@contextmanager
def _snapshot(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        before = path.stat()
    except FileNotFoundError:
        raise _no_result(path) from None
    except OSError as error:
        raise StoreError(f"cannot read {path}: {error.strerror}") from None

    # SQLite needs its -wal file even to read. Another program may have removed it on closing, and
    # this user may be unable to make one; but then the main file holds everything.
    frozen = not Path(f"{path}-wal").exists() and not os.access(path.parent, os.W_OK)
    with closing(connect(path, "immutable=1" if frozen else "mode=ro")) as connection:
        revision = revision_of(connection, path)
        if revision is None:
            raise _no_result(path)
        if revision != known_revisions()[-1]:
            _upgrade(path)
        connection.execute("BEGIN")
        yield connection
    if frozen and path.stat().st_mtime_ns != before.st_mtime_ns:
        raise StoreError(f"{path} changed while it was being read; ask again")


def _upgrade(path: Path) -> None:
    from rpvalidator.store.database import Database  # brings in SQLAlchemy

    if not os.access(path, os.W_OK):
        raise StoreError(f"{path} is from an older release; its owner's next sync will upgrade it")
    with exclusive(path.parent), Database(path):
        pass


def _no_result(path: Path) -> NoResultError:
    return NoResultError(f"there is no result in {path.parent} yet; run `rpvalidator sync` first")
