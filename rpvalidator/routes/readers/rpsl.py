"""`route` and `route6` objects (RFC 2622, RFC 4012), from `whois` or a registry's dump."""

import re
from collections.abc import Iterator
from itertools import chain

from rpvalidator.model.errors import InputError
from rpvalidator.routes.readers.columns import (
    Announcement,
    BadRow,
    Entry,
    or_bad_row,
    parse_origin,
    parse_prefix,
)
from rpvalidator.routes.readers.lines import ADDRESS, PREFIX, Form, Lines

_SIGNATURE = (
    rf"route6?:\s*({ADDRESS}(/\S*)?\s*(#.*)?)?$|(aut-num|as-set|route-set|inet6?num|mntner):\s"
)
_ATTRIBUTE = re.compile(rf"(?!{PREFIX})([A-Za-z][\w-]*):([^#]*)")
_INDENTED_ROUTE = re.compile(rf"[\s+]+route6?:\s*({PREFIX}|$)", re.IGNORECASE)
_INDENTED = "this route object is indented; begin each line with its attribute"


def _read(lines: Lines, local_as: int | None) -> Iterator[Entry]:
    """Objects of other classes are passed over."""
    values: dict[str, list[str]] = {}  # of the `route` and `origin` attributes so far
    start, previous, name = 0, 0, ""
    for number, line in chain(lines, [(0, "")]):  # a blank line ends the last object
        attribute = _ATTRIBUTE.match(line)
        named = attribute[1].lower().replace("route6", "route") if attribute else ""
        # So does the next route, since `grep` drops blank lines.
        if number != previous + 1 or named == "route":
            if values:
                yield or_bad_row(_route, start, values.get("route"), values.get("origin", []))
            values, name = {}, ""
        previous, name = number, named or name
        if _INDENTED_ROUTE.match(line):
            yield BadRow(number, _INDENTED)
        elif attribute:
            if name in ("route", "origin"):
                start = start if values else number
                values.setdefault(name, []).append(attribute[2])
        elif not (name and line.startswith((" ", "\t", "+"))):
            yield from RPSL.stray(number, line)
        elif name in values:
            values[name][-1] += " " + line[1:].partition("#")[0]
    if not start:
        raise InputError("this is RPSL, but it has no route or route6 object")


def _route(line: int, prefixes: list[str] | None, origins: list[str]) -> Announcement:
    if not prefixes:
        raise InputError("this origin belongs to no route or route6 attribute")
    if len(origins) != 1:
        raise InputError(f"a route object has one origin, and this has {len(origins)}")
    return Announcement(line, parse_prefix(prefixes[0].strip()), parse_origin(origins[0].strip()))


RPSL = Form("RPSL route objects", re.compile(_SIGNATURE, re.IGNORECASE), _read)
