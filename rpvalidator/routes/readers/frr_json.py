"""FRR's `show ip bgp json`, for one table or for several VRFs and address families."""

import json
import re
from collections.abc import Iterator
from typing import Any

from rpvalidator.model.errors import InputError
from rpvalidator.routes.readers.columns import (
    BadRow,
    Entry,
    parse_origin,
    parse_prefix,
    route_with_path,
)
from rpvalidator.routes.readers.json_lists import reporting_json_errors

_TABLES = ("routes", "advertisedRoutes", "receivedRoutes")
_LONGEST_ROUTE = 1 << 16  # characters to search for the line of the next one
_OTHER_FAMILY = re.compile(r"(ipv[46]|l2[vV]pn)(?!Unicast)[A-Z]\w+")

SIGNATURE = re.compile(rf'\s*\{{[^\[]*?"({"|".join(_TABLES)})"\s*:\s*\{{')


def read(text: str, local_as: int | None) -> Iterator[Entry]:
    """`local_as` overrides the table's `localAS`."""
    with reporting_json_errors():
        document = json.loads(text, object_hook=_only_path, parse_int=str, parse_float=str)
        tables = list(_tables(document))
    line, position = 1, 0
    slash = r"\/" if r"\/" in text else "/"  # some releases escape it
    for routes, named_as in tables:
        router_as = parse_origin(named_as) if local_as is None and named_as else local_as
        for network, paths in routes.items():
            key = f'"{network}"'.replace("/", slash)
            if (found := text.find(key, position, position + _LONGEST_ROUTE)) > 0:
                line, position = line + text.count("\n", position, found), found
            for path in paths if isinstance(paths, list) else [paths]:
                try:
                    if not isinstance(path, tuple):
                        raise InputError('this route has no "path"; use `show ip bgp json`')
                    yield route_with_path(line, parse_prefix(network), path[0], router_as)
                except InputError as error:
                    yield BadRow(line, str(error))


def _only_path(fields: dict[str, Any]) -> object:
    """Drops a route's other fields at once, since a full table has gigabytes of them."""
    path = fields.get("path")
    return (path,) if isinstance(path, str) else fields


def _tables(document: object) -> Iterator[tuple[dict[str, Any], str]]:
    """The routes of each table, and its `localAS`."""
    if isinstance(document, dict):
        for key, value in document.items():
            if key in _TABLES and isinstance(value, dict):
                yield value, str(document.get("localAS", ""))
            elif not _OTHER_FAMILY.fullmatch(key):
                yield from _tables(value)
            elif any(routes for routes, _ in _tables(value)):
                raise InputError(f"{key} is not a unicast table; use `show bgp ipv4 unicast json`")
