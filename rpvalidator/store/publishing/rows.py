"""The rows of a judged point, on their way from a worker to the database.

Rows travel as one flat list of values, row after row. Such a list is quicker than tuples to
serialise, and one INSERT takes many rows from a slice of it.
"""

import marshal
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import chain
from sqlite3 import Cursor
from typing import Any, NamedTuple

from rpvalidator.model.findings import Finding
from rpvalidator.model.payloads import PayloadRow
from rpvalidator.store.payload_kinds import KINDS

_ROWS_IN_AN_INSERT = 16  # each smaller number is also a statement in the driver's cache of 128
_WITHOUT_REFERENCES = 2  # the version of marshal in which equal values have equal bytes


class PointRows(NamedTuple):
    point_id: int
    memory: str | None = None  # None keeps the stored memory
    proofs: bytes | None = None  # None keeps the stored proofs, and no bytes delete them
    statuses: Sequence[Any] = ()  # the fields of each `FileStatus`, flattened
    payloads: bytes = b""  # from `encode_payloads`
    findings: tuple[Finding, ...] = ()
    manifest: Sequence[Any] = ()  # the fields of a `ManifestRow`, if the point uses one


def flatten(rows: Iterable[tuple[Any, ...]]) -> list[Any]:
    return list(chain.from_iterable(rows))


def encode_payloads(rows: Mapping[type[PayloadRow], Sequence[PayloadRow]]) -> bytes:
    """Equal rows give equal bytes, so the bytes can be hashed. No rows give no bytes."""
    values = {kind.name: flatten(own) for kind in KINDS if (own := rows.get(kind.row_type))}
    return marshal.dumps(values, _WITHOUT_REFERENCES) if values else b""


def insert_payloads(cursor: Cursor, point_id: int, encoded: bytes) -> None:
    values = marshal.loads(encoded) if encoded else {}
    for kind in KINDS:
        if kind.name in values:
            insert_rows(cursor, kind.table, kind.row_type._fields, point_id, values[kind.name])


def insert_rows(
    cursor: Cursor, table: str, columns: tuple[str, ...], point_id: int, values: Sequence[Any]
) -> None:
    """Insert flattened rows. A repeated key is ignored, since a ROA may list a prefix twice."""
    step = _ROWS_IN_AN_INSERT * len(columns)
    for start in range(0, len(values), step):
        part = values[start : start + step]
        cursor.execute(_insert_statement(table, columns, len(part)), (point_id, *part))


@cache
def _insert_statement(table: str, columns: tuple[str, ...], value_count: int) -> str:
    rows = ",".join([f"(?1{',?' * len(columns)})"] * (value_count // len(columns)))
    return f"INSERT OR IGNORE INTO {table} (point_id, {', '.join(columns)}) VALUES {rows}"
