"""Looking up gained and lost payloads."""

from collections.abc import Collection, Iterator
from itertools import groupby
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Select, Table, func, literal, select, text, tuple_

from rpvalidator.model.resources import Prefix
from rpvalidator.store import schema
from rpvalidator.store.connection import Connection
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.selection import Selection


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
