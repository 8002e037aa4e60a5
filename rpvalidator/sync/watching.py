"""The engine's two calls into the watch on routes. Only a sync with `--watch` imports that."""

import sqlite3
from pathlib import Path

from rpvalidator.model.errors import StoreError
from rpvalidator.model.findings import Action, Finding
from rpvalidator.model.resources import Prefix
from rpvalidator.store.connection import Connection
from rpvalidator.store.publishing.record import save_watched
from rpvalidator.store.result.published import Published
from rpvalidator.store.runs import Run
from rpvalidator.validation.proofs import as_reason


def load_watched(paths: tuple[Path, ...]) -> tuple[list[tuple[Prefix, int]], list[Finding]]:
    if not paths:
        return [], []
    from rpvalidator.monitoring.watch.route_lists import read_watch_files

    return read_watch_files(paths)


def check_watched(
    connection: Connection, run: Run, routes: list[tuple[Prefix, int]]
) -> list[Finding]:
    """A bug in watching must not keep a result from the routers."""
    if not routes:
        save_watched(connection, run.validated_at)
        return []
    from rpvalidator.monitoring.watch.checks import check_routes

    try:
        return check_routes(Published(connection, run, run.validated_at, database=0), routes)
    except (StoreError, sqlite3.Error):
        raise
    except Exception as error:
        return [Finding(as_reason(error), "--watch", Action.PROCEEDED)]
