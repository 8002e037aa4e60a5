"""Looking up what the published run said of findings, objects and repositories."""

import json
from collections.abc import Iterator
from typing import NamedTuple

from rpvalidator.model import uri
from rpvalidator.model.times import format_time
from rpvalidator.store.published import Published
from rpvalidator.store.records import FetchReport


class Reported(NamedTuple):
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

    def concerns(self, host: str) -> bool:
        """An RRDP server and the rsync URIs it serves often have different host names."""
        return (uri.host(host) or host.lower()) in (
            uri.host(self.uri),
            uri.host(self.repository or ""),
        )


class ObjectVerdict(NamedTuple):
    uri: str
    type: str
    status: str


def findings(published: Published) -> Iterator[Reported]:
    """In order of URI. What two paths both found appears once."""
    return findings_in(published, "findings")


def findings_in(published: Published, table: str) -> Iterator[Reported]:
    columns = ", ".join(Reported._fields[:-2])
    rows = published.connection.execute(
        f"SELECT {columns}, min(first_seen), min(first_run) FROM {table} "
        f"GROUP BY uri, {columns} ORDER BY uri, {columns}"
    )
    for row in rows:
        yield Reported._make((*row[:6], tuple(json.loads(row[6])), *row[7:]))


def objects(
    published: Published, status: str | None = None, kind: str | None = None
) -> Iterator[ObjectVerdict]:
    """In order of URI. A file is valid if any path makes it so, and else invalid if any does."""
    rows = published.connection.execute(
        """SELECT uri, max(rank) FROM (
               SELECT directory || point_verdicts.name AS uri,
                      CASE status WHEN 'valid' THEN 2 WHEN 'invalid' THEN 1 ELSE 0 END AS rank
               FROM point_verdicts JOIN points ON id = point_id
               UNION ALL
               SELECT name, 2 FROM points WHERE parent_id IS NULL AND dormant_since IS NULL
           ) GROUP BY uri ORDER BY uri"""
    )
    for location, rank in rows:
        _, dot, extension = uri.split_file(location)[1].rpartition(".")
        verdict = ObjectVerdict(
            location, extension if dot else "", ("ignored", "invalid", "valid")[rank]
        )
        if status in (None, verdict.status) and kind in (None, verdict.type):
            yield verdict


def fetches(published: Published) -> list[FetchReport]:
    query = f"SELECT {', '.join(FetchReport._fields)} FROM fetches ORDER BY uri, transport"
    return [FetchReport._make(row) for row in published.connection.execute(query)]


def as_record(finding: Reported) -> dict[str, object]:
    """The documented fields of a finding."""
    record: dict[str, object] = finding._asdict() | {"first_seen": format_time(finding.first_seen)}
    del record["first_run"]
    return record


def status_record(published: Published) -> dict[str, object]:
    """The documented fields of `status`."""
    run = published.run
    return {
        "validated_at": format_time(run.validated_at),
        "age_seconds": published.age,
        "stale": published.is_stale,
        "run_seconds": run.seconds,
        "manifest_policy": run.manifest_policy,
        **run.counts._asdict(),
        "trust_anchors": [anchor._asdict() for anchor in run.trust_anchors],
        "repositories": [
            each._asdict() | {"fetched_at": each.fetched_at and format_time(each.fetched_at)}
            for each in fetches(published)
        ],
    }
