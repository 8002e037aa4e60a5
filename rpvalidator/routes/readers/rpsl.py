"""`route` and `route6` objects (RFC 2622, RFC 4012), from `whois` or a registry's dump."""

import re
from collections.abc import Iterator

from rpvalidator.model.errors import InputError
from rpvalidator.routes.readers.columns import BadRow, Entry, parse_origin, parse_prefix
from rpvalidator.routes.readers.lines import ADDRESS, PREFIX, Lines, stray

NAME = "RPSL route objects"
SIGNATURE = re.compile(
    rf"route6?:\s*({ADDRESS}(/\S*)?\s*(#.*)?)?$|(aut-num|as-set|route-set|inet6?num|mntner):\s",
    re.IGNORECASE,
)

_ATTRIBUTE = re.compile(rf"(?!{PREFIX})([A-Za-z][\w-]*):([^#]*)")
_INDENTED_ROUTE = re.compile(rf"[\s+]+route6?:\s*({PREFIX}|$)", re.IGNORECASE)
_CLASSES = ("route", "route6")


def read(lines: Lines, local_as: int | None) -> Iterator[Entry]:
    """Objects of other classes are passed over."""
    found = False
    for each in _objects(lines):
        if isinstance(each, BadRow):
            yield each
            continue
        found = True
        number, prefix, origins = each
        try:
            if prefix is None:
                raise InputError("this origin belongs to no route or route6 attribute")
            if len(origins) != 1:
                raise InputError(f"a route object has one origin, and this has {len(origins)}")
            yield parse_prefix(prefix.strip()), parse_origin(origins[0].strip())
        except InputError as error:
            yield BadRow(number, str(error))
    if not found:
        raise InputError("this is RPSL, but it has no route or route6 object")


def _objects(lines: Lines) -> Iterator[tuple[int, str | None, list[str]] | BadRow]:
    """The first line, the prefix and the origins of each object that has either."""
    values: dict[str, list[str]] = {}
    start, previous, name = 0, 0, ""
    for number, line in lines:
        attribute = _ATTRIBUTE.match(line)
        if attribute:
            name = attribute[1].lower()
        elif number > previous + 1:
            name = ""  # there is no attribute left to continue
        # A blank line ends an object. So does the next route, since `grep` drops blank lines.
        if values and (number > previous + 1 or (attribute and name in _CLASSES)):
            yield start, values.get("route", [None])[0], values.get("origin", [])
            values = {}
        previous = number
        if attribute:
            name = "route" if name in _CLASSES else name
            if name in ("route", "origin"):
                start = start if values else number
                values.setdefault(name, []).append(attribute[2])
        elif line[0] in " \t+" and name and not _INDENTED_ROUTE.match(line):
            if name in values:
                values[name][-1] += " " + line[1:].partition("#")[0]
        elif _INDENTED_ROUTE.match(line):
            yield BadRow(
                number, "this route object is indented; begin each line with its attribute"
            )
        else:
            yield from stray(number, line, NAME)
    if values:
        yield start, values.get("route", [None])[0], values.get("origin", [])
