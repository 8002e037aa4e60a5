"""Replacing findings. One that is found again keeps its first date, and the others have ended."""

import json
from collections.abc import Iterable

from sqlalchemy import ColumnElement, func, literal, select, union_all

from rpvalidator.model.findings import Finding, Reason
from rpvalidator.store.connection import Connection
from rpvalidator.store.publishing.past_findings import IS_UNSETTLED, settle_withdrawn
from rpvalidator.store.runs import Run
from rpvalidator.store.schema import findings, past_findings, warnings
from rpvalidator.store.statements import among, taking

_SAME = ("code", "uri", "publication_point")
_INSERT = taking(
    findings.insert(),
    *(*Reason._fields, "message", "letter", "reference"),
    *("severity", "uri", "publication_point", "files", "action"),
    *("repository", "point_id", "first_seen", "first_run"),
)


class Findings:
    """It begins without the last run's findings that belong to no point."""

    def __init__(self, connection: Connection, run: Run, previous: Run | None) -> None:
        self._connection, self._run = connection, run
        self._withdraw(findings.c.point_id.is_(None))
        if previous and previous.validated_at > run.validated_at:  # the clock has been put back
            for date in (findings.c.first_seen, *past_findings.c["first_seen", "ended_at"]):
                ahead = date.table.update().where(date > run.validated_at)
                connection.run(ahead.values({date: run.validated_at}))

    def withdraw(self, point_ids: list[int]) -> None:
        self._withdraw(among(findings.c.point_id, point_ids))

    def add(self, found: Iterable[tuple[Finding, str | None, int | None]]) -> None:
        """Each finding comes with its repository's URI and its point's id. Either may be None."""
        now = self._run.published_at, self._run.id
        rows = ((*_shown(finding), *origin, *now) for finding, *origin in found)
        self._connection.executemany(_INSERT, rows)

    def settle(self, run_id: int) -> dict[str, int]:
        """Returns how many there are of each severity. A renewal has an earlier `run_id`."""
        run = self._connection.run
        self._backdate()
        if run_id != self._run.id:
            run(findings.update().filter_by(first_run=self._run.id).values(first_run=run_id))
        settle_withdrawn(self._connection)
        severity = warnings.c.severity
        return dict(run(select(severity, func.count()).group_by(severity)).all())

    def _withdraw(self, chosen: ColumnElement[bool]) -> None:
        """`settle` takes back those that are found again."""
        withdrawn = select(findings, literal(self._run.published_at)).where(chosen)
        columns = *findings.c.keys(), "ended_at"
        self._connection.run(past_findings.insert().from_select(columns, withdrawn))
        self._connection.run(findings.delete().where(chosen))

    def _backdate(self) -> None:
        """A finding keeps its first date if it was withdrawn, or if another path had found it."""
        row, dated = findings.c, (*_SAME, "first_seen", "first_run")
        is_new = row.first_run == self._run.id
        at_new_uris = row.uri.in_(select(row.uri).where(is_new).correlate(None))
        standing = select(*row[dated]).where(at_new_uris, ~is_new)
        older = (
            union_all(standing, select(*past_findings.c[dated]).where(IS_UNSETTLED)).subquery().c
        )
        dates = func.min(older.first_seen).label("seen"), func.min(older.first_run).label("run")
        first = select(*older[_SAME], *dates).group_by(*older[_SAME]).subquery().c
        again = findings.update().where(
            is_new,
            row.uri == first.uri,
            row.code + "" == first.code,  # so that SQLite cannot choose the index of the few codes
            row.publication_point.is_(first.publication_point),
        )
        seen = func.min(first.seen, row.first_seen)
        self._connection.run(again.values(first_seen=seen, first_run=first.run))


def _shown(finding: Finding) -> tuple[object, ...]:
    rule, what = finding.rule, finding.reason
    where = finding.uri, finding.publication_point, json.dumps(finding.files)
    said = *what, what.message, rule.letter, rule.reference
    return *said, str(finding.severity), *where, str(finding.action)
