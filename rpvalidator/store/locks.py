"""Who may write in a data directory. The kernel releases a process's locks when the process ends.

One process at a time holds the directory. A server holds the directory while it runs, but lends it
to a sync that asks. The server and the borrower each signal by locking one byte of `serve.lock`.
"""

import fcntl
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from rpvalidator.model.errors import BusyError, StoreError, own_disk

_LENDING_FILE = "serve.lock"
_SERVER, _BORROWER = 0, 1
_LONGEST_HANDOVER = 120  # seconds; a server ends its publication first
_RETRY = 0.05


@contextmanager
def exclusive(data_dir: Path, patience: float = 0) -> Iterator[None]:
    with _opened_directory(data_dir) as descriptor:
        if not _retry_lock(
            patience, lambda: fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        ):
            raise BusyError(f"another sync is using {data_dir}; try again when it ends")
        yield


@contextmanager
def borrowed(data_dir: Path, announce: Callable[[], None]) -> Iterator[bool]:
    """As `exclusive`. If a server holds the directory, call `announce` and borrow the directory.

    Yields whether the directory was borrowed.
    """
    with ExitStack() as held:
        is_lent = False
        try:
            held.enter_context(exclusive(data_dir))
        except BusyError:
            if not _ask_the_server(data_dir, held):
                raise
            announce()
            held.enter_context(exclusive(data_dir, _LONGEST_HANDOVER))
            is_lent = True
        yield is_lent


@contextmanager
def lending(data_dir: Path) -> Iterator[Callable[[], bool]]:
    """Become the directory's only server. Yields a test of whether a sync wants the directory."""
    with _opened_directory(data_dir), ExitStack() as held:
        with own_disk("write", data_dir):
            file = held.enter_context((data_dir / _LENDING_FILE).open("a+b"))
        if not _lock(file.fileno(), _SERVER, patience=0.5):
            raise BusyError(f"another `serve` is syncing in {data_dir}; give this one --no-sync")
        yield lambda: _is_locked(file.fileno(), _BORROWER)


def _ask_the_server(data_dir: Path, held: ExitStack) -> bool:
    try:
        descriptor = held.enter_context((data_dir / _LENDING_FILE).open("r+b")).fileno()
    except OSError:
        return False
    return _is_locked(descriptor, _SERVER) and _lock(descriptor, _BORROWER, patience=0.5)


def _lock(descriptor: int, byte: int, patience: float) -> bool:
    """Retry for `patience` seconds, because a process that tests a lock holds it briefly."""
    return _retry_lock(
        patience, lambda: fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, byte)
    )


def _is_locked(descriptor: int, byte: int) -> bool:
    if not _lock(descriptor, byte, patience=0):
        return True
    fcntl.lockf(descriptor, fcntl.LOCK_UN, 1, byte)
    return False


def _retry_lock(seconds: float, lock: Callable[[], object]) -> bool:
    give_up = time.monotonic() + seconds
    while True:
        with suppress(BlockingIOError, PermissionError):
            lock()
            return True
        if time.monotonic() >= give_up:
            return False
        time.sleep(_RETRY)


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
