"""The record of published runs. A month may hold 100,000, so rows are small and read as needed."""

import json
from collections.abc import Iterator
from itertools import chain, pairwise

from sqlalchemy import Executable, Integer, Text, func, select, type_coerce

from rpvalidator.store.connection import Connection, decoding
from rpvalidator.store.runs import RUN_COLUMNS, Counts, PastRun, Run, Sample
from rpvalidator.store.schema import PAST_TABLES, blanks, changes, runs
from rpvalidator.store.statements import among, replacing

_KEPT_WHOLE = 2  # the published run and the run before it
_COMPACT = json.JSONEncoder(separators=(",", ":"))
_VRPS = func.json_extract(runs.c.counts, "$[0]", type_=Integer)
_NEWEST_FIRST = select(*runs.c[PastRun._fields]).order_by(runs.c.id.desc())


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
