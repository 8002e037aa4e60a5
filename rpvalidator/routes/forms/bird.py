"""`birdc show route`, with or without `all`.

    10.1.0.0/16          unicast [upstream 05:31:36.001] * (100) [AS64512i]
                         unicast [backup 05:31:36.001] (100) [i]

The last bracket has the origin. It has no AS if the path is empty, and also if the path ends in an
AS_SET, so only the path that `all` shows can tell those apart. Other protocols' routes have no
such bracket. They would be announced with an empty path.
"""

import re
from collections.abc import Iterator

from rpvalidator.model.errors import InputError
from rpvalidator.routes.columns import BadRow, Entry, parse_origin, parse_prefix, route_with_path
from rpvalidator.routes.forms.lines import PREFIX, Lines, stray

NAME = "`birdc show route`"

_ROUTE = re.compile(
    rf"\s*+(?:(?P<network>{PREFIX})\s+|(?<=\s))"
    r"(?:unicast|blackhole|unreachable|prohibit(?:ed)?|multipath|(?:via|dev) [^[]*?)"
    r"\s+\[\S+ [^]]*\][ *!\w]*\([0-9][^)]*\)"
    r"(?: \[(?:AS(?P<origin>[0-9]+))?(?P<bgp>[ie?])\]|(?: \[[0-9a-f.:]+\])*)$"
)
_BANNER = r"BIRD \S+ ready\.$"
SIGNATURE = re.compile(f"{_BANNER}|{_ROUTE.pattern}")

_HEADING = re.compile(rf"{_BANNER}|Table \S+:$|Access restricted$")
_PATH = re.compile(r"\s+(?:BGP\.as_path|bgp_path):(.*)")
_DETAIL = re.compile(
    rf"\t(?!\s*({PREFIX}\s|unicast \[))|\s+(via [^[]*$|dev [^[]*$|[A-Za-z][\w. ]*:( |$)|\()"
)


def read(lines: Lines, local_as: int | None) -> Iterator[Entry]:
    for row in _rows(lines):
        if isinstance(row, BadRow):
            yield row
            continue
        number, network, route, path = row
        try:
            if network is None:
                raise InputError("this route has no network above it")
            if route["origin"]:
                yield parse_prefix(network), parse_origin(route["origin"])
            elif route["bgp"] and path is None:
                raise InputError(f"BIRD shows no origin for {network}; use `show route all`")
            else:
                yield route_with_path(number, parse_prefix(network), path or "", local_as)
        except InputError as error:
            yield BadRow(number, str(error))


def _rows(lines: Lines) -> Iterator[tuple[int, str | None, re.Match[str], str | None] | BadRow]:
    """The line number, network, first line and AS path of each route."""
    start, network, route, path = 0, None, None, None
    for number, line in lines:
        following = _ROUTE.match(line)
        if not following and _DETAIL.match(line):
            if shown := _PATH.match(line):
                path = shown[1]
            continue
        if route:
            yield start, network, route, path
        start, route, path = number, following, None
        network = (following["network"] or network) if following else None
        if not following and not _HEADING.match(line):
            yield from stray(number, line, NAME)
    if route:
        yield start, network, route, path
