"""The history of runs and of fetches. A month may hold 100,000 runs, so rows are small."""

import json
from collections.abc import Iterator
from itertools import chain, pairwise
from typing import Any, NamedTuple

from sqlalchemy import Executable, Integer, Text, case, func, select, type_coerce
from sqlalchemy.dialects.sqlite import insert

from rpvalidator.model.findings import Reason
from rpvalidator.model.text import printable
from rpvalidator.model.times import HOUR, NEVER
from rpvalidator.store import schema
from rpvalidator.store.connection import Connection, decoding
from rpvalidator.store.result.past import Why
from rpvalidator.store.runs import RUN_COLUMNS, Counts, FetchReport, PastRun, Run, Sample
from rpvalidator.store.schema import PAST_TABLES, blanks, changes, fetches, repositories, runs
from rpvalidator.store.statements import among, replacing

_KEPT_WHOLE = 2  # the published run and the run before it
_COMPACT = json.JSONEncoder(separators=(",", ":"))
_VRPS = func.json_extract(runs.c.counts, "$[0]", type_=Integer)
_NEWEST_FIRST = select(*runs.c[PastRun._fields]).order_by(runs.c.id.desc())

_LONGEST_DETAIL = 120  # characters; a dead repository repeats its error in every hour

_HOURS = schema.fetch_hours
_LAST_FETCHES = select(repositories.c.id, repositories.c.health, fetches.c.serial).where(
    fetches.c.transport == repositories.c.transport, fetches.c.uri == repositories.c.uri
)
_old, _new = _HOURS.c, insert(_HOURS).excluded
_ADD_FETCH = insert(_HOURS).on_conflict_do_update(
    index_elements=[_old.hour, _old.repository_id],
    set_={
        **{name: _old[name] + _new[name] for name in ("fetches", "failures", "total_ms")},
        **{name: _new[name] for name in ("last_at_ms", "serial")},
        **{name: func.ifnull(_new[name], _old[name]) for name in ("error_code", "error_detail")},
        "longest_ms": func.max(_old.longest_ms, _new.longest_ms),
    },
    where=_old.last_at_ms != _new.last_at_ms,
)


def save_run(connection: Connection, run: Run) -> None:
    """Add a run, or replace the one with its id.

    Older runs lose their fingerprint and their figures for each trust anchor, which are most of a
    row and are never shown again.
    """
    older = runs.update().where(runs.c.id == run.id - _KEPT_WHOLE)
    connection.run(older.values(fingerprint="", trust_anchors=[]))
    row = {name: getattr(run, name) for name in RUN_COLUMNS}
    for name in ("counts", "trust_anchors"):
        row[name] = type_coerce(_COMPACT.encode(row[name]), Text)
    connection.run(replacing(runs).values(row))


def forget_runs(connection: Connection, before: int) -> None:
    """Drop the runs that started before this time, with their changes. The newest always stays."""
    newest = connection.run(select(func.max(runs.c.id))).scalar_one()
    old = select(runs.c.id).where(runs.c.started_at < before, runs.c.id != newest)
    old = old.with_hint(runs, "INDEXED BY runs_by_start").correlate(None)
    connection.run(changes.delete().where(changes.c.run_id.in_(old)))
    if connection.run(runs.delete().where(runs.c.id.in_(old))).rowcount:
        oldest = select(runs.c.id, runs.c.published_at).order_by(runs.c.id).limit(1)
        run_id, published_at = connection.run(oldest).one()
        for table in PAST_TABLES:
            connection.run(table.delete().where(table.c.run_id < run_id))
        connection.run(blanks.delete().where(blanks.c.until < published_at))


def note_blanks(connection: Connection, run: Run, previous: Run, whole_until: int) -> None:
    """Record which times between two results have no answer."""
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
        for table in PAST_TABLES:  # which keeps the rows in order of time
            later = table.c.run_id > run_id, table.c.at > at
            connection.run(table.update().where(*later).values(at=at))


def note_blank(connection: Connection, since: int, until: int, why: Why) -> None:
    if since <= until:
        noting = insert(blanks).values(since=since, until=until, reason=why.value)
        longer = {"until": func.max(blanks.c.until, until)}
        connection.run(
            noting.on_conflict_do_update(index_elements=["since", "reason"], set_=longer)
        )


def runs_since(connection: Connection, instant: int) -> Iterator[PastRun]:
    """Newest first, the runs that were published or renewed at this time or later."""
    latest = func.max(runs.c.published_at, runs.c.validated_at)
    return _past_runs(connection, _NEWEST_FIRST.where(latest >= instant))


def past_run(connection: Connection, run_id: int) -> PastRun | None:
    return next(_past_runs(connection, _NEWEST_FIRST.where(runs.c.id == run_id)), None)


def last_run_before(connection: Connection, instant: int) -> int:
    """The number of the run that was the result just before this time. 0 if it is forgotten."""
    earlier = _NEWEST_FIRST.where(runs.c.published_at < instant).limit(1)
    return connection.run(earlier.with_only_columns(runs.c.id)).scalar() or 0


