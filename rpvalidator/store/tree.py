"""The tree of publication points, as the last published run left it and as this run finds it."""

import sqlite3
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from functools import cached_property
from operator import attrgetter

from rpvalidator.model import uri
from rpvalidator.model.times import NEVER


@dataclass(slots=True, eq=False)
class Point:
    """One CA, as one path reaches it.

    Anyone can certify anyone's key, so a key identifies nothing. `identity` covers the whole path
    from the trust anchor instead, and no CA can touch the record of one that is not below it.
    """

    id: int
    parent_id: int | None
    identity: bytes
    ta: str

    # From its certificate. The fingerprint also covers whatever the certificate inherits.
    fingerprint: bytes = b""
    key_id: bytes = b""
    name: str = ""  # the certificate's file name; for a trust anchor, its URI
    directory: str = ""
    notify: str | None = None
    inherits: bool = False
    not_after: int = NEVER

    # The stored result stands for this version of the directory, from `since` to before `until`.
    directory_id: int = 0
    version: int = 0
    since: int = 0
    until: int = 0

    usable: bool = False
    crl_expires: int = NEVER
    valid_files: int = 0
    invalid_files: int = 0
    ignored_files: int = 0
    vrp_count: int = 0
    payload_count: int = 0
    dormant_since: int | None = None  # once no run reaches it; only its memory is then kept

    # The rest is not in the `points` table.
    expires: int | None = None
    parent: "Point | None" = None
    children: list["Point"] = field(default_factory=list)
    subject: bytes | None = None  # set when the certificate is new to this run
    cost: float = 1.0  # the product of the numbers of siblings along its path
    depth: int = 0
    branch: "Point | None" = None  # the highest CA on its path that is only one among many
    stored: bool = False
    reached: bool = False
    changed: bool = False

    @property
    def repository(self) -> str:
        return self.notify or uri.module(self.directory)

    def lineage(self) -> Iterator["Point"]:
        """Itself, then each CA above it."""
        point: Point | None = self
        while point:
            yield point
            point = point.parent


_NAMES = [each.name for each in fields(Point)]
COLUMNS = _NAMES[: _NAMES.index("expires")]
row_of = attrgetter(*COLUMNS)
_ca_of = attrgetter("ta", "key_id", "directory", "notify")


class Tree:
    def __init__(self, connection: sqlite3.Connection) -> None:
        columns = ", ".join(f"points.{name}" for name in COLUMNS)
        query = f"SELECT {columns}, expires FROM points LEFT JOIN point_expiries ON point_id = id"
        by_id = {row[0]: Point(*row) for row in connection.execute(query)}
        for point in by_id.values():
            point.stored = True
            point.ta, point.notify = sys.intern(point.ta), point.notify and sys.intern(point.notify)
            if point.parent_id in by_id and point.dormant_since is None:
                by_id[point.parent_id].children.append(point)
        self._last_id = max(by_id, default=0)
        self._by_identity = {point.identity: point for point in by_id.values()}
        self._stored = list(by_id.values())

    def __iter__(self) -> Iterator[Point]:
        return iter(self._by_identity.values())

    def predecessor(self, point: Point) -> Point:
        """Whose memory a point starts from: its own, or if its path is new, the same CA's on an
        old one, as when a CA above has rolled its key. Only that CA's manifests can be in it."""
        return point if point.stored else self._by_ca.get(_ca_of(point), point)

    @cached_property
    def _by_ca(self) -> dict[object, Point]:
        usable_last = sorted(self._stored, key=lambda each: (each.usable, each.id))
        return {_ca_of(each): each for each in usable_last}

    def point(self, identity: bytes, parent: Point | None, ta: str) -> Point:
        """The point with this identity, made if it is new."""
        point = self._by_identity.get(identity)
        if point is None:
            self._last_id += 1
            point = Point(self._last_id, None, identity, ta)
            self._by_identity[identity] = point
        point.parent_id = parent.id if parent else None
        return point
