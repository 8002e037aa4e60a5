"""Recording what a run gained and lost, and why, while it is being published."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from sqlalchemy import (
    Column,
    ColumnElement,
    Executable,
    FromClause,
    Integer,
    MetaData,
    Subquery,
    Table,
    and_,
    cast,
    exists,
    func,
    literal,
    null,
    select,
    union_all,
)
from sqlalchemy.schema import CreateTable

from rpvalidator.model.limits import Limits
from rpvalidator.model.resources import Prefix
from rpvalidator.slurm.local_exceptions import ASSERTED_BY
from rpvalidator.store.connection import Connection
from rpvalidator.store.payload_kinds import KINDS, VRPS, PayloadKind
from rpvalidator.store.publishing.causes import Cause, Causes
from rpvalidator.store.publishing.past import Past
from rpvalidator.store.publishing.thinning import make_room_in_history
from rpvalidator.store.schema import changes, metadata, point_vrps, points
from rpvalidator.store.statements import CrossJoin, taking

_EVENTS = {"old": "DELETE", "new": "INSERT"}
_DETAILS = ("packed", "max_length", "ski", "provider")  # in `changes`; NULL if not in a kind's key
_INSERT = taking(
    changes.insert(),
    *("run_id", "point_id", "kind", "gained", "asn", *_DETAILS, "prefix"),
    *("ta", "uri", *Cause._fields),
)
_ROW_BYTES = 120  # of a change and its index entries, without the text that describes its source


def _temporary(name: str, kind: PayloadKind, *others: str, is_keyed: bool) -> Table:
    """A table of a kind's key and some integers."""
    model = metadata.tables[kind.table].c
    key = (Column(each, model[each].type, primary_key=is_keyed) for each in kind.key)
    columns = *key, *(Column(each, Integer) for each in others)
    return Table(name, MetaData(), *columns, prefixes=["TEMP"], sqlite_with_rowid=not is_keyed)


_MOVED = _temporary("moved_vrps", VRPS, "point_id", "added", is_keyed=False)
_TOUCHED = {
    kind: _temporary(f"touched_{kind.table}", kind, "existed", "point_id", "file_id", is_keyed=True)
    for kind in KINDS
}


def _changes_of(kind: PayloadKind) -> Subquery:
    """Each changed payload's point and file, two flags (gained, withheld) and its key."""
    touched, served = _TOUCHED[kind], metadata.tables[kind.table]
    was, now = touched.c, served.c
    details = ((was[name] if name in kind.key else null()).label(name) for name in _DETAILS)
    recorded = was[kind.asn_column], *details
    is_withheld = exists().where(_same(kind, metadata.tables[kind.withheld_table], touched))
    lost = select(
        was.point_id,
        was.file_id,
        literal(0).label("gained"),
        is_withheld.label("withheld"),
        *recorded,
    ).where(was.existed == 1, ~exists().where(_same(kind, served, touched)))
    gained = (
        select(func.min(now.point_id), now.file_id, literal(1), literal(0), *recorded)
        .select_from(CrossJoin(touched, served, _same(kind, served, touched)))
        .where(was.existed == 0)
        .group_by(*was[kind.key])
    )
    return union_all(lost, gained).subquery()


def _vrps_by_anchor() -> Executable:
    """A trust anchor gains a VRP when its rows for that VRP go from none to some.

    The rows before are the rows now, less the rows that were added.
    """
    ta, added = _anchor_of(_MOVED).label("ta"), func.sum(_MOVED.c.added)
    key = _MOVED.c[VRPS.key]
    moved = select(*key, ta, added.label("added")).group_by(*key, ta).having(added != 0).subquery()
    now = (
        select(func.count())
        .select_from(point_vrps)
        .where(_same(VRPS, point_vrps, moved), _anchor_of(point_vrps) == moved.c.ta)
    )
    rows = select(moved.c.ta, moved.c.added, now.scalar_subquery().label("now"))
    each = rows.limit(-1).subquery().c  # the LIMIT has each VRP's rows counted only once
    gain = cast(each.now > 0, Integer) - cast(each.now > each.added, Integer)
    return select(each.ta, func.sum(gain)).group_by(each.ta)


