"""Replacing a file atomically, so that a reader never sees a partial file."""

import fcntl
import os
import stat
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from secrets import token_hex
from typing import IO

from rpvalidator.model.errors import Error

_MOST_LINKS = 40


def writing(path: Path) -> AbstractContextManager[IO[bytes]]:
    if (number := descriptor_of(path)) is not None:  # to open it anew would empty a log
        return open(number, "wb", closefd=False)
    return path.open("wb") if is_special(path) else _replacing(path)


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield an empty file that takes the place of `path` if the block ends well."""
    target = path.resolve()  # write through a link, and leave the link
    draft = target.with_name(f".{target.name}.{token_hex(4)}.part")
    try:
        _remove_abandoned_drafts(target)
        with draft.open("xb") as handle:
            try:
                fcntl.flock(handle, fcntl.LOCK_EX)
                yield handle
                handle.flush()
                _copy_ownership(target, draft)
                os.fsync(handle)
                draft.replace(target)
            finally:
                draft.unlink(missing_ok=True)
    except OSError as error:
        raise Error(f"cannot write {path}: {error.strerror or error}") from None


def _remove_abandoned_drafts(target: Path) -> None:
    """A draft that nobody has locked was left by a process that was killed."""
    for other in target.parent.glob(".*.part"):
        if other.name.rsplit(".", 2)[0] == f".{target.name}":
            with suppress(OSError), other.open("rb") as handle:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                other.unlink()


def _copy_ownership(old: Path, new: Path) -> None:
    """Whoever could read the old file, such as a routing daemon, can read the new file."""
    with suppress(FileNotFoundError, PermissionError):
        status = old.stat()
        new.chmod(stat.S_IMODE(status.st_mode))
        os.chown(new, -1, status.st_gid)
        os.chown(new, status.st_uid, -1)


def is_special(path: Path) -> bool:
    """A pipe, a device or an open descriptor is written to, not replaced."""
    return descriptor_of(path) is not None or (path.exists() and not path.is_file())


def descriptor_of(path: Path) -> int | None:
    """The number of the open file that a path such as /dev/stdout names."""
    descriptors = os.path.realpath("/dev/fd")
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and os.path.realpath(path.parent) == descriptors:
            return int(path.name)
        if not os.path.islink(path):
            break
        path = path.parent / path.readlink()
    return None
