"""The history of findings. It has a row for each time that a finding ended.

Its room is shared like every other limit, so a CA can push out only its own oldest rows. Our own
findings together rank as one more trust anchor, and below that each has a share of its own.
"""

import json
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any

from sqlalchemy import ColumnElement, LargeBinary, Row, Table, func, select, tuple_

from rpvalidator.model.rules import OUR_OWN, WATCHED
from rpvalidator.store.connection import Connection
from rpvalidator.store.publishing.thinning import lineage_of, trim_to_shares
from rpvalidator.store.schema import findings, past_findings, points
from rpvalidator.store.statements import among, compiled, slot

MOST_BYTES = 100_000_000
MOST_BYTES_IN_A_SHARE = 2_000_000
_ROW_BYTES = 100  # for its numbers and its index entries

_past = past_findings.c
_TEXTS = ("code", "uri", "publication_point", "repository", "action", "message")
_SIZE = sum(
    (
        func.length(func.cast(func.ifnull(_past[name], ""), LargeBinary))
        for name in (*_TEXTS, "found", "expected", "reference", "files")
    ),
    _ROW_BYTES + 2 * func.length(slot(2)),
)
_CHARGE = compiled(
    past_findings.update().where(_past.id == slot(1)).values(lineage=slot(2), size=_SIZE)
)
IS_UNSETTLED = _past.lineage.is_(None)  # withdrawn by this publication, which may find it again


def settle_withdrawn(connection: Connection) -> None:
    run, unsettled = connection.run, past_findings.delete().where(IS_UNSETTLED)
    run(unsettled.where(tuple_(*_identity(past_findings)).in_(select(*_identity(findings)))))
    # Several paths may have found the same.
    first = select(func.min(_past.id)).where(IS_UNSETTLED).group_by(*_identity(past_findings))
    run(unsettled.where(_past.id.not_in(first.correlate(None))))
    ended = run(select(*_past["id", "point_id", "code", "uri"]).where(IS_UNSETTLED)).all()
    if ended:
        lineages = dict(_with_lineages(connection, ended))
        connection.executemany(_CHARGE, lineages.items())
        trim_to_shares(connection, _past.id, lineages.values(), MOST_BYTES, MOST_BYTES_IN_A_SHARE)


def forget_findings(connection: Connection, before: int) -> None:
    connection.run(past_findings.delete().where(_past.ended_at < before))


def _identity(rows: Table) -> tuple[ColumnElement[str], ...]:
    return rows.c.code, rows.c.uri, func.ifnull(rows.c.publication_point, "")


def _with_lineages(connection: Connection, ended: Sequence[Row[Any]]) -> Iterator[tuple[int, str]]:
    """A repository's finding counts against the oldest CA that names the repository."""
    point, of_point = points.c, cache(partial(lineage_of, connection))
    places = {each.uri for each in ended if each.point_id is None}
    by_rrdp = select(point.notify, func.min(point.id)).where(among(point.notify, places))
    named_by = dict(connection.run(by_rrdp.group_by(point.notify)).all()) if places else {}
    for row_id, point_id, code, location in map(tuple, ended):
        if code in OUR_OWN or code in WATCHED:
            yield row_id, json.dumps(["ours", code, location])
            continue
        in_module = point.directory.between(location, location + "\x7f")
        oldest = select(func.min(point.id)).where(in_module)
        ca = point_id or named_by.get(location) or connection.run(oldest).scalar()
        lineage = of_point(ca) if ca else ["no CA"]
        yield row_id, json.dumps([*lineage] if point_id else [*lineage, location])
