"""Recording what a publication overwrites of the past. `result/past.py` says what the rows mean."""

from collections import Counter
from collections.abc import Collection, Iterator
from functools import lru_cache
from typing import Any

from sqlalchemy import (
    Column,
    FromClause,
    Integer,
    MetaData,
    Subquery,
    Table,
    and_,
    case,
    exists,
    func,
    literal,
    select,
    union_all,
)
from sqlalchemy.dialects.sqlite import insert
from sqlalchemy.schema import CreateTable

from rpvalidator.model.times import NEVER
from rpvalidator.objects.lenient import signing_time_in
from rpvalidator.store import schema
from rpvalidator.store.connection import Connection
from rpvalidator.store.payload_kinds import KINDS, VRPS, PayloadKind
from rpvalidator.store.result.past import Why
from rpvalidator.store.result.vrp_history import what_expired
from rpvalidator.store.runs import Run
from rpvalidator.store.schema import blanks, files, metadata, runs
from rpvalidator.store.statements import CrossJoin, among, compiled, slot, taking

_ROW_BYTES = 120  # with its index entries, and without its URI
_CONTENT = compiled(select(files.c.content).where(files.c.id == slot(1)))
_PAST = [metadata.tables[kind.past_table] for kind in KINDS]
_SOURCE = ("point_id", "file_id")


def _temporary(name: str, model: FromClause, key: tuple[str, ...], *others: str) -> Table:
    columns = (Column(each, model.c[each].type, primary_key=each in key) for each in key + others)
    return Table(name, MetaData(), *columns, prefixes=["TEMP"], sqlite_with_rowid=False)


def _stated(kind: PayloadKind) -> FromClause:
    view: FromClause = getattr(schema, kind.stated_view)
    return view


_EARLIER_PATHS = _temporary("earlier_paths", schema.path_expiries, ("point_id",), "expires")
_NOTED = {kind: _temporary(f"noted_{kind.table}", _stated(kind), kind.key) for kind in KINDS}
_EARLIER = {
    kind: _temporary(
        f"earlier_{kind.table}",
        _stated(kind),
        (*kind.key, "ta"),
        *(each for each in (*kind.past_columns, *_SOURCE) if each not in (*kind.key, "ta")),
    )
    for kind in KINDS
}
_TEMPORARY = (_EARLIER_PATHS, *_NOTED.values(), *_EARLIER.values())


def _differing(kind: PayloadKind) -> Subquery:
    """The noted payloads that the new rows would misstate at some instant up to `?1`."""
    noted, earlier, stated = _NOTED[kind], _EARLIER[kind], _stated(kind)
    names, key = kind.past_columns[:-1], (*kind.key, "ta")

    def same(one: FromClause, other: FromClause, columns: tuple[str, ...]) -> Any:
        return and_(*(one.c[name] == other.c[name] for name in columns))

    latest = func.max(stated.c.expires)
    now = select(func.ifnull(latest, 0)).where(same(stated, earlier, key)).scalar_subquery()
    changed = select(*earlier.c[(*names, "expires", *_SOURCE)]).where(
        func.min(earlier.c.expires, slot(1)) != func.min(now, slot(1))
    )
    new = (
        select(*stated.c[names], literal(0, Integer), *stated.c[_SOURCE])
        .select_from(CrossJoin(noted, stated, same(stated, noted, kind.key)))
        .where(~exists().where(same(earlier, stated, key)))
        .group_by(*noted.c, stated.c.ta)
        .having(func.min(latest, slot(1)) > 0)
    )
    return union_all(changed, new).subquery()


_DIFFERING = {kind: _differing(kind).c for kind in KINDS}
_ROWS = {kind: compiled(select(*row)) for kind, row in _DIFFERING.items()}
_SOURCES = {
    kind: compiled(
        select(*row[("expires", *_SOURCE)], func.count()).group_by(*row[("expires", *_SOURCE)])
    )
    for kind, row in _DIFFERING.items()
}
_INSERT = {
    kind: taking(
        table.insert(), *kind.past_columns, "point_id", "at", "run_id", "signed_at", "expired_uri"
    )
    for kind, table in zip(KINDS, _PAST, strict=True)
}


