"""The record of published runs. A month may hold 100,000, so rows are small and read as needed."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

from rpvalidator.model.text import counted
from rpvalidator.model.times import NEVER, format_time
from rpvalidator.store.connection import AMONG, Connection, decoding

_KEPT_WHOLE = 2  # the published run and the run before it
_COMPACT = json.JSONEncoder(separators=(",", ":"))

# The first release wrote `counts` and `trust_anchors` with the names of their fields.
_VRPS = "ifnull(json_extract(counts, '$[0]'), json_extract(counts, '$.vrps'))"


class AnchorReport(NamedTuple):
    name: str
    usable: bool
    points: int
    valid_objects: int = 0
    invalid_objects: int = 0
    ignored_objects: int = 0
    vrps: int = 0  # distinct, and without those that SLURM filters remove


class FetchReport(NamedTuple):
    uri: str
    transport: str
    state: str  # ok, failed, or held when no fetch was asked for
    objects: int
    serial: str | None
    fetched_at: int | None
    seconds: float
    error: str | None
    attempted_at: int | None = None
    failing_since: int | None = None
    next_try: int | None = None  # None if the next sync tries it


class Counts(NamedTuple):
    vrps: int = 0
    router_keys: int = 0
    aspas: int = 0
    errors: int = 0
    warnings: int = 0
    notices: int = 0

    @property
    def payloads(self) -> tuple[int, int, int]:
        return self.vrps, self.router_keys, self.aspas

    def of_payloads(self) -> str:
        return ", ".join(map(counted, self.payloads, ("VRP", "router key", "ASPA")))

    def of_findings(self) -> str:
        return ", ".join(map(counted, self[3:], ("error", "warning", "notice")))


@dataclass(frozen=True, slots=True)
class Run:
    """A published result. While no payload comes or goes, it may be renewed under the same id."""

    id: int
    started_at: int  # by the real clock
    published_at: int  # the validation time at which it was first published
    validated_at: int  # the validation time of its latest renewal
    fixed_time: bool  # the validation time was given with --at
    seconds: float
    version: str
    manifest_policy: str
    fingerprint: str  # of the validator and its settings; a change prevents reuse of results
    most_providers: int
    counts: Counts
    trust_anchors: tuple[AnchorReport, ...]
    vrps_gained: int = 0  # since the run before, if there was one
    vrps_lost: int = 0
    revision: int = 0  # rises with each renewal that may have moved an expiry
    transports: str = ""  # the transports whose copies were preferred, separated by spaces
    whole_until: int = NEVER  # after this, too much has lapsed for the result to be used

    def is_whole_at(self, now: int) -> bool:
        return now <= self.whole_until

    @property
    def why_not_whole(self) -> str:
        when = format_time(self.whole_until)
        return f"the result stopped being whole at {when}, because too many VRPs have expired"


_COLUMNS = [each.name for each in fields(Run)]
_Record = TypeVar("_Record", Counts, AnchorReport)


class PastRun(NamedTuple):
    """What the history shows of a run."""

    id: int
    published_at: int
    seconds: float
    vrps_gained: int
    vrps_lost: int
    counts: Counts


class Sample(NamedTuple):
    at: int
    vrps: int


def save_run(connection: Connection, run: Run) -> None:
    """Add a run, or replace the one with its id.

    Older runs lose their fingerprint and their figures for each trust anchor, which are most of a
    row and are never shown again.
    """
    row = {name: getattr(run, name) for name in _COLUMNS}
    row |= {name: _COMPACT.encode(row[name]) for name in ("counts", "trust_anchors")}
    connection.execute(
        "UPDATE runs SET fingerprint = '', trust_anchors = '[]' WHERE id = ?",
        (run.id - _KEPT_WHOLE,),
    )
    connection.execute(f"REPLACE INTO runs ({', '.join(row)}) VALUES (:{', :'.join(row)})", row)


def forget_runs(connection: Connection, before: int) -> None:
    """Drop the runs that started before this time, with their changes. The newest always stays."""
    old = (
        "SELECT id FROM runs INDEXED BY runs_by_start "
        "WHERE started_at < ? AND id < (SELECT max(id) FROM runs)"
    )
    connection.execute(f"DELETE FROM changes WHERE run_id IN ({old})", (before,))
    connection.execute(f"DELETE FROM runs WHERE id IN ({old})", (before,))


def recent_runs(connection: Connection, count: int) -> list[Run]:
    """Newest first. Only the first two are whole; see `save_run`."""
    query = f"SELECT {', '.join(_COLUMNS)} FROM runs ORDER BY id DESC LIMIT ?"
    return list(map(_run, connection.execute(query, (count,))))


def last_run(connection: Connection) -> Run | None:
    return next(iter(recent_runs(connection, 1)), None)


def runs_since(connection: Connection, instant: int) -> Iterator[PastRun]:
    """Newest first, the runs that were published or renewed at this time or later."""
    return _past_runs(
        connection, "WHERE max(published_at, validated_at) >= ? ORDER BY id DESC", instant
    )


def past_run(connection: Connection, run_id: int) -> PastRun | None:
    return next(_past_runs(connection, "WHERE id = ?", run_id), None)


def last_run_before(connection: Connection, instant: int) -> int:
    """The number of the run that was the result just before this time. 0 if it is forgotten."""
    query = "SELECT id FROM runs WHERE published_at < ? ORDER BY id DESC LIMIT 1"
    return int(next(connection.execute(query, (instant,)), (0,))[0])


def longest_gap(connection: Connection, since: int, now: int) -> int:
    """The most seconds between the starts of two runs, or since the last start.

    Gaps that ended before `since` are left out.
    """
    query = """SELECT started_at FROM runs WHERE started_at <= ?2 AND started_at >= ifnull(
        (SELECT max(started_at) FROM runs WHERE started_at < ?1), ?1) ORDER BY 1"""
    starts = [start for (start,) in connection.execute(query, (since, now))]
    return max((later - earlier for earlier, later in pairwise([*starts, now])), default=0)


def usual_gap(connection: Connection) -> int:
    """The median of the seconds between the starts of the last few runs."""
    starts = connection.execute("SELECT started_at FROM runs ORDER BY id DESC LIMIT 8").fetchall()
    gaps = sorted(max(later - earlier, 0) for (later,), (earlier,) in pairwise(starts))
    return int(gaps[(len(gaps) - 1) // 2]) if gaps else 0


def oldest_run_id(connection: Connection) -> int:
    return int(connection.execute("SELECT min(id) FROM runs").fetchone()[0])


def count_runs(connection: Connection) -> int:
    return int(connection.execute("SELECT count(*) FROM runs").fetchone()[0])


def sample_vrps(connection: Connection, periods: int) -> list[Sample]:
    """Oldest first. When runs are many, the time is cut into equal periods, and each gives its
    first and last run and those with the fewest and most VRPs."""
    query = f"SELECT published_at, {_VRPS} FROM runs {{}} ORDER BY published_at, id"
    if count_runs(connection) <= 4 * periods:
        return list(map(Sample._make, connection.execute(query.format(""))))
    start, end = connection.execute(
        "SELECT min(published_at), max(published_at) FROM runs"
    ).fetchone()
    # With the id in its low bits, an extreme also says which run it was.
    extremes = connection.execute(
        "SELECT min(id), max(id), min(ranked) & 0xFFFFFFFF, max(ranked) & 0xFFFFFFFF FROM "
        f"(SELECT id, {_VRPS} << 32 | id AS ranked, (published_at - ?) / ? AS period "
        "FROM runs LIMIT -1) GROUP BY period",  # the LIMIT has each row's JSON read only once
        (start, (end - start) // periods + 1),
    )
    chosen = json.dumps([run_id for row in extremes for run_id in row])
    among = f"WHERE id {AMONG}"
    return list(map(Sample._make, connection.execute(query.format(among), (chosen,))))


def _past_runs(connection: Connection, clauses: str, value: int) -> Iterator[PastRun]:
    rows = connection.execute(f"SELECT {', '.join(PastRun._fields)} FROM runs {clauses}", (value,))
    with decoding("a run's record"):
        for *others, counts in rows:
            yield PastRun._make((*others, _decode(Counts, json.loads(counts))))


def _run(values: Iterable[Any]) -> Run:
    row = dict(zip(_COLUMNS, values, strict=True))
    with decoding("a run's record"):
        row["fixed_time"] = bool(row["fixed_time"])
        row["counts"] = _decode(Counts, json.loads(row["counts"]))
        anchors = json.loads(row["trust_anchors"])
        row["trust_anchors"] = tuple(_decode(AnchorReport, each) for each in anchors)
    return Run(**row)


def _decode(kind: type[_Record], stored: Any) -> _Record:
    return kind(**stored) if isinstance(stored, dict) else kind._make(stored)
