"""Stores the files of a local directory: rsync's copy of a module, or a mirror."""

import os
import stat
from collections.abc import Callable, Iterator
from pathlib import Path

from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.destination import Skipped, Target
from rpvalidator.model import uri
from rpvalidator.model.findings import Rejection
from rpvalidator.model.limits import Limits
from rpvalidator.model.repository import HeldVersion
from rpvalidator.model.rules import Rule


def path_in(root: Path, location: str) -> Path:
    """`host/module/path` under `root`. A mirror may leave the port out of the host's name."""
    authority, _, path = location.partition("://")[2].partition("/")
    if not os.path.isdir(root / authority) and os.path.isdir(root / uri.host(location)):
        authority = uri.host(location)
    return root.joinpath(authority, *(part for part in path.split("/") if part != ".."))


def read_file(path: Path | str, most_bytes: int) -> bytes:
    try:
        with open(path, "rb", 0, opener=_open_at_once) as file:
            status = os.fstat(file.fileno())
            if not stat.S_ISREG(status.st_mode):
                raise Rejection(Rule.RSYNC_SPECIAL_FILES, path)
            if status.st_size > most_bytes:
                found = f"{status.st_size} bytes"
                raise Rejection(Rule.LIMIT_OBJECT_SIZE, found, f"at most {most_bytes}")
            return file.readall()
    except OSError as error:
        raise Rejection(Rule.FETCH_ABSENT, f"{path}: {error.strerror}") from None


def store_directory(
    module: str, root: Path, target: Target, limits: Limits, deadline: Deadline, skipped: Skipped
) -> None:
    """Make the copy of `module` the same as the regular files under `root`."""
    with target() as update:
        for name, path in _regular_files(root, module, skipped, deadline.for_storing()):
            location = uri.rsync_file_uri(name)
            if location is None:
                skipped.add(Rule.RSYNC_SPECIAL_FILES, name)
                continue
            try:
                content = read_file(path, limits.object_bytes)
            except Rejection as rejection:
                skipped.add(rejection.rule, location)
            else:
                update.publish(location, content)
        update.withdraw_the_rest()
        update.held_version = HeldVersion(notes=skipped.notes())


def _open_at_once(path: str, flags: int) -> int:
    """Neither waits on a FIFO nor follows a link."""
    return os.open(path, flags | os.O_NONBLOCK | os.O_NOFOLLOW)


def _regular_files(
    root: Path, module: str, skipped: Skipped, check_time: Callable[[], None]
) -> Iterator[tuple[str, str]]:
    """The URI and the path of each regular file. Links are not followed."""
    pending = [("", "")]  # a parent and a name, so that siblings share one long string
    while pending:
        directory = "".join(pending.pop())
        try:
            with os.scandir(f"{root}/{directory}") as entries:
                for entry in entries:
                    check_time()
                    if entry.is_dir(follow_symlinks=False):
                        pending.append((directory, f"{entry.name}/"))
                    elif entry.is_file(follow_symlinks=False):
                        yield module + directory + entry.name, entry.path
                    else:
                        skipped.add(Rule.RSYNC_SPECIAL_FILES, module + directory + entry.name)
        except FileNotFoundError:
            continue  # a module that a mirror lacks is empty, as its points' warnings will say
        except OSError as error:
            if not directory:  # continuing would withdraw every stored file
                raise Rejection(Rule.FETCH_ABSENT, f"{root}: {error.strerror}") from None
            skipped.add(Rule.FETCH_ABSENT, module + directory)
