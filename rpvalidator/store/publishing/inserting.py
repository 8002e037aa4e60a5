"""Inserting a point's flattened rows, several to a statement."""

from collections.abc import Sequence
from functools import cache
from itertools import count
from sqlite3 import Cursor
from typing import Any

from rpvalidator.store.schema import metadata
from rpvalidator.store.statements import compiled, slot

_ROWS_IN_AN_INSERT = 16  # each smaller number is also a statement in the driver's cache of 128


def insert_rows(
    cursor: Cursor, table: str, columns: tuple[str, ...], point_id: int, values: Sequence[Any]
) -> None:
    """A repeated key is ignored, since a ROA may list a prefix twice."""
    step = _ROWS_IN_AN_INSERT * len(columns)
    for start in range(0, len(values), step):
        part = values[start : start + step]
        cursor.execute(_statement(table, columns, len(part)), (point_id, *part))


@cache
def _statement(table: str, columns: tuple[str, ...], value_count: int) -> str:
    slots = map(slot, count(2))
    rows = [
        {"point_id": slot(1)} | {name: next(slots) for name in columns}
        for _ in range(value_count // len(columns))
    ]
    return compiled(metadata.tables[table].insert().prefix_with("OR IGNORE").values(rows))
