"""Storing the points that have changed, and the results of those that were judged."""

import json
from collections.abc import Container, Iterable, Sequence
from dataclasses import fields
from functools import cache
from itertools import count
from operator import attrgetter
from sqlite3 import Cursor
from typing import Any

from sqlalchemy import func, select
from sqlalchemy.schema import CreateIndex, DropIndex

from rpvalidator.model.ca_tree import Point, TreeChanges
from rpvalidator.model.findings import FileStatus
from rpvalidator.model.payloads import ManifestRow
from rpvalidator.store import schema
from rpvalidator.store.connection import Connection
from rpvalidator.store.payload_kinds import KINDS
from rpvalidator.store.publishing.findings import Findings
from rpvalidator.store.publishing.rows import PointRows, decode_payloads, flatten
from rpvalidator.store.schema import file_statuses, metadata, points
from rpvalidator.store.statements import among, compiled, replacing, slot, taking

_PAYLOAD_TABLES = [metadata.tables[kind.table] for kind in KINDS]
_WITHHELD_TABLES = [metadata.tables[kind.withheld_table] for kind in KINDS]

_NAMES = [each.name for each in fields(Point)]
COLUMNS = _NAMES[: _NAMES.index("expires")]
row_of = attrgetter(*COLUMNS)
_SAVE_POINT = taking(replacing(points), *COLUMNS[:-1])  # the last column is `dormant_since`
_SAVE_SUBJECT = taking(replacing(schema.point_subjects), "point_id", "subject")
_SAVE_EXPIRY = taking(replacing(schema.path_expiries), "point_id", "expires", "ta")
_SAVE_MEMORY = taking(replacing(schema.point_memories), "point_id", "memory")
_SAVE_PROOFS = taking(replacing(schema.point_proofs), "point_id", "proofs")
_DELETE_PROOFS = compiled(schema.point_proofs.delete().filter_by(point_id=slot(1)))

_ROWS_IN_AN_INSERT = 16  # each smaller number is also a statement in the driver's cache of 128


def store_points(connection: Connection, changes: TreeChanges, judged: Sequence[Point]) -> set[int]:
    """Also clears the rows that are written anew, and those of points that have left the tree.

    Returns the judged points whose payloads are unchanged, and so have stayed.
    """
    hashes = {point.id: None if point.afresh else point.payload_hash for point in judged}
    query = select(points.c.id, points.c.payload_hash).filter_by(dormant_since=None)
    stored = connection.run(query.where(among(points.c.id, hashes))).all()
    kept = {each for each, held in stored if held == hashes[each]}
    lost = [point.id for point in changes.lost]
    replaced = [*(each for each, _ in stored), *lost]
    afresh = [point.id for point in judged if point.stored and point.afresh]
    forgotten = [point.id for point in changes.forgotten if point.stored]
    for tables, point_ids in (
        ([schema.point_manifests], replaced),
        (_WITHHELD_TABLES, [each for each in replaced if each not in kept]),
        (_PAYLOAD_TABLES, [*afresh, *lost]),
        ([file_statuses, schema.point_proofs, schema.point_subjects, schema.path_expiries], lost),
        ([schema.point_memories], forgotten),
    ):
        for table in tables if point_ids else ():
            connection.run(table.delete().where(among(table.c.point_id, point_ids)))
    dormant = points.update().values(dormant_since=changes.clock, until=0, fingerprint=b"")
    connection.run(dormant.where(among(points.c.id, lost)))
    connection.run(points.delete().where(among(points.c.id, forgotten)))

    many, changed = connection.executemany, changes.changed
    many(_SAVE_POINT, (row_of(point)[:-1] for point in changed))
    many(_SAVE_SUBJECT, ((point.id, point.subject) for point in changed if point.subject))
    many(_SAVE_EXPIRY, ((point.id, end, point.ta) for point, end in changes.expiries.items()))
    return kept


def insert_results(
    connection: Connection,
    results: Iterable[tuple[PointRows, str]],
    findings: Findings,
    kept: Container[int] = (),
    *,
    is_first: bool,
) -> None:
    """Each result comes with the URI of its point's repository."""
    indexes = schema.point_vrps.indexes if is_first else ()
    for index in indexes:  # building an index afterwards is much quicker
        connection.run(DropIndex(index))
    cursor = connection.cursor()  # saves making a cursor for each of many inserts
    write = insert_rows if is_first else _replace_rows  # which needs the index by point
    for rows, repository in results:
        point_id = rows.point_id
        if point_id not in kept:
            payloads = decode_payloads(rows.payloads)
            for kind in KINDS:
                values = payloads.get(kind.name, ())
                write(cursor, kind.table, kind.row_type._fields, point_id, values)
        _replace_rows(cursor, file_statuses.name, FileStatus._fields, point_id, rows.statuses)
        insert_rows(cursor, "point_manifests", ManifestRow._fields, point_id, rows.manifest)
        if rows.memory:
            cursor.execute(_SAVE_MEMORY, (point_id, rows.memory))
        if rows.proofs:
            cursor.execute(_SAVE_PROOFS, (point_id, rows.proofs))
        elif rows.proofs is not None:
            cursor.execute(_DELETE_PROOFS, (point_id,))
        if rows.findings:
            findings.add((finding, repository, point_id) for finding in rows.findings)
    for index in indexes:
        connection.run(CreateIndex(index))


def _replace_rows(
    cursor: Cursor, table: str, columns: tuple[str, ...], point_id: int, values: Sequence[Any]
) -> None:
    """Rewrites only the rows of files that differ. A new manifest changes few of a CA's files."""
    reading, deleting = _reading_and_deleting(table, columns)
    if stored := set(cursor.execute(reading, (point_id,))):
        rows = list(zip(*[iter(values)] * len(columns), strict=True))
        file = columns.index("file_id")
        differing = {row[file] for row in stored.symmetric_difference(rows)}
        cursor.execute(deleting, (point_id, json.dumps(list(differing))))
        values = flatten(row for row in rows if row[file] in differing)
    insert_rows(cursor, table, columns, point_id, values)


@cache
def _reading_and_deleting(name: str, columns: tuple[str, ...]) -> tuple[str, str]:
    table = metadata.tables[name]
    is_own = table.c.point_id == slot(1)
    is_listed = table.c.file_id.in_(select(func.json_each(slot(2)).table_valued("value")))
    reading, deleting = select(*table.c[columns]), table.delete().where(is_listed)
    return compiled(reading.where(is_own)), compiled(deleting.where(is_own))


def insert_rows(
    cursor: Cursor, table: str, columns: tuple[str, ...], point_id: int, values: Sequence[Any]
) -> None:
    """Several flattened rows to a statement. A ROA may repeat a prefix, so repeats are ignored."""
    step = _ROWS_IN_AN_INSERT * len(columns)
    for start in range(0, len(values), step):
        part = values[start : start + step]
        cursor.execute(_insert_of_many(table, columns, len(part)), (point_id, *part))


@cache
def _insert_of_many(table: str, columns: tuple[str, ...], value_count: int) -> str:
    slots = map(slot, count(2))
    rows = [
        {"point_id": slot(1)} | {name: next(slots) for name in columns}
        for _ in range(value_count // len(columns))
    ]
    return compiled(metadata.tables[table].insert().prefix_with("OR IGNORE").values(rows))
