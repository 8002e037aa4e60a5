"""Reading the record of published runs."""

import json
import sqlite3
from dataclasses import fields
from typing import Any

from rpvalidator.store.connection import decoding
from rpvalidator.store.records import AnchorReport, Counts, Run

_COLUMNS = [each.name for each in fields(Run)]


def recent_runs(connection: sqlite3.Connection, count: int = -1) -> list[Run]:
    """Newest first."""
    query = f"SELECT {', '.join(_COLUMNS)} FROM runs ORDER BY id DESC LIMIT ?"
    return [
        _run(dict(zip(_COLUMNS, row, strict=True))) for row in connection.execute(query, (count,))
    ]


def last_run(connection: sqlite3.Connection) -> Run | None:
    return next(iter(recent_runs(connection, 1)), None)


def _run(row: dict[str, Any]) -> Run:
    with decoding("a run's record"):
        row["fixed_time"] = bool(row["fixed_time"])
        row["counts"] = Counts(**json.loads(row["counts"]))
        row["trust_anchors"] = tuple(
            AnchorReport(**each) for each in json.loads(row["trust_anchors"])
        )
    return Run(**row)
