"""Parses what rsync prints during one transfer: files listed, files skipped and errors.

The server can make rsync print any line, so a line is trusted only about that server's module.
"""

import re
from array import array
from collections.abc import Callable
from functools import lru_cache

from rpvalidator.fetch.destination import Skipped
from rpvalidator.model.findings import Rejection
from rpvalidator.model.limits import Limits
from rpvalidator.model.rules import Rule

LONGEST_LINE = 32 * 1024  # a path of 4,096 bytes, each escaped as five

_LISTED = re.compile(rb"[>c.]([fd])[^0-9]{7,10} ([0-9]{1,20}) (.+)")
_ESCAPE = re.compile(rb"\\#([0-3][0-7]{2})")
_ERROR = re.compile(r"rsync:|@?ERROR|\[\w+\] io timeout")
_REMARKS = ("*deleting", "cannot delete", "IO error encountered", "file has vanished")
_UNREADABLE = re.compile(
    r"rsync: (\[sender\] )?(send_files failed|opendir|readdir|(read)?link_stat|read errors)"
)
_SKIPPED = {
    Rule.RSYNC_SPECIAL_FILES: re.compile(r'skipping non-regular file "(.*)"'),
    Rule.LIMIT_OBJECT_SIZE: re.compile(r"(.*) is over max-size"),
}


def check_size(entries: int, size: int, limits: Limits) -> None:
    if size > limits.download_bytes:
        raise Rejection(Rule.LIMIT_DOWNLOAD_SIZE, expected=f"at most {limits.download_bytes} bytes")
    if entries > limits.objects:
        raise Rejection(Rule.LIMIT_OBJECTS, expected=f"at most {limits.objects}")


class RsyncOutput:
    def __init__(self, limits: Limits) -> None:
        self.skipped = Skipped()
        self.files = 0  # transferred, or already up to date
        self.new_bytes = 0  # of the files transferred
        self._limits = limits
        self._bytes = 0
        self._messages = 0
        self._paths = array("q")  # hashes, since a path can be 500 times as long as its hash
        self._parents = array("q")
        self._first_error = self._first_unreadable = self._first_message = ""

    def cause(self, *, finished: bool) -> str:
        """An unreadable file explains why a transfer left something out, not why it broke off."""
        unreadable = self._first_unreadable if finished else ""
        cause = unreadable or self._first_error or self._first_message
        return cause if len(cause) < 300 else f"{cause[:150]}...{cause[-150:]}"  # the end says why

    def parse_line(self, line: bytes) -> None:
        if listed := _LISTED.fullmatch(line):
            self._parse_entry(listed[3], int(listed[2]))
            self.files += listed[1] == b"f"
            self.new_bytes += int(listed[2]) if line.startswith(b">") else 0
            return
        self._messages += 1
        if self._messages > 2 * self._limits.objects + 100:  # a deletion and an error for each
            raise Rejection(Rule.LIMIT_OBJECTS, expected=f"at most {self._limits.objects}")
        self._parse_message(line.decode(errors="replace").strip())

    def may_exist(self, check_time: Callable[[], None]) -> Callable[[bytes, bytes], bool]:
        """A test of whether the server listed a file, or may have been unable to list it.

        A directory that the server cannot read is listed as an empty directory.
        """
        paths, parents = set(self._paths), set(self._parents)

        @lru_cache(maxsize=4096)  # a walk is within at most 2,048 directories at once
        def is_hidden(directory: bytes) -> bool:
            while directory and hash(directory) not in paths:
                directory = directory.rpartition(b"/")[0]
            return hash(directory) not in parents

        def check(directory: bytes, name: bytes) -> bool:
            check_time()
            return hash(directory + name) in paths or is_hidden(directory.removesuffix(b"/"))

        return check

    def _parse_entry(self, escaped: bytes, size: int) -> None:
        path = _ESCAPE.sub(lambda octal: bytes([int(octal[1], 8)]), escaped).removesuffix(b"/")
        self._paths.append(hash(path))
        self._parents.append(hash(path.rpartition(b"/")[0]))
        self._bytes += size
        check_size(len(self._paths), self._bytes, self._limits)

    def _parse_message(self, message: str) -> None:
        if message.startswith(_REMARKS):
            return
        for rule, pattern in _SKIPPED.items():
            if match := pattern.fullmatch(message):
                self.skipped.add(rule, match[1])
                return
        if _UNREADABLE.match(message):
            self._first_unreadable = self._first_unreadable or message
        elif _ERROR.match(message):
            self._first_error = self._first_error or message
        else:
            self._first_message = self._first_message or message
