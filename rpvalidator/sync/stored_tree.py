"""The tree of CAs as it was last published, and how the validator has since changed it."""

import sys
from collections import defaultdict
from collections.abc import Iterator
from operator import attrgetter

from sqlalchemy import select

from rpvalidator.model.ca_tree import Point, TreeChanges
from rpvalidator.model.rules import Rule
from rpvalidator.model.shares import fair_shares
from rpvalidator.model.times import NEVER
from rpvalidator.store import schema
from rpvalidator.store.cache.cleaning import GRACE
from rpvalidator.store.connection import Connection
from rpvalidator.store.publishing.points import COLUMNS
from rpvalidator.store.statements import compiled

# A CA that leaves the tree may come back, so its memory is kept for a while. These limit that.
_MOST_DEPARTED = 120_000  # CAs in all, which is twice the real tree
_EARLIER_DEPARTED = 2_000  # below one CA, besides those that left last
_ca_of = attrgetter("ta", "key_id", "directory", "notify")
_STORED_POINTS = compiled(
    select(*schema.points.c[tuple(COLUMNS)], schema.path_expiries.c.expires).outerjoin_from(
        schema.points, schema.path_expiries, schema.path_expiries.c.point_id == schema.points.c.id
    )
)
_MET_A_BUG = select(schema.findings.c.point_id).where(
    schema.findings.c.code == Rule.LOCAL_BUG.code, schema.findings.c.point_id.is_not(None)
)


class Tree:
    def __init__(self, connection: Connection) -> None:
        by_id = {row[0]: Point(*row) for row in connection.execute(_STORED_POINTS)}
        children: dict[int | None, list[Point]] = {}
        for point in by_id.values():
            point.stored = True
            point.ta, point.notify = sys.intern(point.ta), point.notify and sys.intern(point.notify)
            if point.dormant_since is None:
                children.setdefault(point.parent_id, []).append(point)
            else:
                point.vrp_count = point.owed = 0
        for parent_id, below in children.items():
            if parent_id in by_id:
                by_id[parent_id].children = tuple(below)
        for point_id in connection.run(_MET_A_BUG).scalars():
            by_id[point_id].until = 0
        self._last_id = max(by_id, default=0)
        self._by_identity = {point.identity: point for point in by_id.values()}
        self._by_ca: dict[object, Point] | None = None

    def __iter__(self) -> Iterator[Point]:
        return iter(self._by_identity.values())

    def point(self, identity: bytes, parent: Point | None, ta: str) -> Point:
        """The point with this identity, made if it is new."""
        point = self._by_identity.get(identity)
        if point is None:
            self._last_id += 1
            point = Point(self._last_id, None, identity, ta)
            self._by_identity[identity] = point
        point.parent_id = parent.id if parent else None
        return point

    def predecessor(self, point: Point) -> Point:
        """The point whose memory this point starts from. That is usually the point itself.

        A path is new when a CA above rolls its key. The same CA's old path then gives the memory.
        """
        if point.stored:
            return point
        if self._by_ca is None:
            stored = [each for each in self if each.stored]
            stored.sort(key=lambda each: (each.dormant_since is None and each.usable, each.id))
            self._by_ca = {_ca_of(each): each for each in stored}
        return self._by_ca.get(_ca_of(point), point)

    def changes(self, clock: int, confirmed: int) -> "TreeChanges":
        """How the tree differs from the one published. Only the `confirmed` time forgets a CA."""
        changes = TreeChanges(clock, [], [], [], {})
        dormant = []
        for point in self._by_identity.values():
            if point.reached:
                if point.changed:
                    changes.changed.append(point)
            elif point.stored and (point.dormant_since is None or point.changed):
                changes.lost.append(point)
            elif not point.stored or (point.dormant_since or 0) < confirmed - GRACE:
                changes.forgotten.append(point)
            else:
                dormant.append(point)
        changes.forgotten.extend(self._without_room(changes.lost, dormant))
        _move_expiries(changes.changed, changes.expiries)
        return changes

    def _without_room(self, lost: list[Point], dormant: list[Point]) -> Iterator[Point]:
        """The dormant points that do not fit the share of the nearest CA above that remains.

        Those that left longest ago go first. The lost must stay, to explain this run's losses.
        """
        left_at = {point: point.dormant_since for point in dormant} | dict.fromkeys(lost, NEVER)
        if sum(map(_room_taken, left_at)) <= _EARLIER_DEPARTED:
            return
        by_id = {point.id: point for point in self}
        below = defaultdict[tuple[int, ...], list[Point]](list)
        for point in sorted(left_at, key=lambda each: (-(left_at[each] or 0), each.id)):
            below[_remaining_lineage(point, by_id)].append(point)
        demands = {}
        for lineage, points in below.items():
            last = sum(_room_taken(each) for each in points if left_at[each] == left_at[points[0]])
            demands[lineage] = min(sum(map(_room_taken, points)), last + _EARLIER_DEPARTED)
        for lineage, room in fair_shares(demands, _MOST_DEPARTED).items():
            for point in below[lineage]:
                room -= _room_taken(point)
                if room < 0 and left_at[point] != NEVER:
                    yield point

    def note_published(self, changes: "TreeChanges") -> None:
        for point in changes.changed:
            point.stored, point.changed = True, False
            point.subject = point.dormant_since = None
        for point, expires in changes.expiries.items():
            point.expires = expires
        for point in changes.lost:
            point.dormant_since, point.until, point.fingerprint = changes.clock, 0, b""
            point.expires, point.children, point.subject = None, (), None
            point.changed, point.payload_count, point.payload_hash = False, 0, b""
            point.vrp_count = point.owed = 0
        for point in changes.forgotten:
            del self._by_identity[point.identity]
        self._by_ca = None


def _room_taken(point: Point) -> int:
    """Long names, or a memory of many files, count as several points."""
    names = len(point.name) + len(point.directory) + len(point.notify or "")
    return 1 + names // 500 + (point.valid_files + point.invalid_files) // 200


def _remaining_lineage(point: Point, by_id: dict[int, Point]) -> tuple[int, ...]:
    """That of the nearest CA above that is in the tree. It is empty if there is none."""
    passed = set()  # the id of a forgotten parent may have been given again
    while not point.reached and point not in passed and point.parent_id in by_id:
        passed.add(point)
        point = by_id[point.parent_id]
    return point.ids_from_the_top() if point.reached else ()


def _move_expiries(changed: list[Point], moved: dict[Point, int]) -> None:
    """From the top, since a path ends no later than the one above it."""
    pending = sorted(changed, key=attrgetter("depth"), reverse=True)
    while pending:
        point = pending.pop()
        if point in moved:
            continue
        above = moved.get(point.parent, point.parent.expires) if point.parent else None
        expires = min(point.not_after, point.crl_expires, NEVER if above is None else above)
        if expires != point.expires or point.afresh:
            moved[point] = expires
            pending += point.children
