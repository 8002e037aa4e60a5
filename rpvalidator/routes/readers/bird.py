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
from itertools import chain

from rpvalidator.model.errors import InputError
from rpvalidator.routes.readers import columns
from rpvalidator.routes.readers.columns import Announcement, Entry, UnknownFormError, or_bad_row
from rpvalidator.routes.readers.lines import PREFIX, Form, Lines, is_comment_or_prompt

_ROUTE = re.compile(
    rf"\s*+(?:(?P<network>{PREFIX})\s+|(?<=\s))"
    r"(?:unicast|blackhole|unreachable|prohibit(?:ed)?|multipath|(?:via|dev) [^[]*?)"
    r"\s+\[\S+ [^]]*\][ *!\w]*\([0-9][^)]*\)"
    r"(?: \[(?:AS(?P<origin>[0-9]+))?(?P<bgp>[ie?])\]|(?: \[[0-9a-f.:]+\])*)$"
)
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


def _read(lines: Lines, local_as: int | None) -> Iterator[Entry]:
    start, network, route, path = 0, None, None, None
    for number, line in chain(_of_route_tables(lines), [(0, "")]):  # which ends the last route
        following = _ROUTE.match(line)
        if not following and _DETAIL.match(line):
            if shown := _PATH.match(line):
                path = shown[1].strip()
            continue
        if route:
            yield or_bad_row(_announcement, start, network, route, path, local_as)
        start, route, path = number, following, None
        network = (following["network"] or network) if following else None
        if not following:
            yield from BIRD.stray(number, line, is_route=bool(_FURTHER_PATH.match(line)))


def _announcement(
    line: int, network: str | None, route: re.Match[str], path: str | None, local_as: int | None
) -> Announcement:
    if network is None:
        raise InputError("this route has no network above it")
    if origin := route["origin"]:
        return Announcement(line, columns.parse_prefix(network), columns.parse_origin(origin), path)
    if route["bgp"] and path is None:
        raise InputError(f"BIRD shows no origin for {network}; use `show route all`")
    return columns.route_with_path(line, network, path or "", local_as)


def _of_route_tables(lines: Lines) -> Lines:
    """Without the entries of other tables, and the indented lines that belong to those."""
    is_other = has_table = has_text = False
    for number, line in lines:
        if not line[0].isspace():
            is_other = _OTHER_ENTRY.match(line) is not None
        if not has_table:
            has_table = bool(is_other or _TABLE.match(line) or _ROUTE.match(line))
            has_text |= not (BIRD.signature.match(line) or is_comment_or_prompt(line))
        if not is_other:
            yield number, line
    if has_text and not has_table:
        raise UnknownFormError(f"this is BIRD's output, but not that of {BIRD.name}")


BIRD = Form("`birdc show route`", re.compile(rf"BIRD \S+ ready\.$|{_ROUTE.pattern}"), _read)
