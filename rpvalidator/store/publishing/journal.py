"""Recording what a publication changes: the payloads gained and lost, and what it overwrites of
the past. `result/past.py` says what the rows of the past mean.

Triggers note a payload before anything changes it, with its expiry under each trust anchor. At the
end, the noted payloads are compared with the new result. So the cost is proportional to the number
of changes. A path that is renewed in time changes nothing in the past, and costs nothing. Neither
does one that lapses while there is no whole result.
"""

from collections import Counter
from collections.abc import Container, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from sqlalchemy import Column, Integer, MetaData, Select, Table, exists, func, select, tuple_
from sqlalchemy.dialects.sqlite import insert
from sqlalchemy.schema import CreateTable

from rpvalidator.model.limits import Limits
from rpvalidator.objects.lenient import signing_time_in
from rpvalidator.store import schema
from rpvalidator.store.connection import Connection
from rpvalidator.store.payload_kinds import KINDS, PROVIDERS, VRPS, PayloadKind
from rpvalidator.store.publishing.causes import Cause, Causes
from rpvalidator.store.publishing.thinning import make_room_in_history
from rpvalidator.store.result.history import what_expired
from rpvalidator.store.run_history import note_blanks
from rpvalidator.store.runs import Run
from rpvalidator.store.schema import changes, files, metadata
from rpvalidator.store.statements import compiled, slot, taking

_ROW_BYTES = 120  # of a row and its index entries, without the text that describes its source
_CONTENT = compiled(select(files.c.content).where(files.c.id == slot(1)))
_SOURCE = ("point_id", "file_id")


def _temporary(name: str, view: str, key: tuple[str, ...], *others: str) -> Table:
    """A column has its type in the view, or else holds integers."""
    types = {each.name: each.type for each in getattr(schema, view).c}
    columns = (Column(n, types.get(n, Integer), primary_key=n in key) for n in key + others)
    return Table(name, MetaData(), *columns, prefixes=["TEMP"], sqlite_with_rowid=False)


def _compared_table(kind: PayloadKind) -> Table:
    """A row for each noted payload and trust anchor. `was` and `now` are its expiries before and
    after, and NULL if nothing states it. The source is the earlier one, if there was any."""
    text = (name for name in kind.columns if name not in kind.key)
    others = *text, *_SOURCE, "was", "now"
    return _temporary(f"compared_{kind.table}", kind.stated_view, (*kind.key, "ta"), *others)


_NOTED_PATHS = _temporary("noted_paths", "path_expiries", ("point_id",), "expires")
_NOTED = {kind: _temporary(f"noted_{kind.table}", kind.stated_view, kind.key) for kind in KINDS}
_COMPARED = {kind: _compared_table(kind) for kind in KINDS}
_TEMPORARY = _NOTED_PATHS, *_NOTED.values(), *_COMPARED.values()


def _triggers(last_answered: int) -> Iterator[tuple[str, str, str]]:
    """The event of each trigger, the table that it adds to, and the rows that it adds."""
    paths, stored = _NOTED_PATHS.name, "FROM path_expiries WHERE point_id = new.point_id"
    lapsed = f"(SELECT min(expires, new.expires) {stored}) < {last_answered:d}"
    earlier = f"SELECT point_id, expires {stored}"
    yield f"BEFORE INSERT ON path_expiries WHEN {lapsed}", paths, earlier
    yield "BEFORE DELETE ON path_expiries", paths, "VALUES (old.point_id, old.expires)"
    for kind in KINDS:
        noted, key, columns = _NOTED[kind].name, ", ".join(kind.key), ", ".join(kind.columns)
        old, new = (", ".join(f"{row}.{name}" for name in kind.key) for row in ("old", "new"))
        of_point = f"SELECT {key} FROM {kind.table} WHERE point_id = new.point_id"
        yield f"BEFORE DELETE ON {kind.table}", noted, f"VALUES ({old})"
        yield f"BEFORE INSERT ON {kind.table}", noted, f"VALUES ({new})"
        yield f"AFTER INSERT ON {paths}", noted, of_point
        yield (
            f"AFTER INSERT ON {noted}",
            f"{_COMPARED[kind].name} ({columns}, ta, point_id, file_id, was)",
            f"SELECT {columns}, ta, point_id, file_id, max(expires) FROM {kind.stated_view} "
            f"WHERE ({key}) = ({new}) AND ta NOT NULL GROUP BY ta",
        )


