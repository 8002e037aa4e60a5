"""`birdc show route`, with or without `all`.

    10.1.0.0/16          unicast [upstream 05:31:36.001] * (100) [AS64512i]
                         unicast [backup 05:31:36.001] (100) [i]

The last bracket has the origin. It has no AS if the path is empty, and also if the path ends in an
AS_SET, so only the path that `all` shows can tell those apart. Other protocols' routes have no
such bracket. They would be announced with an empty path.

Tables of anything but IPv4 and IPv6 routes, such as ROAs, are passed over.
"""

import re
from collections.abc import Iterator

from rpvalidator.model.errors import InputError
from rpvalidator.routes.readers.columns import (
    BadRow,
    Entry,
    UnknownFormError,
    parse_origin,
    parse_prefix,
    route_with_path,
    with_path,
)
from rpvalidator.routes.readers.lines import PREFIX, Lines, is_comment_or_prompt, stray

NAME = "`birdc show route`"

_ROUTE = re.compile(
    rf"\s*+(?:(?P<network>{PREFIX})\s+|(?<=\s))"
    r"(?:unicast|blackhole|unreachable|prohibit(?:ed)?|multipath|(?:via|dev) [^[]*?)"
    r"\s+\[\S+ [^]]*\][ *!\w]*\([0-9][^)]*\)"
    r"(?: \[(?:AS(?P<origin>[0-9]+))?(?P<bgp>[ie?])\]|(?: \[[0-9a-f.:]+\])*)$"
)
_BANNER = r"BIRD \S+ ready\.$"
SIGNATURE = re.compile(f"{_BANNER}|{_ROUTE.pattern}")

_TABLE = re.compile(r"Table \S+:$")
# How an entry begins in a table of ROAs, ASPAs or labels, flows, VPN routes or source routes.
_OTHER_ENTRY = re.compile(
    rf"({PREFIX}-[0-9]+ AS|(AS)?[0-9]+ +[\w ]*\[|flow[46] |\S+:[0-9]+ {PREFIX}|{PREFIX} from )"
)
_FURTHER_PATH = re.compile(r"\s+(unicast|blackhole|unreachable|prohibit|multipath|via |dev )")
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
                yield with_path(parse_prefix(network), parse_origin(route["origin"]), path or "")
            elif route["bgp"] and path is None:
                raise InputError(f"BIRD shows no origin for {network}; use `show route all`")
            else:
                yield route_with_path(number, parse_prefix(network), path or "", local_as)
        except InputError as error:
            yield BadRow(number, str(error))


def _rows(lines: Lines) -> Iterator[tuple[int, str | None, re.Match[str], str | None] | BadRow]:
    """The line number, network, first line and AS path of each route."""
    start, network, route, path = 0, None, None, None
    for number, line in _of_route_tables(lines):
        following = _ROUTE.match(line)
        if not following and _DETAIL.match(line):
            if shown := _PATH.match(line):
                path = shown[1]
            continue
        if route:
            yield start, network, route, path
        start, route, path = number, following, None
        network = (following["network"] or network) if following else None
        if not following:
            yield from stray(number, line, NAME, begins_route=bool(_FURTHER_PATH.match(line)))
    if route:
        yield start, network, route, path


def _of_route_tables(lines: Lines) -> Lines:
    """Without the entries of other tables, and the indented lines that belong to those."""
    is_other = has_table = has_text = False
    for number, line in lines:
        if not line[0].isspace():
            is_other = _OTHER_ENTRY.match(line) is not None
        if not has_table:
            has_table = bool(is_other or _TABLE.match(line) or _ROUTE.match(line))
            has_text |= not (SIGNATURE.match(line) or is_comment_or_prompt(line))
        if not is_other:
            yield number, line
    if has_text and not has_table:
        raise UnknownFormError(f"this is BIRD's output, but not that of {NAME}")
