"""Looking up what the published run said of findings, objects, repositories and SLURM.

The quick commands import this module. So each function that needs SQLAlchemy imports it itself.
"""

import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from heapq import merge
from itertools import groupby, product
from typing import Any, NamedTuple, Self

from rpvalidator.model import uri
from rpvalidator.model.text import counted
from rpvalidator.model.times import format_time
from rpvalidator.store.payload_kinds import ASSERTING_POINT
from rpvalidator.store.result.published import Published
from rpvalidator.store.runs import FetchReport

_EXTENSION_OF = {"aspa": "asa", "certificate": "cer", "ghostbusters": "gbr", "manifest": "mft"}
# A file is valid if any point makes it so, and else invalid if any does.
BY_RANK = ("ignored", "invalid", "valid")

_FETCHES_SQL = f"SELECT {', '.join(FetchReport._fields)} FROM fetches ORDER BY uri, transport"
_MESSAGES_SQL = """SELECT DISTINCT code, message FROM findings
    WHERE code IN (SELECT value FROM json_each(?)) ORDER BY code, message"""


class PublishedFinding(NamedTuple):
    """A finding as it was published."""

    code: str
    letter: str | None
    severity: str
    uri: str
    publication_point: str | None
    repository: str | None
    files: tuple[str, ...]
    action: str
    message: str
    found: str
    expected: str
    reference: str
    first_seen: int
    first_run: int

    @classmethod
    def of_row(cls, row: Sequence[Any]) -> Self:
        return cls._make((*row[:6], tuple(row[6]), *row[7:]))

    @property
    def label(self) -> str:
        return f"warning {self.letter}" if self.letter else self.severity

    @property
    def identity(self) -> tuple[str, str, str | None]:
        """What stays the same while a finding lasts, and when it comes back."""
        return self.code, self.uri, self.publication_point

    def concerns(self, host: str) -> bool:
        """An RRDP server and the rsync URIs it serves often have different host names."""
        return host in (uri.host(self.uri), uri.host(self.repository or ""))


class PastFinding(NamedTuple):
    """A finding that has ended, perhaps several times."""

    finding: PublishedFinding  # as it was the last time
    started_at: int  # the first time
    ended_at: int  # the last time
    times: int


class ObjectStatus(NamedTuple):
    uri: str
    type: str
    status: str


def findings(
    published: Published,
    *,
    severities: Collection[str] = (),
    letters: Collection[str] = (),
    codes: Collection[str] = (),
    hosts: Collection[str] = (),
    new: bool = False,
    since: int | None = None,
) -> Iterator[PublishedFinding]:
    """In order of URI. What two paths both found appears once. An empty filter means any."""
    from sqlalchemy import func, select

    from rpvalidator.store import schema

    found = schema.findings.c
    what = found[PublishedFinding._fields[:-2]]
    first_seen, first_run = func.min(found.first_seen), func.min(found.first_run)
    chosen = select(*what, first_seen, first_run).group_by(found.uri, *what)
    for name, values in (("severity", severities), ("letter", letters), ("code", codes)):
        if values:
            chosen = chosen.where(found[name].in_(list(values)))
    if new:
        chosen = chosen.having(first_run == published.run.id)
    if since is not None:
        chosen = chosen.having(first_seen >= since)
    rows = map(PublishedFinding.of_row, published.rows(chosen.order_by(found.uri, *what)))
    return (each for each in rows if not hosts or any(map(each.concerns, hosts)))


def past_findings(published: Published, since: int = 0) -> Iterator[PastFinding]:
    """The findings that ended at this time or later, in order of URI. Some may be back."""
    from sqlalchemy import func, select

    from rpvalidator.store import schema

    past = schema.past_findings.c
    each = (
        select(
            func.max(past.id).label("last"),
            func.min(past.first_seen).label("started_at"),
            func.count().label("times"),
        )
        .where(past.ended_at >= since)
        .group_by(past.code, past.uri, past.publication_point)
        .subquery()
        .c
    )
    found = select(*past[PublishedFinding._fields], each.started_at, past.ended_at, each.times)
    rows = published.rows(found.where(past.id == each.last).order_by(past.uri, past.id))
    for *finding, started_at, ended_at, times in map(tuple, rows):
        yield PastFinding(PublishedFinding.of_row(finding), started_at, ended_at, times)


