"""A small database that holds the four public tables and nothing else."""

import json
import sqlite3
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

from rpvalidator.store.connection import translated_errors
from rpvalidator.store.result import payloads, reports
from rpvalidator.store.result.published import Published

_WARNING_COLUMNS = [name for name in reports.PublishedFinding._fields if name != "first_run"]
_SCHEMA = """
PRAGMA journal_mode = OFF;
CREATE TABLE vrps (asn INTEGER, prefix TEXT, max_length INTEGER, ta TEXT, expires INTEGER);
CREATE TABLE router_keys (asn INTEGER, ski TEXT, public_key BLOB, ta TEXT, expires INTEGER);
CREATE TABLE aspas (customer_asid INTEGER, providers TEXT, expires INTEGER);
CREATE TABLE warnings (
    code TEXT, letter TEXT, severity TEXT, uri TEXT, publication_point TEXT, repository TEXT,
    files TEXT, action TEXT, message TEXT, found TEXT, expected TEXT, reference TEXT,
    first_seen INTEGER
);
"""


def write_standalone(published: Published, path: Path) -> None:
    """`path` is a new, empty file."""
    keys, aspas = payloads.router_keys(published), payloads.aspas(published)
    tables: dict[str, Iterable[Any]] = {
        "vrps VALUES (?,?,?,?,?)": payloads.vrps(published),
        "router_keys VALUES (?,?,?,?,?)": (
            (key.asn, key.ski.hex().upper(), key.public_key, key.ta, key.expires) for key in keys
        ),
        "aspas VALUES (?,?,?)": (
            (aspa.customer, json.dumps(aspa.providers, separators=(",", ":")), aspa.expires)
            for aspa in aspas
        ),
        f"warnings VALUES (:{', :'.join(_WARNING_COLUMNS)})": (
            each._asdict() | {"files": json.dumps(each.files)}
            for each in reports.findings(published)
        ),
    }
    # On macOS, the BSDs and NFS, SQLite's lock would clash with our `flock` on the draft.
    unlocked = f"{path.absolute().as_uri()}?nolock=1"
    with translated_errors(path), closing(sqlite3.connect(unlocked, uri=True)) as target:
        target.executescript(_SCHEMA)
        for table, rows in tables.items():
            target.executemany(f"INSERT INTO {table}", rows)
        target.commit()
