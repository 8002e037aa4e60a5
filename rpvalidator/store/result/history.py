"""Looking up gained and lost payloads, and when and why each VRP of a prefix came and went."""

from collections.abc import Collection, Iterator, Mapping
from itertools import groupby
from typing import Any, NamedTuple

from sqlalchemy import (
    ColumnElement,
    Select,
    Table,
    func,
    literal,
    null,
    select,
    text,
    tuple_,
    union_all,
)

from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import NEVER, format_time
from rpvalidator.slurm.local_exceptions import ASSERTED_BY
from rpvalidator.store import schema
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


class Change(NamedTuple):
    """A payload that one run gained or lost. The first run of a database records none."""

    kind: str  # vrp, router_key, or aspa for one provider of a customer
    asn: int
    prefix: str | None
    max_length: int | None
    ski: bytes | None
    provider: int | None
    gained: bool
    run_id: int
    at: int  # when that run was published
    ta: str
    uri: str | None = None  # of the object it came from; None for a SLURM assertion
    cause: str | None = None  # of a loss, in words
    cause_uri: str | None = None  # what was at fault, which may be a certificate far above
    cause_code: str | None = None  # None when nothing was wrong, as when a ROA is withdrawn

    @property
    def payload(self) -> tuple[object, ...]:
        return self.kind, self.asn, self.prefix, self.max_length, self.ski, self.provider

    def concerns(self, asns: Collection[int], prefixes: Collection[Prefix]) -> bool:
        """Whether it has any of the ASes, and overlaps any of the prefixes. Empty means any."""
        if asns and self.asn not in asns:
            return False
        own = Prefix.parse(self.prefix) if prefixes and self.prefix else None
        return not prefixes or (own is not None and any(map(own.overlaps, prefixes)))


OTHER_CAS = ""


class Gap(NamedTuple):
    """A CA was over its share of the history. Its changes in these runs may be missing."""

    directory: str  # the CA's publication point. With `OTHER_CAS`, any payload may be concerned
    first_run: int
    last_run: int


def _in_order(changes: Table, at: ColumnElement[int]) -> Select[Any]:
    row = changes.c
    payload = row.kind.desc(), row.packed, row.max_length, row.asn, row.ski, row.provider
    columns = (at if name == "at" else row[name] for name in Change._fields)
    return select(*columns).order_by(*payload, row.run_id, row.gained)


_PUBLISHED_AT = select(schema.runs.c.published_at).filter_by(id=schema.changes.c.run_id)
CHANGES = _in_order(schema.changes, _PUBLISHED_AT.scalar_subquery())


def net_changes(published: Published, after_run: int, to_run: int) -> Iterator[Change]:
    """How the later run differs from the earlier. What came and went between is left out."""
    for history in _histories(published, schema.changes.c.run_id.between(after_run + 1, to_run)):
        if history[0].gained == history[-1].gained:
            yield history[-1]


def gaps(connection: Connection, after_run: int, to_run: int) -> list[Gap]:
    """If there are any, the changes do not say exactly how these two runs differ."""
    gap = schema.history_gaps.c
    overlaps = func.max(after_run, gap.first_run - 1) < func.min(to_run, gap.last_run)
    query = select(*gap[Gap._fields]).where(overlaps).order_by(gap.directory)
    return list(map(Gap._make, connection.run(query)))


def held_changes(published: Published, at: int) -> Iterator[Change]:
    """What the result that was held back at this time would change."""
    return map(Change._make, published.rows(_in_order(schema.held_changes, literal(at))))


def losses(
    published: Published,
    *,
    asn: int | None = None,
    prefix: Prefix | None = None,
    uri: str | None = None,
) -> Iterator[Change]:
    """The last loss of each payload that has not come back.

    A prefix selects the VRPs that cover it or lie within it. A URI selects the payloads that
    came from that object, or were lost because of that object.
    """
    where: list[Any] = [text(Selection.of(asn, prefix, True).of_vrps("changes"))]
    if uri is not None:
        row, other = schema.changes.c, schema.changes.alias().c
        of_uri = select(other.kind, other.asn).where((other.uri == uri) | (other.cause_uri == uri))
        where.append(tuple_(row.kind, row.asn).in_(of_uri))
    for *_, last in _histories(published, *where):
        if not last.gained and uri in (None, last.uri, last.cause_uri):
            yield last


def losses_of_ases(published: Published, asns: Collection[int]) -> Iterator[Change]:
    selected = text(Selection(tuple(set(asns))).of_others("asn"))
    histories = _histories(published, selected) if asns else ()
    return (last for *_, last in histories if not last.gained)


def _histories(published: Published, *where: Any) -> Iterator[list[Change]]:
    """The selected changes of each payload, oldest first."""
    found = map(Change._make, published.rows(CHANGES.where(*where)))
    return (list(each) for _, each in groupby(found, lambda change: change.payload))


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