def messages_with_codes(published: Published, codes: Sequence[str]) -> Iterator[tuple[str, str]]:
    """The code and the message of each finding with one of these codes, in order of code."""
    return published.query(_MESSAGES_SQL, json.dumps(codes))


def objects(
    published: Published,
    status: str | None = None,
    kind: str | None = None,
    *,
    directory: str | None = None,
    name: str | None = None,
) -> Iterator[ObjectStatus]:
    """Each file's status, in order of URI."""
    from sqlalchemy import func, select

    from rpvalidator.store import schema

    point, other, chosen = schema.points.c, schema.points.alias().c, []
    if directory is not None:
        chosen.append(point.directory == directory)
    elif status in ("invalid", "ignored"):  # the other directories need not be read
        has_unused = other.invalid_files.op("OR")(other.ignored_files)  # as its index has it
        chosen.append(point.directory.in_(select(other.directory).where(has_unused)))
    if name is not None:
        chosen.append(schema.file_statuses.c.name == name)
    if kind is not None:
        kind = kind.lower().removeprefix(".")
        kind = _EXTENSION_OF.get(kind, kind)
    row = schema.verdicts(*chosen).c
    best = select(row.uri, func.max(row.status)).group_by(row.uri).order_by(row.uri)
    for location, verdict in map(tuple, published.rows(best)):
        place, file = uri.split_file(location)
        found = ObjectStatus(location, file.rpartition(".")[2] if "." in file else "", verdict)
        is_there = directory in (None, place) and name in (None, file)
        if is_there and status in (None, verdict) and kind in (None, found.type):
            yield found


def fetches(published: Published) -> list[FetchReport]:
    return list(map(FetchReport._make, published.query(_FETCHES_SQL)))


def finding_record(finding: PublishedFinding) -> dict[str, object]:
    record: dict[str, object] = finding._asdict() | {"first_seen": format_time(finding.first_seen)}
    del record["first_run"]
    return record


def objects_of_any(
    published: Published, statuses: Iterable[str], kinds: Iterable[str]
) -> Iterator[ObjectStatus]:
    questions = product({*statuses} or [None], {*kinds} or [None])
    answers = (objects(published, status, kind) for status, kind in questions)
    return (each for each, _ in groupby(merge(*answers)))


class SlurmShare(NamedTuple):
    """How the trust anchors' VRPs and the local exceptions add up to the total."""

    asserted: int  # VRPs that SLURM adds
    filtered: int  # valid VRPs that SLURM removes. The trust anchors' figures leave them out
    repeated: int  # by how much the anchors and the assertions together exceed the total

    @property
    def in_words(self) -> str:
        parts = (
            (self.asserted, "SLURM adds {}."),
            (self.filtered, "SLURM removes {}, which the trust anchors' figures leave out."),
            (self.repeated, "The total is less by {} that several sources give."),
        )
        return " ".join(text.format(counted(count, "VRP")) for count, text in parts if count)


def slurm_share(published: Published) -> SlurmShare:
    from sqlalchemy import func, select

    from rpvalidator.store.schema import point_vrps, withheld_vrps

    served, withheld = (
        select(table.c.packed, table.c.max_length, table.c.asn).distinct()
        for table in (point_vrps, withheld_vrps)
    )
    asserted, filtered = (
        published.rows(select(func.count()).select_from(rows.subquery())).scalar_one()
        for rows in (served.where(point_vrps.c.point_id == ASSERTING_POINT), withheld)
    )
    signed = sum(each.vrps for each in published.run.trust_anchors)
    return SlurmShare(asserted, filtered, signed + asserted - published.run.counts.vrps)
