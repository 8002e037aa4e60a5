"""When each VRP that covers a prefix came and went, and why."""

from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import NamedTuple

from sqlalchemy import func, literal, null, select, text, union_all

from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import NEVER, format_time
from rpvalidator.slurm.local_exceptions import ASSERTED_BY
from rpvalidator.store.connection import Connection
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.selection import Selection
from rpvalidator.store.schema import changes, files, past_vrps, path_expiries, points, stated_vrps
from rpvalidator.store.statements import compiled, slot

_FILE = compiled(
    select(points.c.directory + files.c.name).where(points.c.id == slot(1), files.c.id == slot(2))
)
_PATH = compiled(
    select(points.c.parent_id, points.c.directory, path_expiries.c.expires)
    .outerjoin(path_expiries, path_expiries.c.point_id == points.c.id)
    .where(points.c.id == slot(1))
)


class Event(NamedTuple):
    """From `at`, a VRP is served under one trust anchor, or is no longer."""

    at: int
    vrp: tuple[int, str, int]  # AS, prefix and maxLength
    is_served: bool
    run_id: int | None = None  # that published the change; None for an expiry or a renewal
    ta: str = ""
    signed_at: int | None = None  # of the ROA that came or went
    expired_uri: str | None = None


class Cause(NamedTuple):
    text: str
    uri: str | None


def what_expired(
    connection: Connection,
    point_id: int,
    file_id: int,
    expires: int,
    earlier: Mapping[int, int],
) -> str | None:
    """The URI of the object, or the directory of the highest CA whose path ended at `expires`.

    `earlier` has what some paths' expiries were before they were replaced.
    """
    found, above, passed = connection.execute(_FILE, (point_id, file_id)).fetchall(), point_id, {0}
    uri: str | None = found[0][0] if found else None
    while above not in passed and (found := connection.execute(_PATH, (above,)).fetchall()):
        ((parent, directory, end),) = found
        if earlier.get(above, end) != expires:
            break
        passed.add(above)
        uri, above = directory, parent
    return uri


def events(published: Published, prefix: Prefix) -> Iterator[Event]:
    """Each VRP's events are in order. One that was there when the history begins comes at 0."""
    covering, past, now = Selection.of(prefix=prefix), past_vrps.c, stated_vrps.c
    key = ("asn", "prefix", "max_length", "ta")
    details = ("at", "id", "expires", "run_id", "signed_at", "expired_uri", "point_id")
    earlier = select(*past[key + details], null()).where(text(covering.of_vrps(past_vrps.name)))
    latest = (
        select(*now[key], literal(NEVER + 1), null(), func.max(now.expires), null(), null(), null())
        .add_columns(now.point_id, now.file_id)
        .where(text(covering.of_vrps(stated_vrps.name)))
        .group_by(now.packed, now.max_length, now.asn, now.ta)
    )
    rows = published.rows(union_all(earlier, latest).order_by(*key, "at", "id"))
    for (asn, name, most, ta), records in groupby(rows, lambda row: tuple(row[:4])):
        start, is_served = Event(0, (asn, name, most), True, ta=ta), False
        leaving = start  # what ended the last stretch, unless the next one continues it
        for row in records:
            end, is_expiry = row.expires + 1, row.expires + 1 < row.at
            if is_served and end <= start.at:
                yield leaving
            elif not is_served and end > start.at:
                yield start
            is_served = start.at < end and not is_expiry
            expired = row.expired_uri
            if row.id is None and is_expiry and end <= published.now:
                expired = what_expired(published.connection, row.point_id, row[-1], end - 1, {})
            if start.at < end and is_expiry:
                yield Event(end, start.vrp, False, None, ta, None, expired)
            was_stated = is_expiry and row.expires > 0
            run_id = None if was_stated else row.run_id
            start = Event(row.at, start.vrp, True, run_id, ta, row.signed_at, expired)
            leaving = start._replace(is_served=False)
        if is_served:
            yield leaving


def cause_of(published: Published, event: Event) -> Cause:
    asn, prefix, most = event.vrp
    vrp, expired = f"AS{asn} {prefix}-{most}", event.expired_uri
    if event.run_id is None:
        is_of_ca = expired and expired.endswith("/")
        what = "the certificate or CRL of a CA above it" if is_of_ca else "its ROA"
        if event.is_served:
            return Cause(f"{vrp} came back: {what} had expired", expired)
        return Cause(f"{vrp} was lost: {what} expired", expired)

    row = changes.c
    recorded = select(row.cause, func.ifnull(row.cause_uri, row.uri).label("uri")).filter_by(
        packed=Prefix.parse(prefix).pack(), max_length=most, asn=asn, run_id=event.run_id
    )
    found = published.rows(recorded).first()
    why, uri = (found.cause, found.uri) if found else (None, None)
    signed = f" signed at {format_time(event.signed_at)}" if event.signed_at else ""
    if event.is_served:
        source = "a SLURM file asserts it" if event.ta == ASSERTED_BY else f"a ROA{signed} holds it"
        return Cause(f"{vrp} was gained: {source}", uri)
    held = f" (a ROA{signed} held it)" if signed else ""
    return Cause(f"{vrp} was lost{held}: {why or 'what still states it had expired'}", uri)
