"""Reading a directory tree laid out as an rsync module: rsync's own copy, or a mirror."""

import os
import stat
from collections.abc import Iterator
from pathlib import Path

from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.target import Skipped, Target
from rpvalidator.model import uri
from rpvalidator.model.findings import Rejection
from rpvalidator.model.limits import Limits
from rpvalidator.model.repository import Edition
from rpvalidator.model.rules import Rule


def path_in(root: Path, location: str) -> Path:
    """`host/module/path` under `root`. A mirror may leave the port out of the host's name."""
    authority, _, path = location.partition("://")[2].partition("/")
    if not os.path.isdir(root / authority) and os.path.isdir(root / uri.host(location)):
        authority = uri.host(location)
    return root.joinpath(authority, *(part for part in path.split("/") if part != ".."))


def read_file(path: Path | str, most_bytes: int) -> bytes:
    try:
        # Opening must not wait on a FIFO, and nothing but a regular file is read.
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW), "rb", 0) as file:
            status = os.fstat(file.fileno())
            if not stat.S_ISREG(status.st_mode):
                raise Rejection(Rule.RSYNC_SPECIAL_FILES, path)
            if status.st_size > most_bytes:
                raise Rejection(
                    Rule.LIMIT_OBJECT_SIZE, f"{status.st_size} bytes", f"at most {most_bytes}"
                )
            return file.readall()
    except OSError as error:
        raise Rejection(Rule.FETCH_ABSENT, f"{path}: {error.strerror}") from None


def take_tree(
    module: str, root: Path, target: Target, limits: Limits, deadline: Deadline, skipped: Skipped
) -> None:
    """Make the copy of `module` the same as the regular files under `root`."""
    with target() as update:
        check_time = deadline.for_storing()
        for path, entry in _walk(root, module, skipped):
            check_time()
            location = uri.rsync_file_uri(path)
            if location is None or not entry.is_file(follow_symlinks=False):
                skipped.add(Rule.RSYNC_SPECIAL_FILES, path)
                continue
            try:
                content = read_file(entry.path, limits.object_bytes)
            except Rejection as rejection:
                skipped.add(rejection.rule, location)
            else:
                update.publish(location, content)
        update.withdraw_the_rest()
        update.edition = Edition(notes=skipped.notes())


def size_of_tree(root: Path) -> int:
    return sum(entry.stat(follow_symlinks=False).st_size for _, entry in _walk(root, "", Skipped()))


def _walk(root: Path, module: str, skipped: Skipped) -> Iterator[tuple[str, os.DirEntry[str]]]:
    """Everything that is not a directory, with its URI. Links are not followed."""
    pending = [(str(root), module)]
    while pending:
        path, directory = pending.pop()
        try:
            with os.scandir(path) as found:
                entries = list(found)
        except FileNotFoundError:
            continue  # a module that a mirror lacks is empty, as its points' warnings will say
        except OSError:
            skipped.add(Rule.FETCH_ABSENT, directory)
            continue
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                pending.append((entry.path, f"{directory}{entry.name}/"))
            else:
                yield directory + entry.name, entry
