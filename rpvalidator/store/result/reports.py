"""Looking up what the published run said of findings, objects and repositories."""

import json
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple, Self

from rpvalidator.model import uri
from rpvalidator.store.connection import AMONG
from rpvalidator.store.result.published import Published
from rpvalidator.store.runs import FetchReport

_EXTENSION_OF = {"aspa": "asa", "certificate": "cer", "ghostbusters": "gbr", "manifest": "mft"}
# A file is valid if any path makes it so, and else invalid if any does.
BY_RANK = ("ignored", "invalid", "valid")
RANK = "CASE status WHEN 'valid' THEN 2 WHEN 'invalid' THEN 1 ELSE 0 END"

_ANCHORS = "FROM points WHERE parent_id IS NULL AND dormant_since IS NULL"
_VERDICTS = "FROM points CROSS JOIN file_statuses AS verdicts ON point_id = id"
_ALL_OBJECTS = f"""
    SELECT uri, max(rank) FROM (
        SELECT directory || file_statuses.name AS uri, {RANK} AS rank
        FROM file_statuses JOIN points ON id = point_id
        UNION ALL SELECT name, 2 {_ANCHORS}
    ) GROUP BY uri ORDER BY uri"""
# Only the files that some point did not use. Another path may still have made such a file valid.
_UNUSED_OBJECTS = f"""
    SELECT place || file AS uri,
           (SELECT max({RANK}) {_VERDICTS} WHERE directory = place AND verdicts.name = file)
    FROM (SELECT DISTINCT directory AS place, verdicts.name AS file {_VERDICTS}
          WHERE id IN (SELECT id FROM points WHERE invalid_files OR ignored_files)
                AND status != 'valid')
    WHERE uri NOT IN (SELECT name {_ANCHORS}) ORDER BY uri"""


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
        return cls._make((*row[:6], tuple(json.loads(row[6])), *row[7:]))

    @property
    def label(self) -> str:
        return f"warning {self.letter}" if self.letter else self.severity

    def concerns(self, host: str) -> bool:
        """An RRDP server and the rsync URIs it serves often have different host names."""
        return host in (uri.host(self.uri), uri.host(self.repository or ""))


FINDING_COLUMNS = ", ".join(PublishedFinding._fields[:-2])  # all but when it was first seen


class ObjectStatus(NamedTuple):
    uri: str
    type: str
    status: str


def findings(
    published: Published,
    *,
    letters: Collection[str] = (),
    codes: Collection[str] = (),
    hosts: Collection[str] = (),
    new: bool = False,
) -> Iterator[PublishedFinding]:
    """In order of URI. What two paths both found appears once. An empty filter means any."""
    return (
        finding
        for finding in findings_in(published, "findings")
        if (not letters or finding.letter in letters)
        and (not codes or finding.code in codes)
        and (not hosts or any(map(finding.concerns, hosts)))
        and (not new or finding.first_run == published.run.id)
    )


def findings_in(published: Published, table: str) -> Iterator[PublishedFinding]:
    rows = published.query(
        f"SELECT {FINDING_COLUMNS}, min(first_seen), min(first_run) FROM {table} "
        f"GROUP BY uri, {FINDING_COLUMNS} ORDER BY uri, {FINDING_COLUMNS}"
    )
    return map(PublishedFinding.of_row, rows)


def messages_with_codes(published: Published, codes: Sequence[str]) -> Iterator[tuple[str, str]]:
    """The code and the message of each finding with one of these codes, in order of code."""
    query = f"SELECT DISTINCT code, message FROM findings WHERE code {AMONG} ORDER BY 1, 2"
    return published.query(query, json.dumps(codes))


def objects(
    published: Published, status: str | None = None, kind: str | None = None
) -> Iterator[ObjectStatus]:
    """In order of URI."""
    if kind is not None:
        kind = kind.lower().removeprefix(".")
        kind = _EXTENSION_OF.get(kind, kind)
    rows = published.query(_UNUSED_OBJECTS if status in ("invalid", "ignored") else _ALL_OBJECTS)
    for location, rank in rows:
        _, dot, extension = uri.split_file(location)[1].rpartition(".")
        found = ObjectStatus(location, extension if dot else "", BY_RANK[rank])
        if status in (None, found.status) and kind in (None, found.type):
            yield found


def fetches(published: Published) -> list[FetchReport]:
    query = f"SELECT {', '.join(FetchReport._fields)} FROM fetches ORDER BY uri, transport"
    return [FetchReport._make(row) for row in published.query(query)]
