"""Where judged points wait, off the heap, until the run is published in one transaction."""

import pickle
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryFile

from rpvalidator.store.records import PointRows
from rpvalidator.store.tree import Point


class Spool:
    def __init__(self, directory: Path) -> None:
        self.points: list[Point] = []
        self._file = TemporaryFile(dir=directory)  # noqa: SIM115  (closed by `close`)

    def add(self, point: Point, rows: bytes) -> None:
        self.points.append(point)
        self._file.write(rows)

    def __iter__(self) -> Iterator[tuple[PointRows, Point]]:
        self._file.seek(0)
        for point in self.points:
            yield pickle.load(self._file), point

    def close(self) -> None:
        self._file.close()
