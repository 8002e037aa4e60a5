"""Replacing findings. One that is found again keeps its first date, and the others have ended."""

import json
from collections.abc import Iterable

from sqlalchemy import ColumnElement, column, func, select, table

from rpvalidator.model.findings import Finding, Reason
from rpvalidator.store.connection import Connection
from rpvalidator.store.publishing.past_findings import note_withdrawn, settle_withdrawn
from rpvalidator.store.runs import Run
from rpvalidator.store.schema import findings, past_findings
from rpvalidator.store.statements import among, taking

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


class Findings:
    """It begins without the last run's findings that belong to no point."""

    def __init__(self, connection: Connection, run: Run, previous: Run | None) -> None:
        self._connection, self._run = connection, run
        self._first_seen: dict[tuple[object, ...], tuple[int, int]] = {}
        self._resolve(findings.c.point_id.is_(None))
        if previous and previous.validated_at > run.validated_at:  # the clock has been put back
            for date in (findings.c.first_seen, *past_findings.c["first_seen", "ended_at"]):
                ahead = date.table.update().where(date > run.validated_at)
                connection.run(ahead.values({date: run.validated_at}))

    def withdraw(self, point_ids: list[int]) -> None:
        self._resolve(among(findings.c.point_id, point_ids))

    def add(self, found: Iterable[tuple[Finding, str | None, int | None]]) -> None:
        """Each finding comes with its repository's URI and its point's id. Either may be None."""
        self._connection.executemany(_INSERT, (self._row(*each) for each in found))

    def settle(self, run_id: int) -> dict[str, int]:
        """Returns how many there are of each severity. A renewal has an earlier `run_id`."""
        run = self._connection.run
        self._backdate()
        if run_id != self._run.id:
            run(findings.update().filter_by(first_run=self._run.id).values(first_run=run_id))
        settle_withdrawn(self._connection)
        severity = table("warnings", column("severity")).c.severity  # the view
        return dict(run(select(severity, func.count()).group_by(severity)).all())

    def _resolve(self, chosen: ColumnElement[bool]) -> None:
        """`settle` takes back those that are found again."""
        run = self._connection.run
        note_withdrawn(self._connection, chosen, self._run.published_at)
        for row in run(select(*_SAME, *_FIRST).where(chosen).group_by(*_SAME)):
            self._first_seen[row[:3]] = min(row[3:], self._first_seen.get(row[:3], row[3:]))
        run(findings.delete().where(chosen))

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