def _anchor_of(rows: Table) -> ColumnElement[str]:
    ta = select(points.c.ta).where(points.c.id == rows.c.point_id)
    return func.ifnull(ta.scalar_subquery(), ASSERTED_BY)


def _same(kind: PayloadKind, one: FromClause, other: FromClause) -> ColumnElement[bool]:
    return and_(*(one.c[name] == other.c[name] for name in kind.key))


_CHANGES = {kind: _changes_of(kind).c for kind in KINDS}
_VRPS_BY_ANCHOR = _vrps_by_anchor()


class Recorded(NamedTuple):
    vrps_gained: int
    vrps_lost: int
    has_changes: bool  # of any kind of payload


class Journal:
    """Triggers note each payload that any statement inserts or deletes, and whether the payload
    existed before. So the cost is proportional to the number of changes.

    Make a journal inside each publishing transaction. A rollback or `record` ends the journal.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        for temporary in (_MOVED, *_TOUCHED.values()):
            connection.run(CreateTable(temporary, if_not_exists=True))
        for kind in KINDS:
            table = kind.table
            for row, event in _EVENTS.items():
                values = ", ".join(f"{row}.{column}" for column in kind.key)
                same = f"SELECT 1 FROM {table} WHERE ({', '.join(kind.key)}) = ({values})"
                existed = "1" if event == "DELETE" else f"EXISTS ({same})"
                added = -1 if event == "DELETE" else 1
                moved = f"INSERT INTO moved_vrps VALUES ({values}, {row}.point_id, {added});"
                connection.execute(
                    f"CREATE TEMP TRIGGER {row}_{table} BEFORE {event} ON {table} "
                    f"WHEN {kind.is_payload.format(row=row)} BEGIN INSERT INTO touched_{table} "
                    f"VALUES ({values}, {existed}, {row}.point_id, {row}.file_id) "
                    f"ON CONFLICT DO NOTHING; {moved if kind is VRPS else ''} END"
                )

    def vrps_by_anchor(self) -> dict[str, int]:
        """By how much each trust anchor's count of distinct VRPs has changed."""
        return dict(self._connection.run(_VRPS_BY_ANCHOR).all())

    def record(self, run_id: int, limits: Limits, past: Past | None = None) -> Recorded:
        """The totals are whole even if a CA's changes are left out, for lack of room.

        Call this before sweeping retired files.
        """
        connection, describe = self._connection, Causes(self._connection).describe
        totals, sizes = Counter[tuple[str, int]](), past.sizes() if past else Counter[int]()
        for kind in KINDS:
            source = _CHANGES[kind]["point_id", "file_id", "gained", "withheld"]
            by_source = select(*source, func.count()).group_by(*source)
            for point_id, file_id, gained, withheld, count in connection.run(by_source):
                text = filter(None, describe(point_id, file_id, gained, withheld))
                sizes[point_id] += count * (_ROW_BYTES + sum(map(len, text)))
                totals[kind.name, gained] += count
        left_out = make_room_in_history(connection, run_id, sizes, limits) if sizes else set()
        if past:
            past.record(left_out)

        def rows(kind: PayloadKind) -> Iterator[tuple[Any, ...]]:
            changed = connection.run(select(*_CHANGES[kind]))
            for point_id, file_id, gained, withheld, asn, packed, *details in changed:
                if point_id not in left_out:
                    payload = asn, packed, *details, packed and str(Prefix.unpack(packed))
                    source = describe(point_id, file_id, gained, withheld)
                    yield run_id, point_id, kind.name, gained, *payload, *source

        for kind in KINDS:
            connection.executemany(_INSERT, rows(kind))
            # The table stays, since SQLite drops none while any query on the connection is open.
            connection.run(_TOUCHED[kind].delete())
            for row in _EVENTS:
                connection.execute(f"DROP TRIGGER {row}_{kind.table}")
        connection.run(_MOVED.delete())
        return Recorded(totals[VRPS.name, True], totals[VRPS.name, False], bool(totals))