def _comparison(kind: PayloadKind) -> str:
    """Fills in `now`."""
    stated, names = getattr(schema, kind.stated_view).c, (*kind.columns, "ta", *_SOURCE)
    latest = (
        select(*stated[names], func.max(stated.expires))
        .where(tuple_(*stated[kind.key]).in_(select(_NOTED[kind])), stated.ta.is_not(None))
        .group_by(*stated[kind.key], stated.ta)
    )
    adding = insert(_COMPARED[kind]).from_select([*names, "now"], latest)
    key, now = [*kind.key, "ta"], {"now": adding.excluded.now}
    return compiled(adding.on_conflict_do_update(index_elements=key, set_=now))


class _Log(NamedTuple):
    """The statements that write one kind of payload into one table of the history."""

    sources: str  # gives each source of the rows, and the number of its rows
    rows: str  # gives each row's source, and then its payload
    insert: str  # takes the payload, the run, the point and then the details

    @classmethod
    def of(cls, table: Table, rows: Select[Any], source: int, *details: str) -> "_Log":
        """The first `source` columns of the rows are the source."""
        each = list(rows.order_by(None).subquery().c)
        sources = select(*each[:source], func.count()).group_by(*each[:source])
        columns = *(column.name for column in each[source:]), "run_id", "point_id", *details
        return cls(compiled(sources), compiled(rows), taking(table.insert(), *columns))


def _changes(kind: PayloadKind) -> _Log:
    """The losses come first. A source is a point, a file, and whether gained and withheld."""
    row, withheld = _COMPARED[kind].c, metadata.tables[kind.withheld_table].c
    gained, lost = func.count(row.was) == 0, func.count(row.now) == 0
    is_withheld = exists().where(*(withheld[name] == row[name] for name in kind.key))
    source = func.min(row.point_id), row.file_id, gained, is_withheld
    details = (row[name] for name in kind.columns if name in changes.c and name != "asn")
    rows = select(*source, row[kind.asn_column].label("asn"), *details)
    if kind is PROVIDERS:
        rows = rows.where(row.provider >= 0)  # see `UNKEPT_PROVIDERS`
    rows = rows.group_by(*row[kind.key]).having(gained | lost).order_by(gained, *row[kind.key])
    return _Log.of(changes, rows, 4, "kind", "gained", "ta", "uri", *Cause._fields)


def _past(kind: PayloadKind) -> _Log:
    """What the new result would misstate at some instant up to `?1`. A source is a point, a file,
    and the earlier expiry or 0."""
    row = _COMPARED[kind].c
    was, now = func.ifnull(row.was, 0), func.ifnull(row.now, 0)
    rows = select(*row[_SOURCE], was, *row[kind.columns], row.ta)
    rows = rows.where(func.min(was, slot(1)) != func.min(now, slot(1)))
    details = "at", "expires", "signed_at", "expired_uri"
    return _Log.of(metadata.tables[kind.past_table], rows, 3, *details)


_COMPARISONS = {kind: _comparison(kind) for kind in KINDS}
_CHANGES = {kind: _changes(kind) for kind in KINDS}
_PAST = {kind: _past(kind) for kind in KINDS}


class Recorded(NamedTuple):
    vrps_gained: int
    vrps_lost: int
    has_changes: bool  # of any kind of payload
    by_anchor: dict[str, int]  # how each trust anchor's count of distinct VRPs has changed


