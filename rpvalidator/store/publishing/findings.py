"""Replacing findings. One that is found again keeps its first date, and the others have ended.

The history has a row for each time that a finding ended. Its room is shared like every other limit,
so a CA can push out only its own oldest rows. Our own findings together rank as one more trust
anchor, and below that each has a share of its own.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, partial
from typing import Any

from sqlalchemy import ColumnElement, Row, Table, func, literal, select, tuple_, union_all

from rpvalidator.model.findings import Finding, Reason
from rpvalidator.model.rules import OUR_OWN, WATCHED
from rpvalidator.store.connection import Connection
from rpvalidator.store.publishing.thinning import lineage_of, trim_to_shares
from rpvalidator.store.runs import Run
from rpvalidator.store.schema import findings, past_findings, points
from rpvalidator.store.statements import among, compiled, slot, taking
from rpvalidator.store.views import warnings

_SAME = ("code", "uri", "publication_point")
_INSERT = taking(
    findings.insert(),
    *(*Reason._fields, "message", "letter", "reference"),
    *("severity", "uri", "publication_point", "files", "action"),
    *("repository", "point_id", "first_seen", "first_run"),
)

MOST_BYTES = 100_000_000
MOST_BYTES_IN_A_SHARE = 2_000_000
_ROW_BYTES = 100  # for its numbers and its index entries

_past = past_findings.c
_CHARGE = compiled(
    past_findings.update().filter_by(id=slot(1)).values(lineage=slot(2), size=slot(3))
)
_IS_UNSETTLED = _past.lineage.is_(None)  # withdrawn by this publication, which may find it again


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
        _settle_withdrawn(self._connection)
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
        older = union_all(standing, select(*_past[dated]).where(_IS_UNSETTLED)).subquery().c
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


def _settle_withdrawn(connection: Connection) -> None:
    run, unsettled = connection.run, past_findings.delete().where(_IS_UNSETTLED)
    run(unsettled.where(tuple_(*_identity(past_findings)).in_(select(*_identity(findings)))))
    # Several paths may have found the same.
    first = select(func.min(_past.id)).where(_IS_UNSETTLED).group_by(*_identity(past_findings))
    run(unsettled.where(_past.id.not_in(first.correlate(None))))
    if ended := run(select(past_findings).where(_IS_UNSETTLED)).all():
        lineages = list(map(json.dumps, _lineages(connection, ended)))
        for row, lineage in zip(ended, lineages, strict=True):
            text = "".join(each for each in (*row, lineage, lineage) if isinstance(each, str))
            connection.execute(_CHARGE, (row.id, lineage, _ROW_BYTES + len(text.encode())))
        trim_to_shares(connection, _past.id, lineages, MOST_BYTES, MOST_BYTES_IN_A_SHARE)


def forget_findings(connection: Connection, before: int) -> None:
    connection.run(past_findings.delete().where(_past.ended_at < before))


def _identity(rows: Table) -> tuple[ColumnElement[str], ...]:
    return rows.c.code, rows.c.uri, func.ifnull(rows.c.publication_point, "")


def _lineages(connection: Connection, ended: Sequence[Row[Any]]) -> Iterator[Sequence[int | str]]:
    """A repository's finding counts against the oldest CA that names the repository."""
    point, of_point = points.c, cache(partial(lineage_of, connection))
    places = {each.uri for each in ended if each.point_id is None}
    by_rrdp = select(point.notify, func.min(point.id)).where(among(point.notify, places))
    named_by = dict(connection.run(by_rrdp.group_by(point.notify)).all()) if places else {}
    for row in ended:
        if row.code in OUR_OWN or row.code in WATCHED:
            yield "ours", row.code, row.uri
        elif row.point_id:
            yield of_point(row.point_id)
        else:
            in_module = point.directory.between(row.uri, row.uri + "\x7f")
            oldest = select(func.min(point.id)).where(in_module)
            ca = named_by.get(row.uri) or connection.run(oldest).scalar()
            yield *(of_point(ca) if ca else ["no CA"]), row.uri
