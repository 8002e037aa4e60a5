"""The tree of CAs: its node, and what a publication changes in it."""

from collections.abc import Iterator
from dataclasses import dataclass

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

    # Its result stands for this version of the directory, from `since` to before `until`.
    directory_id: int = 0
    version: int = 0
    since: int = 0
    until: int = 0  # 0 when it must be judged again, whatever the time
    limit_met: str | None = None  # the code of the shared limit that cut it
    overran: str | None = None  # how judging these files went beyond a point's budget

    usable: bool = False
    crl_expires: int = NEVER
    valid_files: int = 0
    invalid_files: int = 0
    ignored_files: int = 0
    vrp_count: int = 0
    payload_count: int = 0  # of every kind, and even if a limit leaves them out
    payload_hash: bytes = b""
    lapses: int = NEVER  # when its manifest or CRL ends, or ended
    owed: int = 0  # the VRPs lost at and below it, until its repository has had a fair try
    derived_at: int = 0  # when it was last judged afresh
    dormant_since: int | None = None  # once no result includes it; only its memory is then kept

    # The rest is not in the `points` table.
    expires: int | None = None  # the earliest end on its path, as published
    parent: "Point | None" = None
    children: "tuple[Point, ...]" = ()
    subject: bytes | None = None  # set until a new certificate is published
    depth: int = 0
    stored: bool = False
    reached: bool = False
    afresh: bool = False  # nothing that is stored for it is trusted, except its memory
    changed: bool = False  # its row is not the one published

    @property
    def repository(self) -> str:
        return self.notify or uri.module(self.directory)

    def lineage(self) -> Iterator["Point"]:
        """Itself, then each CA above it."""
        point: Point | None = self
        while point:
            yield point
            point = point.parent

    def subtree(self) -> Iterator["Point"]:
        """Itself, then each CA below it."""
        pending = [self]
        while pending:
            yield (point := pending.pop())
            pending += point.children

    def vrps_below(self) -> int:
        """Those that it and the CAs below it give, or are owed."""
        return sum(each.vrp_count + each.owed for each in self.subtree())

    def ids_from_the_top(self) -> tuple[int, ...]:
        return tuple([each.id for each in self.lineage()][::-1])


@dataclass(frozen=True, slots=True)
class TreeChanges:
    clock: int
    changed: list[Point]
    lost: list[Point]  # these become dormant
    forgotten: list[Point]  # dormant for long enough, without room, or never published
    expiries: dict[Point, int]  # of the paths whose earliest end has moved
