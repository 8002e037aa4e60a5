"""Copies every row that can still be read from a damaged database."""

import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from rpvalidator.store.connection import Connection, is_damage

Losses = defaultdict[str, list[int]]
"""For each table that has lost rows, the rowids at which they are missing."""

_LAST_ROWID = 2**63 - 1
_NOT_TEXT = object()
_Row = tuple[Any, ...]


def copy_rows(source: Connection, target: Connection) -> Losses:
    """Fill the target's empty tables. Rowids are kept, and indexes are made anew.

    This takes the tables as the files have them, because the database may be of an older format.
    """
    source.text_factory = _text
    present = set()
    with suppress(sqlite3.DatabaseError):
        source.execute("PRAGMA writable_schema = ON")  # or a truncated file is not read at all
        for (name,) in source.execute("SELECT name FROM sqlite_master"):
            present.add(name)
    losses = Losses(list)
    listed = "SELECT name, sql LIKE '%WITHOUT ROWID%' FROM sqlite_master WHERE type = 'table'"
    for table, is_keyed in target.execute(listed).fetchall():
        if table in ("alembic_version", "sqlite_sequence"):
            continue
        described = target.execute("SELECT name, pk FROM pragma_table_info(?)", (table,)).fetchall()
        columns = [f"[{name}]" for name, _ in described]
        if is_keyed:
            key = [f"[{name}]" for name, place in sorted(described, key=lambda c: c[1]) if place]
            rows = _from_both_ends(source, f"SELECT {', '.join(columns)} FROM {table}", key)
        else:
            columns.insert(0, "rowid")
            rows = _by_rowid(source, f"SELECT {', '.join(columns)} FROM {table}")
        marks, rowid = ",".join("?" * len(columns)), 0
        insert = f"INSERT OR IGNORE INTO {table} ({', '.join(columns)}) VALUES ({marks})"
        for row in rows if table in present else [None]:
            if row and _NOT_TEXT not in row and target.execute(insert, row).rowcount:
                rowid = 0 if is_keyed else row[0]
            else:
                losses[table].append(rowid + 1)
    return losses


def _text(data: bytes) -> object:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return _NOT_TEXT


def _read(source: Connection, query: str, *values: int) -> Iterator[_Row | None]:
    """The last item is None if damage ended the reading."""
    count = 0
    try:
        for row in source.execute(query, values):
            count += 1
            yield row
    except sqlite3.DatabaseError as error:
        if not is_damage(error):
            raise
        with suppress(sqlite3.DatabaseError):  # the driver reads ahead, and so drops a good row
            yield from source.execute(f"{query} LIMIT 1 OFFSET {count}", values).fetchall()
        yield None


def _by_rowid(source: Connection, rows: str) -> Iterator[_Row | None]:
    """None stands for each stretch that cannot be read."""
    query, start = f"{rows} WHERE rowid >= ? ORDER BY rowid", 0

    def can_start_at(rowid: int) -> bool:
        return next(_read(source, query, rowid), ()) is not None

    while True:
        for row in _read(source, query, start):
            yield row
            if row is None:
                break
            start = max(start, row[0] + 1)
        else:
            return
        bad, good = start, start + 1
        while good <= _LAST_ROWID and not can_start_at(good):
            bad, good = good, good + 1 + (good - start) // 8
        if good > _LAST_ROWID:
            return
        while good - bad > 1:
            middle = (bad + good) // 2
            bad, good = (bad, middle) if can_start_at(middle) else (middle, good)
        start = good


def _from_both_ends(source: Connection, rows: str, key: list[str]) -> Iterator[_Row | None]:
    for row in _read(source, f"{rows} ORDER BY {', '.join(key)}"):
        yield row
        if row is None:
            yield from _read(source, f"{rows} ORDER BY {' DESC, '.join(key)} DESC")
