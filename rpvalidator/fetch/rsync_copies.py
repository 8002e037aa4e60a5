"""Measures and removes the local copies that rsync keeps of its modules.

A path in a copy can be longer than the system accepts, and a tree deeper than Python can recurse.
"""

import os
import stat
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from rpvalidator.model import uri
from rpvalidator.model.errors import own_disk

ANCHOR_PREFIX = "_anchor-"  # of a trust anchor's temporary copy; no host name begins with _

_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW


class _Entry(NamedTuple):
    parent: int  # a descriptor, open until the walk goes on
    directory: bytes  # from the top of the copy, with a closing slash unless it is empty
    name: bytes
    status: os.stat_result


def directory_name(module: str) -> str:
    """Starts with the host's name. The result is short and unique for any module URI."""
    return f"{uri.host(module)[:100]}-{sha256(module.encode()).hexdigest()[:16]}"


def measure(copy: Path) -> tuple[int, int]:
    """The number of entries, and the bytes in those that are not directories."""
    entries = size = 0
    for entry in _walk(copy):
        entries += 1
        size += 0 if stat.S_ISDIR(entry.status.st_mode) else entry.status.st_size
    return entries, size


def remove(copy: Path) -> None:
    prune(copy, lambda directory, name: False)
    with suppress(OSError):
        copy.rmdir()


def prune(copy: Path, keeps: Callable[[bytes, bytes], bool]) -> None:
    """Remove what is not kept, by directory and name. A directory goes only once it is empty."""
    for entry in _walk(copy):
        if not keeps(entry.directory, entry.name):
            delete = os.rmdir if stat.S_ISDIR(entry.status.st_mode) else os.unlink
            with suppress(OSError):
                delete(entry.name, dir_fd=entry.parent)


def remove_copies_except(root: Path, modules: Collection[str]) -> None:
    with own_disk("read", root):
        names = os.listdir(root) if root.is_dir() else []
    for name in set(names).difference(map(directory_name, modules)):
        if not name.startswith(ANCHOR_PREFIX):
            remove(root / name)


def _walk(copy: Path) -> Iterator[_Entry]:
    """Yields every reachable entry, a directory after its content. One descriptor is open."""
    try:
        here, names = _open(os.fsencode(copy), None)
    except OSError:
        return
    directory = b""
    above: list[tuple[os.stat_result, list[bytes], bytes, os.stat_result]] = []
    try:
        while names or above:
            if names:
                name = names.pop()
                try:
                    status = os.lstat(name, dir_fd=here)
                    below = _open(name, here) if stat.S_ISDIR(status.st_mode) else None
                except OSError:
                    continue
                if below:
                    above.append((os.fstat(here), names, name, status))
                    os.close(here)
                    here, names = below
                    directory += name + b"/"
                    continue
            else:
                expected, names, name, status = above.pop()
                left, here = here, os.open("..", _DIRECTORY, dir_fd=here)
                os.close(left)
                if not os.path.samestat(os.fstat(here), expected):
                    return  # the directory was moved, and what is above it now is not ours
                directory = directory[: -len(name) - 1]
            yield _Entry(here, directory, name, status)
    except OSError:
        return
    finally:
        os.close(here)


def _open(name: bytes, parent: int | None) -> tuple[int, list[bytes]]:
    descriptor = os.open(name, _DIRECTORY, dir_fd=parent)
    try:
        os.stat("..", dir_fd=descriptor)  # without the right to search, there is no way back
        return descriptor, list(map(os.fsencode, os.listdir(descriptor)))
    except OSError:
        os.close(descriptor)
        raise