class Past:
    """Triggers copy a payload's expiry under each trust anchor, before anything changes it.

    A path that is renewed in time changes nothing in the past, and so costs nothing. Neither does
    one that lapses while there is no whole result. Make this inside each publishing transaction. A
    rollback or `record` ends it.
    """

    def __init__(self, connection: Connection, run: Run, previous: Run) -> None:
        self._connection, self._run_id, self.at = connection, run.id, run.published_at
        self._expired = lru_cache(4096)(self._look_up_expired)
        self._earlier_paths: dict[int, int] = {}
        self._triggers: list[str] = []
        whole_until = previous.whole_until and max(previous.whole_until, previous.published_at - 1)
        self._last_answered = min(self.at - 1, whole_until)
        _note_blanks(connection, run, previous, whole_until)

        for temporary in _TEMPORARY:
            connection.run(CreateTable(temporary, if_not_exists=True))
        of_point = ""
        for kind in KINDS:
            noted, key = _NOTED[kind].name, ", ".join(kind.key)
            for row, event in (("old", "DELETE"), ("new", "INSERT")):
                values = ", ".join(f"{row}.{name}" for name in kind.key)
                self._on(f"BEFORE {event} ON {kind.table}", _adding(noted, f"VALUES ({values})"))
            columns = ", ".join(_EARLIER[kind].c.keys()).replace("expires", "max(expires)")
            self._on(
                f"AFTER INSERT ON {noted}",
                f"INSERT INTO {_EARLIER[kind].name} SELECT {columns} FROM {kind.stated_view} "
                f"WHERE ({key}) = ({values}) AND ta NOT NULL GROUP BY ta;",
            )
            of_point += _adding(
                noted, f"SELECT {key} FROM {kind.table} WHERE point_id = #.point_id"
            )
        path = "SELECT point_id, expires FROM path_expiries WHERE point_id = #.point_id"
        of_point += _adding(_EARLIER_PATHS.name, path)
        self._on("BEFORE DELETE ON path_expiries", of_point.replace("#", "old"))
        self._on(
            "BEFORE INSERT ON path_expiries WHEN (SELECT min(expires, new.expires) "
            f"FROM path_expiries WHERE point_id = new.point_id) < {self._last_answered:d}",
            of_point.replace("#", "new"),
        )

    def _on(self, event: str, statements: str) -> None:
        name = f"past_{len(self._triggers)}"
        self._connection.execute(f"CREATE TEMP TRIGGER {name} {event} BEGIN {statements} END")
        self._triggers.append(name)

    def sizes(self) -> Counter[int]:
        """The bytes that `record` would take, by point. Call this once the payloads are settled."""
        self._earlier_paths = dict(self._connection.run(select(_EARLIER_PATHS)).all())
        sizes = Counter[int]()
        for kind in KINDS:
            for *source, count in self._connection.execute(_SOURCES[kind], (self._last_answered,)):
                sizes[source[1]] += count * (_ROW_BYTES + len(self._expired(*source) or ""))
        return sizes

    def record(self, left_out: Collection[int]) -> None:
        """The rows belong to the next run, even if this result only renews the last one."""
        connection = self._connection

        @lru_cache(4096)
        def signed_at(file_id: int) -> int | None:
            found = connection.execute(_CONTENT, (file_id,)).fetchall()
            return signing_time_in(found[0][0]) if found else None

        def rows(kind: PayloadKind) -> Iterator[tuple[Any, ...]]:
            found = connection.execute(_ROWS[kind], (self._last_answered,))
            for *payload, expires, point_id, file_id in found:
                if point_id not in left_out:
                    until, signed = min(expires, self.at - 1), kind is VRPS and signed_at(file_id)
                    details = signed or None, self._expired(expires, point_id, file_id)
                    yield *payload, until, point_id, self.at, self._run_id, *details

        for kind in KINDS:
            connection.executemany(_INSERT[kind], rows(kind))
        if left_out:
            note_blank(connection, 0, self.at - 1, Why.THINNED)
        for name in self._triggers:
            connection.execute(f"DROP TRIGGER {name}")
        for temporary in _TEMPORARY:
            connection.run(temporary.delete())

    def _look_up_expired(self, expires: int, point_id: int, file_id: int) -> str | None:
        if not 0 < expires < self.at - 1:
            return None
        return what_expired(self._connection, point_id, file_id, expires, self._earlier_paths)


def _adding(table: str, rows: str) -> str:
    return f"INSERT INTO {table} {rows} ON CONFLICT DO NOTHING;"


def _note_blanks(connection: Connection, run: Run, previous: Run, whole_until: int) -> None:
    at, last = run.published_at, max(previous.published_at, previous.validated_at)
    note_blank(connection, whole_until + 1, at - 1, Why.NOT_WHOLE if whole_until else Why.REPAIRED)
    if run.fixed_time != previous.fixed_time:
        is_open = blanks.c.reason == Why.FIXED_TIME.value, blanks.c.until == NEVER
        connection.run(blanks.update().where(*is_open).values(until=at - 1))
        note_blank(connection, last + 1, NEVER if run.fixed_time else at - 1, Why.FIXED_TIME)
    if at < last:
        # The clock may have been ahead ever since the last publication that is not dated later.
        dated = case((runs.c.validated_at <= at, runs.c.validated_at), else_=runs.c.published_at)
        sound = select(runs.c.id, dated).where(runs.c.published_at <= at).order_by(runs.c.id.desc())
        run_id, since = connection.run(sound.limit(1)).first() or (0, at)
        note_blank(connection, min(since + 1, at), last, Why.CLOCK)
        for table in _PAST:  # which keeps the rows in order of time
            later = table.c.run_id > run_id, table.c.at > at
            connection.run(table.update().where(*later).values(at=at))


def note_blank(connection: Connection, since: int, until: int, why: Why) -> None:
    if since <= until:
        noting = insert(blanks).values(since=since, until=until, reason=why.value)
        longer = {"until": func.max(blanks.c.until, until)}
        connection.run(
            noting.on_conflict_do_update(index_elements=["since", "reason"], set_=longer)
        )


def thin_past(connection: Connection, run_id: int, point_ids: Collection[int]) -> None:
    """Without these points' rows of one run, no earlier instant has an answer."""
    for table in _PAST:
        theirs = table.c.run_id == run_id, among(table.c.point_id, point_ids)
        if at := connection.run(select(func.max(table.c.at)).where(*theirs)).scalar():
            note_blank(connection, 0, at - 1, Why.THINNED)
            connection.run(table.delete().where(*theirs))
