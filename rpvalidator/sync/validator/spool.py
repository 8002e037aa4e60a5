"""Where judged points wait, off the heap, until they are published in one transaction."""

import os
import pickle
from pathlib import Path
from tempfile import TemporaryFile

from rpvalidator.model.ca_tree import Point
from rpvalidator.model.errors import own_disk
from rpvalidator.store.publishing.rows import PointRows

_WASTE_ALLOWED = 64 << 20


class Spool:
    """Keeps the latest rows of each point."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._extents: dict[Point, tuple[int, int]] = {}  # the offset and the size
        self._end = self._waste = 0
        with own_disk("write", directory):
            self._file = TemporaryFile(dir=directory, buffering=0)  # noqa: SIM115  (see `close`)

    def add(self, point: Point, rows: bytes) -> None:
        self._waste += self._extents.pop(point, (0, 0))[1]
        with own_disk("write", self._directory):
            if self._waste > max(_WASTE_ALLOWED, self._end // 2):  # a result is being held back
                self._close_gaps()
            self._append(point, rows)

    def rows_of(self, point: Point) -> PointRows:
        with own_disk("read", self._directory):
            rows: PointRows = pickle.loads(self._read(*self._extents[point]))
        return rows

    def clear(self) -> None:
        self._extents, self._end, self._waste = {}, 0, 0
        with own_disk("write", self._directory):
            self._file.truncate(0)

    def close(self) -> None:
        self._file.close()

    def _read(self, offset: int, size: int) -> bytes:
        return os.pread(self._file.fileno(), size, offset)

    def _append(self, point: Point, rows: bytes) -> None:
        self._extents[point], rest = (self._end, len(rows)), memoryview(rows)
        while rest:
            written = os.pwrite(self._file.fileno(), rest, self._end)
            self._end, rest = self._end + written, rest[written:]

    def _close_gaps(self) -> None:
        """The extents are in ascending order, so each moves over what has already been read."""
        extents, self._extents, self._end, self._waste = self._extents, {}, 0, 0
        for point, extent in extents.items():
            self._append(point, self._read(*extent))