def longest_gap(connection: Connection, since: int, now: int) -> int:
    """The most seconds between the starts of two runs, or since the last start.

    Gaps that ended before `since` are left out.
    """
    start = runs.c.started_at
    first = select(func.ifnull(func.max(start), since)).where(start < since).correlate(None)
    chosen = select(start).where(start.between(first.scalar_subquery(), now)).order_by(start)
    starts = [*connection.run(chosen).scalars(), now]
    return max((later - earlier for earlier, later in pairwise(starts)), default=0)


def usual_gap(connection: Connection) -> int:
    """The median of the seconds between the starts of the last few runs."""
    starts = connection.run(_NEWEST_FIRST.with_only_columns(runs.c.started_at).limit(8)).scalars()
    gaps = sorted(max(later - earlier, 0) for later, earlier in pairwise(starts))
    return int(gaps[(len(gaps) - 1) // 2]) if gaps else 0


def oldest_run_id(connection: Connection) -> int:
    return int(connection.run(select(func.min(runs.c.id))).scalar_one())


def count_runs(connection: Connection) -> int:
    return int(connection.run(select(func.count()).select_from(runs)).scalar_one())


def sample_vrps(connection: Connection, periods: int) -> list[Sample]:
    """Oldest first. When runs are many, the time is cut into equal periods, and each gives its
    first and last run and those with the fewest and most VRPs."""
    at = runs.c.published_at
    samples = select(at, _VRPS).order_by(at, runs.c.id)
    if count_runs(connection) > 4 * periods:
        start, end = connection.run(select(func.min(at), func.max(at))).one()
        period = (at - start) // ((end - start) // periods + 1)
        # With the id in its low bits, an extreme also says which run it was.
        ranked = select(
            runs.c.id, (_VRPS * 2**32 + runs.c.id).label("rank"), period.label("period")
        )
        each = ranked.limit(-1).subquery().c  # the LIMIT has each row's JSON read only once
        extremes = (
            pick(key) % 2**32 for pick in (func.min, func.max) for key in (each.id, each.rank)
        )
        chosen = connection.run(select(*extremes).group_by(each.period))
        samples = samples.where(among(runs.c.id, chain.from_iterable(chosen)))
    return list(map(Sample._make, connection.run(samples)))


def _past_runs(connection: Connection, query: Executable) -> Iterator[PastRun]:
    with decoding("a run's record"):
        for *others, counts in connection.run(query):
            yield PastRun._make((*others, Counts._make(counts)))


class FetchHour(NamedTuple):
    """The fetches of one repository that ended within one hour."""

    hour: int  # when it began
    fetches: int
    failures: int
    total_ms: int
    longest_ms: int
    serial: str | None  # held after the last of them
    error_code: str | None  # of the last that failed
    error_detail: str | None

    @property
    def mean_seconds(self) -> float:
        return self.total_ms / self.fetches / 1000

    @property
    def error(self) -> str | None:
        return self.error_code and Reason(self.error_code, self.error_detail or "").message


def record_fetches(connection: Connection, forget_before: int) -> None:
    """Call this on publishing, once `fetches` is written. It also drops the hours that are old.

    The cache holds each repository's last fetch, which this adds to its hour. So the history needs
    no transaction of its own. Of several fetches between two publications, only the last counts.
    """
    first_hour = forget_before // HOUR * HOUR
    connection.run(_HOURS.delete().where(_HOURS.c.hour < first_hour))
    with decoding("a repository's record"):
        tried = (each for each in connection.run(_LAST_FETCHES) if each.health["attempted_at"])
        rows = [row for each in tried if (row := _hour_row(*each))["hour"] >= first_hour]
    if rows:
        connection.run(_ADD_FETCH, rows)


def _hour_row(repository_id: int, health: dict[str, Any], serial: str | None) -> dict[str, Any]:
    at, ms, failed = health["attempted_at"], round(health["seconds"] * 1000), health["failures"] > 0
    error = Reason(*health["error"]) if failed and health["error"] else None
    code, detail = (error.code, printable(error.found)[:_LONGEST_DETAIL]) if error else (None, None)
    hour = FetchHour(int(at) // HOUR * HOUR, 1, int(failed), ms, ms, serial, code, detail)
    return {**hour._asdict(), "repository_id": repository_id, "last_at_ms": int(at * 1000)}


def fetch_hours(connection: Connection, fetch: FetchReport) -> Iterator[FetchHour]:
    """Newest first."""
    repository = select(repositories.c.id).filter_by(transport=fetch.transport, uri=fetch.uri)
    query = select(*_HOURS.c[FetchHour._fields]).filter_by(
        repository_id=repository.scalar_subquery()
    )
    return map(FetchHour._make, connection.run(query.order_by(_HOURS.c.hour.desc())))
