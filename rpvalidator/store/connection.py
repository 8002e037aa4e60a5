"""Opening the database, and saying in plain words why that failed."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rpvalidator.model.bundled import bundled
from rpvalidator.model.errors import InputError, StoreError

if TYPE_CHECKING:
    from sqlalchemy import CursorResult, Engine, Executable

DATABASE_NAME = "rpki.sqlite"
AMONG = "IN (SELECT value FROM json_each(?))"  # takes a JSON array

SUFFIXES = ("-wal", "-shm", "-journal", "")  # of a database's files

_OLDEST_SQLITE = (3, 34)
_SET_ASIDE_AS = (".damaged", ".damaged.2", ".damaged.3")


class DamagedError(StoreError):
    """The file is not the database that was written."""


class Connection(sqlite3.Connection):
    def run(
        self, statement: "Executable", parameters: Any = None
    ) -> "CursorResult[*tuple[Any, ...]]":
        """Execute a Core statement. A list of parameters executes it once for each."""
        with self.engine.connect() as core:
            return core.execute(statement, parameters)

    @cached_property
    def engine(self) -> "Engine":
        from rpvalidator.store.statements import engine_on

        return engine_on(self)


def default_data_dir() -> Path:
    if chosen := os.environ.get("RPVALIDATOR_DATA_DIR"):
        return Path(chosen)
    state = os.environ.get("XDG_STATE_HOME", "")
    state = state if os.path.isabs(state) else os.path.expanduser("~/.local/state")
    if not os.path.isabs(state):
        raise InputError("this user has no home directory; choose a data directory with --data-dir")
    return Path(state, "rpvalidator")


def require_sqlite() -> None:
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        raise StoreError(
            f"this Python has SQLite {sqlite3.sqlite_version}, and rpvalidator needs SQLite "
            f"{'.'.join(map(str, _OLDEST_SQLITE))} or later"
        )


def connect(path: Path, parameters: str = "mode=ro") -> Connection:
    """A connection on which transactions begin only when asked for."""
    require_sqlite()
    location = f"{path.absolute().as_uri()}?{parameters}"
    return sqlite3.connect(
        location,
        uri=True,
        timeout=30,
        isolation_level=None,
        check_same_thread=False,
        factory=Connection,
    )


def _code(error: sqlite3.DatabaseError) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def is_damage(error: sqlite3.DatabaseError) -> bool:
    """A statement that names an unknown table or column is our mistake, and no sign of damage."""
    is_not_text = str(error).startswith("Could not decode to UTF-8")
    return _code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) or is_not_text


@contextmanager
def translated_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        if is_damage(error):
            raise DamagedError(f"{path} is damaged ({error})") from error
        if _code(error) == sqlite3.SQLITE_FULL:
            raise StoreError(f"the disk that holds {path} is full; free some space") from error
        if _code(error) == sqlite3.SQLITE_ERROR:
            raise StoreError(f"cannot use {path}: {error}; please report this bug") from error
        if isinstance(error, sqlite3.OperationalError):
            raise StoreError(f"cannot use {path}: {error}; check space and permissions") from error
        raise


@contextmanager
def decoding(what: str) -> Iterator[None]:
    """SQLite cannot tell when the JSON within a row has been damaged."""
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise DamagedError(f"{what} cannot be read ({error})") from error


def known_revisions() -> list[str]:
    """Oldest first. A migration's file name begins with its revision."""
    return sorted(file.name.split("_")[0] for file in bundled("migrations").glob("versions/*_*.py"))


def revision_of(connection: sqlite3.Connection, path: Path) -> str | None:
    """The database's format, or None if it is empty. A format from the future is refused."""
    if not connection.execute("SELECT 1 FROM sqlite_master").fetchall():
        return None
    rows = connection.execute("SELECT version_num FROM alembic_version").fetchall()
    if not rows:
        raise DamagedError(f"{path} is damaged (it records no format)")
    if rows[0][0] not in known_revisions():
        raise StoreError(
            f"{path} was written by a newer release (format {rows[0][0]!r}) and is left untouched; "
            "upgrade rpvalidator, or choose another --data-dir"
        )
    return str(rows[0][0])


def set_aside(path: Path) -> Path | None:
    """Move a damaged database out of the way. No earlier copy is replaced.

    When every name is taken, the database is deleted, so that a failing disk does not fill up.
    """
    names = (path.with_name(path.name + ending) for ending in _SET_ASIDE_AS)
    aside = next((each for each in names if not each.exists()), None)
    for suffix in SUFFIXES:
        source = Path(f"{path}{suffix}")
        if aside and source.exists():
            source.rename(f"{aside}{suffix}")
        source.unlink(missing_ok=True)
    return aside
