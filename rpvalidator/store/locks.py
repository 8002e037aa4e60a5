"""Who may write in a data directory. The kernel releases a process's locks when the process ends.

One process at a time holds the directory. A server also locks `serve.lock` for as long as it runs,
so that a sync knows to ask the server, even between two of the server's own syncs.
"""

import fcntl
import os
import pwd
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rpvalidator.model.errors import BusyError, InputError, StoreError, own_disk
from rpvalidator.store.connection import DATABASE_NAME

SERVER_LOCK = "serve.lock"

_TRIES = 10  # a process that tests a lock holds it briefly
_PAUSE = 0.02


def check_owner(data_dir: Path) -> None:
    """Files that another user makes would lock the owner out. Root cannot be locked out."""
    database = data_dir / DATABASE_NAME
    has_database = os.path.exists(database)
    try:
        owner = (database if has_database else data_dir).stat().st_uid
    except OSError:  # it is new, or using it will say what is wrong
        return
    if owner != os.geteuid() and (has_database or owner != 0):
        name = f"'#{owner}'"
        with suppress(KeyError):
            name = pwd.getpwuid(owner).pw_name
        raise InputError(
            f"{data_dir} belongs to {name}; run this with `sudo -u {name}`, or choose another "
            "directory with --data-dir"
        )


@contextmanager
def exclusive(data_dir: Path) -> Iterator[None]:
    with _opened_directory(data_dir) as descriptor:
        if not _lock(descriptor, fcntl.LOCK_EX):
            raise BusyError(f"another sync is using {data_dir}; try again when it ends")
        yield


@contextmanager
def serving(data_dir: Path) -> Iterator[None]:
    """Become the directory's only server."""
    with _opened_directory(data_dir), own_disk("write", data_dir):
        file = (data_dir / SERVER_LOCK).open("ab")
    with file:
        for _ in range(_TRIES):
            if _lock(file.fileno(), fcntl.LOCK_EX):
                break
            time.sleep(_PAUSE)
        else:
            raise BusyError(f"another `serve` is syncing in {data_dir}; give this one --no-sync")
        yield


def is_served(data_dir: Path) -> bool:
    return is_locked(data_dir / SERVER_LOCK)


def is_locked(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return not _lock(file.fileno(), fcntl.LOCK_SH)
    return False


def _lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


@contextmanager
def _opened_directory(data_dir: Path) -> Iterator[int]:
    try:
        data_dir.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(data_dir, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        message = f"cannot use {data_dir} as the data directory: {error.strerror}"
        raise StoreError(f"{message}; choose another with --data-dir") from None
    try:
        yield descriptor
    finally:
        os.close(descriptor)