class Journal:
    """Make one inside each publishing transaction. A rollback or `record` ends it."""

    def __init__(self, connection: Connection, run: Run, previous: Run) -> None:
        self._connection, self._run_id, self._at = connection, run.id, run.published_at
        whole_until = previous.whole_until and max(previous.whole_until, previous.published_at - 1)
        self._last_answered = min(self._at - 1, whole_until)
        self._describe = Causes(connection).describe
        self._expired = lru_cache(4096)(self._look_up_expired)
        self._signed_at = lru_cache(4096)(self._look_up_signing_time)
        self._earlier_paths: dict[int, int] = {}
        note_blanks(connection, run, previous, whole_until)
        for table in _TEMPORARY:
            connection.run(CreateTable(table, if_not_exists=True))
        for number, (event, into, rows) in enumerate(_triggers(self._last_answered)):
            adding = f"INSERT INTO {into} {rows} ON CONFLICT DO NOTHING"
            connection.execute(f"CREATE TEMP TRIGGER journal_{number} {event} BEGIN {adding}; END")

    def record(self, limits: Limits) -> Recorded:
        """The totals are whole even if a CA's changes are left out, for lack of room.

        Call this before sweeping retired files. The rows belong to the next run, even if this
        result only renews the last one.
        """
        connection, vrp = self._connection, _COMPARED[VRPS].c
        self._earlier_paths = dict(connection.run(select(_NOTED_PATHS)).all())
        totals, sizes = Counter[tuple[PayloadKind, int]](), Counter[int]()
        for kind in KINDS:
            connection.execute(_COMPARISONS[kind])
            for point, file, gained, withheld, count in connection.execute(_CHANGES[kind].sources):
                text = filter(None, self._describe(point, file, gained, withheld))
                sizes[point] += count * (_ROW_BYTES + sum(map(len, text)))
                totals[kind, gained] += count
            sources = connection.execute(_PAST[kind].sources, (self._last_answered,))
            for point, file, was, count in sources:
                sizes[point] += count * (_ROW_BYTES + len(self._expired(point, file, was) or ""))

        left_out = make_room_in_history(connection, self._run_id, self._at, sizes, limits)
        for kind in KINDS:
            connection.executemany(_CHANGES[kind].insert, self._change_rows(kind, left_out))
            connection.executemany(_PAST[kind].insert, self._past_rows(kind, left_out))
        gains = select(vrp.ta, func.count(vrp.now) - func.count(vrp.was)).group_by(vrp.ta)
        by_anchor = dict(connection.run(gains).all())

        for number, _ in enumerate(_triggers(self._last_answered)):
            connection.execute(f"DROP TRIGGER journal_{number}")
        for table in _TEMPORARY:  # SQLite drops no table while any query on the connection is open
            connection.run(table.delete())
        return Recorded(totals[VRPS, True], totals[VRPS, False], bool(totals), by_anchor)

    def _change_rows(self, kind: PayloadKind, left_out: Container[int]) -> Iterator[Any]:
        rows = self._connection.execute(_CHANGES[kind].rows)
        for point, file, gained, withheld, *payload in rows:
            if point not in left_out:
                source = self._describe(point, file, gained, withheld)
                yield *payload, self._run_id, point, kind.name, gained, *source

    def _past_rows(self, kind: PayloadKind, left_out: Container[int]) -> Iterator[Any]:
        rows = self._connection.execute(_PAST[kind].rows, (self._last_answered,))
        for point, file, was, *payload in rows:
            if point not in left_out:
                signed_at = self._signed_at(file) if kind is VRPS else None
                details = min(was, self._at - 1), signed_at, self._expired(point, file, was)
                yield *payload, self._run_id, point, self._at, *details

    def _look_up_expired(self, point_id: int, file_id: int, expires: int) -> str | None:
        if not 0 < expires < self._at - 1:
            return None
        return what_expired(self._connection, point_id, file_id, expires, self._earlier_paths)

    def _look_up_signing_time(self, file_id: int) -> int | None:
        found = self._connection.execute(_CONTENT, (file_id,)).fetchall()
        return signing_time_in(found[0][0]) if found else None
