"""A small database that holds four of the public views as tables, and nothing else."""

import json
from collections.abc import Iterable, Iterator
from contextlib import closing
from operator import itemgetter
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

from sqlalchemy import Column, MetaData, Table, TableClause, insert
from sqlalchemy.schema import CreateTable

from rpvalidator.store import views
from rpvalidator.store.connection import connect, translated_errors
from rpvalidator.store.result import listings, served_payloads
from rpvalidator.store.result.published import Published
from rpvalidator.store.statements import DIALECT


def as_sqlite(published: Published) -> Iterator[bytes]:
    with NamedTemporaryFile() as scratch:
        _fill(Path(scratch.name), published)
        while chunk := scratch.read(2**20):
            yield chunk


def _fill(path: Path, published: Published) -> None:
    keys, aspas = served_payloads.router_keys(published), served_payloads.aspas(published)
    warning_row = itemgetter(*views.warnings.c.keys())
    contents: dict[TableClause, Iterable[Any]] = {
        views.vrps: served_payloads.vrps(published),
        views.router_keys: (
            (key.asn, key.ski.hex().upper(), key.public_key, key.ta, key.expires) for key in keys
        ),
        views.aspas: (
            (aspa.customer, json.dumps(aspa.providers, separators=(",", ":")), aspa.expires)
            for aspa in aspas
        ),
        views.warnings: (
            warning_row(each._asdict() | {"files": json.dumps(each.files)})
            for each in listings.findings(published)
        ),
    }
    with translated_errors(path), closing(connect(path, "mode=rw")) as target:
        target.execute("PRAGMA journal_mode = OFF")
        target.execute("BEGIN")
        for view, rows in contents.items():
            table = Table(view.name, MetaData(), *(Column(each.name, each.type) for each in view.c))
            target.run(CreateTable(table))
            target.executemany(str(insert(table).compile(dialect=DIALECT)), rows)  # this streams
        target.commit()
