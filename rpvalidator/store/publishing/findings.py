"""Replacing findings. One that is found again keeps its first date, and the others are resolved."""

import json
from collections.abc import Iterable

from sqlalchemy import (
    ColumnElement,
    Integer,
    Table,
    column,
    func,
    literal_column,
    select,
    table,
    tuple_,
)

from rpvalidator.model.findings import Finding, Reason
from rpvalidator.store.connection import Connection
from rpvalidator.store.core import among, taking
from rpvalidator.store.runs import Run
from rpvalidator.store.schema import findings, points, resolved_findings

_SAME = findings.c["code", "uri", "publication_point"]
_SHOWN = (
    "letter",
    "severity",
    "uri",
    "publication_point",
    "repository",
    "files",
    "action",
    "message",
    "reference",
)
_INSERT = taking(findings.insert(), "point_id", *Reason._fields, *_SHOWN, "first_seen", "first_run")
_FIRST = func.min(findings.c.first_seen).label("seen"), func.min(findings.c.first_run).label("run")
_ROWID = literal_column("rowid", Integer)


class Findings:
    """It begins without the last run's findings that belong to no point."""

    def __init__(self, connection: Connection, run: Run, previous: Run | None) -> None:
        self._connection, self._run = connection, run
        self._first_seen: dict[tuple[object, ...], tuple[int, int]] = {}
        last = select(func.max(_ROWID)).select_from(resolved_findings)
        self._last_resolved = connection.run(last).scalar() or 0
        self._resolve(findings.c.point_id.is_(None))
        if previous and previous.validated_at > run.validated_at:  # the clock has been put back
            ahead = findings.update().where(findings.c.first_seen > run.validated_at)
            connection.run(ahead.values(first_seen=run.validated_at))

    def withdraw(self, point_ids: list[int]) -> None:
        self._resolve(among(findings.c.point_id, point_ids))

    def add(self, found: Iterable[tuple[Finding, str | None, int | None]]) -> None:
        """Each finding comes with its repository's URI and its point's id. Either may be None."""
        self._connection.executemany(_INSERT, (self._row(*each) for each in found))

    def settle(self, run_id: int) -> dict[str, int]:
        """Returns how many there are of each severity. A renewal has an earlier `run_id`."""
        run = self._connection.run
        self._backdate()
        if run_id == self._run.id:
            run(resolved_findings.delete().where(self._last_resolved >= _ROWID))
        else:
            self._forget_passing(run_id)
            run(findings.update().filter_by(first_run=self._run.id).values(first_run=run_id))
        found_again = tuple_(*_identity(resolved_findings)).in_(select(*_identity(findings)))
        run(resolved_findings.delete().where(found_again))
        severity = table("warnings", column("severity")).c.severity  # the view
        return dict(run(select(severity, func.count()).group_by(severity)).all())

    def _resolve(self, chosen: ColumnElement[bool]) -> None:
        """`settle` takes back those that are found again."""
        run = self._connection.run
        run(
            resolved_findings.insert().from_select(
                findings.c.keys(), select(findings).where(chosen)
            )
        )
        for row in run(select(*_SAME, *_FIRST).where(chosen).group_by(*_SAME)):
            self._first_seen[row[:3]] = min(row[3:], self._first_seen.get(row[:3], row[3:]))
        run(findings.delete().where(chosen))

    def _forget_passing(self, run_id: int) -> None:
        """Renewals have no end. Of what came and went within one run, a point keeps the latest."""
        resolved, is_new = resolved_findings.c, self._last_resolved < _ROWID
        kind = func.ifnull(resolved.point_id, 0), resolved.code
        is_superseded = tuple_(*kind).in_(select(*kind).where(is_new).correlate(None))
        is_orphan = resolved.point_id.not_in(select(points.c.id))
        passing = ~is_new, resolved.first_run == run_id, is_orphan | is_superseded
        self._connection.run(resolved_findings.delete().where(*passing))

    def _backdate(self) -> None:
        """A finding keeps its first date when a new path to the same point finds it again."""
        is_new = findings.c.first_run == self._run.id
        at_new_uris = findings.c.uri.in_(select(findings.c.uri).where(is_new).correlate(None))
        older = select(*_SAME, *_FIRST).where(at_new_uris).group_by(*_SAME)
        first = older.having(func.min(findings.c.first_run) < self._run.id).subquery().c
        is_same = (each.is_(first[each.name]) for each in _SAME)
        self._connection.run(
            findings.update()
            .where(is_new, *is_same)
            .values(first_seen=first.seen, first_run=first.run)
        )

    def _row(
        self, finding: Finding, repository: str | None, point_id: int | None
    ) -> tuple[object, ...]:
        rule, what, now = finding.rule, finding.reason, self._run.published_at
        key = what.code, finding.uri, finding.publication_point
        first_seen, first_run = self._first_seen.get(key, (now, self._run.id))
        return (
            point_id,
            *what,
            rule.letter,
            str(finding.severity),
            finding.uri,
            finding.publication_point,
            repository,
            json.dumps(finding.files),
            str(finding.action),
            what.message,
            rule.reference,
            min(first_seen, now),
            first_run,
        )


def _identity(rows: Table) -> tuple[ColumnElement[str], ...]:
    return rows.c.code, rows.c.uri, func.ifnull(rows.c.publication_point, "")
