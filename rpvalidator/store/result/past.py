"""The result as it stood at an earlier instant. The quick commands come through here.

A `past_` table has a row for each publication that changed whether a payload was served under a
trust anchor. The row says until when the payload had been served. So the first row after an instant
decides that instant, and a payload without such a row was as it is now.
"""

import time
from dataclasses import replace
from enum import StrEnum
from typing import NamedTuple

from rpvalidator.model.errors import PastError
from rpvalidator.model.times import NEVER, format_time
from rpvalidator.store.result.published import Published

_OLDEST_SQL = "SELECT published_at FROM runs ORDER BY id LIMIT 1"
_RUN_SQL = (
    "SELECT id, published_at, validated_at, most_providers FROM runs "
    "WHERE published_at <= ? ORDER BY id DESC LIMIT 1"
)
_BLANKS_SQL = "SELECT since, until, reason FROM blanks WHERE until >= ? AND since <= ?"


class Why(StrEnum):
    """Why a period has no answer. Where periods overlap, the first of these is the reason."""

    REPAIRED = "repaired"
    THINNED = "thinned"
    CLOCK = "clock"
    UNRECORDED = "unrecorded"
    BETWEEN_RUNS = "between-runs"  # the instants at which runs were published do have an answer
    FIXED_TIME = "fixed-time"
    NOT_WHOLE = "not-whole"

    @property
    def means_no_data(self) -> bool:
        return self is Why.NOT_WHOLE

    @property
    def words(self) -> str:
        return {
            Why.REPAIRED: "the history was damaged, and a repair could not save all of it",
            Why.THINNED: "the history was thinned, because a CA went over its share",
            Why.CLOCK: "the clock went back, so the history's times are ambiguous",
            Why.UNRECORDED: "an earlier release did not record enough",
            Why.BETWEEN_RUNS: "an earlier release did not record what expired between its runs",
            Why.FIXED_TIME: "a result that was made with sync --at interrupted the history",
            Why.NOT_WHOLE: "routers got No Data, because there was no whole result",
        }[self]


class Blank(NamedTuple):
    """A period without an answer. Both ends belong to it."""

    since: int
    until: int
    why: Why


def history_begins(published: Published) -> int:
    return int(published.query(_OLDEST_SQL).fetchall()[0][0])


def blanks(published: Published, since: int, until: int) -> list[Blank]:
    """Those that overlap this period, in the order of `Why`."""
    run, rows = published.run, published.query(_BLANKS_SQL, since, until)
    found = [Blank(first, last, Why(reason)) for first, last, reason in rows]
    if (lapsed := max(run.whole_until + 1, run.published_at)) <= until:
        found.append(Blank(lapsed, NEVER, Why.NOT_WHOLE))
    return sorted(found, key=lambda each: list(Why).index(each.why))


def as_of(published: Published, at: int | None) -> Published:
    """The whole result that routers were given at that instant, or now if there is no instant.

    Only `payloads` can read a result of the past.
    """
    if at is None:
        return published.whole()
    refusal = f"there is no answer for {format_time(at)}"
    if at > max(published.now, int(time.time()) if published.run.fixed_time else 0):
        raise PastError(f"{refusal}: that is in the future")
    if at < (oldest := history_begins(published)):
        raise PastError(f"{refusal}: the oldest run that is kept is of {format_time(oldest)}")
    ((run_id, published_at, validated_at, most_providers),) = published.query(_RUN_SQL, at)
    for since, until, why in blanks(published, at, at):
        if not (why is Why.BETWEEN_RUNS and at == published_at <= validated_at):
            start = f" from {format_time(since)}" if since > oldest else ""
            end = f" until {format_time(until + 1)}" if until < NEVER else ""
            period = f"; that holds{start}{end}" if start or end else ""
            raise PastError(f"{refusal}: {why.words}{period}")
    run = replace(
        published.run,
        id=run_id,
        published_at=published_at,
        validated_at=validated_at if validated_at <= at else published_at,
        most_providers=most_providers,
        whole_until=NEVER,
    )
    return replace(published, run=run, now=at, is_past=True)
