"""Temporary files in the data directory. Any failure here raises `StoreError`."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Self

from rpvalidator.model.errors import own_disk

_CHUNK = 256 * 1024


def check_room(directory: Path, size: int) -> None:
    """Writes `size` bytes. That also detects a quota, no free inodes or a read-only mount."""
    noise = os.urandom(min(size, _CHUNK))  # a file system may compress zeros to nothing
    with Spool(directory) as spool:
        while spool.size < size:
            spool.write(noise)


class Spool:
    """A temporary file for downloads. The file has no name, and is created by the first write."""

    def __init__(self, directory: Path) -> None:
        self.size = 0
        self._directory = directory
        self._file: IO[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._file:
            with suppress(OSError):  # closing repeats a write that failed, and was reported
                self._file.close()

    def write(self, chunk: bytes) -> None:
        with own_disk("write", self._directory):
            self._file = self._file or TemporaryFile(dir=self._directory)  # noqa: SIM115
            self._file.write(chunk)
            self._file.flush()
        self.size += len(chunk)

    def chunks(self, start: int, end: int, check_time: Callable[[], None]) -> Iterator[bytes]:
        for position in range(start, end, _CHUNK):
            assert self._file
            check_time()
            with own_disk("read", self._directory):
                chunk = os.pread(self._file.fileno(), min(_CHUNK, end - position), position)
            yield chunk
