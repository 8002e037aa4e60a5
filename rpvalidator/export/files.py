"""Replacing a file atomically, so that a reader never sees a partial file."""

import fcntl
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from secrets import token_hex
from typing import IO

from rpvalidator.model.errors import Error, InputError
from rpvalidator.store.connection import DATABASE_NAME


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield an empty file that takes the place of `path` if the block ends well."""
    target = path.resolve()  # write through a link, and leave the link
    draft = target.with_name(f".{target.name}.{token_hex(4)}.part")
    try:
        _remove_abandoned_drafts(target)
        with draft.open("xb") as handle:
            try:
                fcntl.flock(handle, fcntl.LOCK_EX)
                yield draft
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


@contextmanager
def writing(path: Path) -> Iterator[IO[bytes]]:
    place = nullcontext(path) if is_special(path) else replacing(path)
    with place as target, target.open("wb") as stream:
        yield stream


def is_special(path: Path) -> bool:
    """A pipe or a device is written to, not replaced."""
    return path.exists() and not path.is_file()


def check_destination(path: Path, data_dir: Path) -> None:
    target = path.resolve()
    if target.is_dir():
        raise InputError(f"cannot write {path}, which is a directory; name a file in it")
    if target.parent == data_dir.resolve() and target.name.startswith(DATABASE_NAME):
        raise InputError(f"writing {path} would destroy the cache; choose another name")
    if not target.parent.is_dir() and target.parent != data_dir.resolve():
        raise InputError(f"cannot write {path}: the directory {path.parent} does not exist")
