"""Stores, measures and removes a local tree of files: rsync's copy of a module, or a mirror.

A tree can be deeper than Python can recurse. Only from the tree's top is each path that rsync
makes short enough for the system.
"""

import os
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.destination import Skipped, Target
from rpvalidator.model import uri
from rpvalidator.model.findings import Rejection
from rpvalidator.model.limits import Limits
from rpvalidator.model.repository import HeldVersion
from rpvalidator.model.rules import Rule

_FOR_READING = os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW
_ENTRIES_AHEAD = 1000
_BYTES_AHEAD = 64 << 10  # of each file


class _Entry(NamedTuple):
    top: int  # a descriptor, open until the walk ends
    directory: str  # from the top, with a closing slash unless it is empty
    name: str
    is_directory: bool
    is_file: bool  # a regular one


def path_in(root: Path, location: str) -> Path:
    """`host/module/path` under `root`. A mirror may leave the port out of the host's name."""
    authority, _, path = location.partition("://")[2].partition("/")
    if not os.path.isdir(root / authority) and os.path.isdir(root / uri.host(location)):
        authority = uri.host(location)
    return root.joinpath(authority, *(part for part in path.split("/") if part != ".."))


def read_file(path: Path | str, most_bytes: int) -> bytes:
    """Neither waits on a FIFO nor follows a link. `open` would make twice the system calls."""
    try:
        descriptor = os.open(path, _FOR_READING)
        try:
            status = os.fstat(descriptor)
            if not stat.S_ISREG(status.st_mode):
                raise Rejection(Rule.RSYNC_SPECIAL_FILES, path)
            if status.st_size > most_bytes:
                found = f"{status.st_size} bytes"
                raise Rejection(Rule.LIMIT_OBJECT_SIZE, found, f"at most {most_bytes}")
            return os.read(descriptor, status.st_size)
        finally:
            os.close(descriptor)
    except OSError as error:
        raise Rejection(Rule.FETCH_ABSENT, f"{path}: {error.strerror}") from None


def store_directory(
    module: str, root: Path, target: Target, limits: Limits, deadline: Deadline, skipped: Skipped
) -> None:
    """Make the copy of `module` the same as the regular files under `root`."""

    def note_unlistable(directory: str, error: OSError) -> None:
        if isinstance(error, FileNotFoundError):
            return  # a module that a mirror lacks is empty, as its points' warnings will say
        if not directory:  # continuing would withdraw every stored file
            raise Rejection(Rule.FETCH_ABSENT, f"{root}: {error.strerror}")
        skipped.add(Rule.FETCH_ABSENT, module + directory)

    with target() as update:
        check_time = deadline.for_storing()
        entries = _reading_ahead(root, _walk(root, note_unlistable))
        for _, directory, name, is_directory, is_file in entries:
            check_time()
            if is_directory:
                continue
            location = uri.rsync_file_uri(module + directory + name)
            if location is None or not is_file:
                skipped.add(Rule.RSYNC_SPECIAL_FILES, module + directory + name)
                continue
            try:
                content = read_file(f"{root}/{directory}{name}", limits.object_bytes)
            except Rejection as rejection:
                skipped.add(rejection.rule, location)
            else:
                update.publish(location, content)
        update.withdraw_the_rest()
        update.held_version = HeldVersion(notes=skipped.notes())


def _reading_ahead(root: Path, entries: Iterator[_Entry]) -> Iterator[_Entry]:
    """Asks the disk for many small files at once. One at a time, the workers would wait for it."""
    while group := list(islice(entries, _ENTRIES_AHEAD)):
        for _, directory, name, _, is_file in group:
            if is_file and sys.platform == "linux":
                with suppress(OSError):  # reading the file reports it
                    descriptor = os.open(f"{root}/{directory}{name}", _FOR_READING)
                    try:
                        os.posix_fadvise(descriptor, 0, _BYTES_AHEAD, os.POSIX_FADV_WILLNEED)
                    finally:
                        os.close(descriptor)
        yield from group


def measure(copy: Path) -> tuple[int, int]:
    """The number of entries, and the bytes in those that are not directories."""
    entries = size = 0
    for top, directory, name, is_directory, _ in _walk(copy):
        entries += 1
        with suppress(OSError):
            size += 0 if is_directory else os.lstat(directory + name, dir_fd=top).st_size
    return entries, size


def has_only_manifests(copy: Path) -> bool:
    return all(each.is_directory or each.name.endswith(".mft") for each in _walk(copy))


def remove(copy: Path) -> None:
    with suppress(OSError):
        if not copy.is_symlink():  # we make no links
            prune(copy, lambda directory, name: False)
            copy.rmdir()


def prune(copy: Path, keeps: Callable[[bytes, bytes], bool]) -> None:
    """Remove what is not kept, by directory and name. A directory goes only once it is empty."""
    for top, directory, name, is_directory, _ in _walk(copy):
        if not keeps(os.fsencode(directory), os.fsencode(name)):
            with suppress(OSError):
                (os.rmdir if is_directory else os.unlink)(directory + name, dir_fd=top)


def _walk(
    root: Path, on_error: Callable[[str, OSError], None] = lambda directory, error: None
) -> Iterator[_Entry]:
    """Yields every entry, a directory after its content. Links below the root are not followed."""

    def enter(directory: str) -> list[_Entry]:
        try:
            with _opened(directory or ".", top) as here, os.scandir(here) as found:
                return [_entry(top, directory, each) for each in found]
        except OSError as error:
            on_error(directory, error)
            return []

    try:
        with _opened(root, None) as top:
            unfinished = [enter("")]
            while unfinished:
                entries = unfinished[-1]
                if entries and entries[-1].is_directory:
                    unfinished.append(enter(f"{entries[-1].directory}{entries[-1].name}/"))
                elif entries:
                    yield entries.pop()
                else:
                    unfinished.pop()
                    if unfinished:
                        yield unfinished[-1].pop()
    except OSError as error:
        on_error("", error)


def _entry(top: int, directory: str, found: os.DirEntry[str]) -> _Entry:
    kinds = found.is_dir(follow_symlinks=False), found.is_file(follow_symlinks=False)
    return _Entry(top, directory, found.name, *kinds)


@contextmanager
def _opened(directory: Path | str, parent: int | None) -> Iterator[int]:
    descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY, dir_fd=parent)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
