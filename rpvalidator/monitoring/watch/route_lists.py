"""Reads the files of `--watch`. A fault in one is a finding, and never keeps a result back."""

from collections.abc import Iterable
from pathlib import Path

from rpvalidator.model.errors import InputError
from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.rules import Rule
from rpvalidator.model.text import counted
from rpvalidator.routes.readers.columns import BadRow, Route
from rpvalidator.routes.readers.mrt_dumps import is_dump
from rpvalidator.routes.readers.opening import listed_routes, opened

MOST_ROUTES = 10_000
"""In one file. Each is checked at every publication, while the routers wait for the result."""


def read_watch_files(paths: Iterable[Path]) -> tuple[list[Route], list[Finding]]:
    routes: set[Route] = set()
    findings = []
    for path in paths:
        try:
            _add_routes(path, routes)
        except InputError as error:
            reason = Reason.of(Rule.LOCAL_WATCH_FILE, f"{path}: {error}")
            findings.append(Finding(reason, str(path), Action.LEFT_OUT))
    return sorted(routes), findings


def _add_routes(path: Path, routes: set[Route]) -> None:
    """A bad row raises, but only after the good rows are added."""
    listed: set[Route | BadRow] = set()
    with opened(path.absolute()) as (start, stream):  # so that "-" is not standard input
        for row in listed_routes(start, stream):
            listed.add(row)
            if len(listed) > MOST_ROUTES:
                raise InputError(f"it has over {MOST_ROUTES:,} routes; list only your own")
    routes.update(each for each in listed if not isinstance(each, BadRow))
    if bad := sorted(each for each in listed if isinstance(each, BadRow)):
        unit = "route" if is_dump(start) else "line"
        more = f" (and {counted(len(bad) - 1, f'more {unit}')})" if bad[1:] else ""
        raise InputError(f"{unit} {bad[0].line}: {bad[0].message}{more}")
    if not listed:
        raise InputError("it lists no route")
