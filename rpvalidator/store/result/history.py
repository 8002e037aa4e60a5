"""Looking up gained and lost payloads, resolved findings, and the VRPs that SLURM withholds."""

import json
from collections.abc import Collection, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple, Self

from rpvalidator.model.resources import Prefix
from rpvalidator.store.connection import AMONG, Connection
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.reports import PublishedFinding, findings_in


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

    @classmethod
    def of_row(cls, row: Sequence[Any]) -> Self:
        return cls._make((*row[:6], bool(row[6]), *row[7:]))  # SQLite has no booleans

    @property
    def payload(self) -> tuple[object, ...]:
        return self.kind, self.asn, self.prefix, self.max_length, self.ski, self.provider

    def concerns(self, asns: Collection[int], prefixes: Collection[Prefix]) -> bool:
        """Whether it has any of the ASes, and overlaps any of the prefixes. Empty means any."""
        if asns and self.asn not in asns:
            return False
        own = Prefix.parse(self.prefix) if prefixes and self.prefix else None
        return not prefixes or (own is not None and any(map(own.overlaps, prefixes)))


CHANGE_COLUMNS = ", ".join("published_at" if name == "at" else name for name in Change._fields)
OTHER_CAS = ""


class Gap(NamedTuple):
    """A CA was over its share of the history. Its changes in these runs may be missing."""

    directory: str  # the CA's publication point. With `OTHER_CAS`, any payload may be concerned
    first_run: int
    last_run: int


class Withheld(NamedTuple):
    """A valid VRP that a SLURM filter removes."""

    asn: int
    prefix: str
    max_length: int
    point_id: int
    file_id: int


def net_changes(published: Published, after_run: int, to_run: int) -> Iterator[Change]:
    """How the later run differs from the earlier. What came and went between is left out."""
    for history in _histories(published, "run_id > ? AND run_id <= ?", after_run, to_run):
        if history[0].gained == history[-1].gained:
            yield history[-1]


def gaps(connection: Connection, after_run: int, to_run: int) -> list[Gap]:
    """If there are any, the changes do not say exactly how these two runs differ."""
    query = "SELECT * FROM history_gaps WHERE max(?, first_run - 1) < min(?, last_run) ORDER BY 1"
    return list(map(Gap._make, connection.execute(query, (after_run, to_run))))


def held_changes(published: Published, at: int) -> Iterator[Change]:
    """What the result that was held back at this time would change."""
    return _changes(published, "held_changes, (SELECT ? AS published_at)", at)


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
    clause, values = _selecting(asn, prefix)
    if uri is not None:
        clause += " AND (kind, asn) IN (SELECT kind, asn FROM changes WHERE ? IN (uri, cause_uri))"
        values.append(uri)
    for *_, last in _histories(published, clause, *values):
        if not last.gained and uri in (None, last.uri, last.cause_uri):
            yield last


def losses_of_ases(published: Published, asns: Collection[int]) -> Iterator[Change]:
    histories = _histories(published, f"asn {AMONG}", json.dumps(list(asns)))
    return (last for *_, last in histories if not last.gained)


def withheld_vrps(
    published: Published, *, asn: int | None = None, prefix: Prefix | None = None
) -> Iterator[Withheld]:
    clause, values = _selecting(asn, prefix)
    columns = ", ".join(Withheld._fields)
    query = f"SELECT {columns} FROM withheld_vrps WHERE {clause} ORDER BY packed, max_length, asn"
    return map(Withheld._make, published.query(query, *values))


def resolved_findings(published: Published) -> Iterator[PublishedFinding]:
    """What the run before the last found, and the last did not."""
    return findings_in(published, "resolved_findings")


def _selecting(asn: int | None, prefix: Prefix | None) -> tuple[str, list[object]]:
    clause = "1" if asn is None else "asn = ?"
    values: list[object] = [] if asn is None else [asn]
    if prefix is not None:
        covering = prefix.packed_ancestry()
        clause += f" AND (packed IN ({','.join('?' * len(covering))}) OR packed BETWEEN ? AND ?)"
        values += [*covering, *prefix.packed_span()]
    return clause, values


def _histories(published: Published, clause: str, *values: object) -> Iterator[list[Change]]:
    """The selected changes of each payload, oldest first."""
    source = f"changes CROSS JOIN runs ON runs.id = run_id WHERE {clause}"
    found = _changes(published, source, *values)
    return (list(each) for _, each in groupby(found, lambda change: change.payload))


def _changes(published: Published, source: str, *values: object) -> Iterator[Change]:
    order = "kind DESC, packed, max_length, asn, ski, provider, run_id, gained"
    rows = published.query(f"SELECT {CHANGE_COLUMNS} FROM {source} ORDER BY {order}", *values)
    return map(Change.of_row, rows)
