"""What the readers of routes yield, and fast parsers for a prefix, origin, path and heading."""

import lzma
import re
import zlib
from socket import AF_INET, AF_INET6, inet_pton
from typing import NamedTuple

from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import IPV4_WIDTH, IPV6_WIDTH, MAX_ASN, Prefix, parse_asn

Route = tuple[Prefix, int]

READ_ERRORS = (EOFError, OSError, zlib.error, lzma.LZMAError)

_LENGTHS = {str(length): length for length in range(IPV6_WIDTH + 1)}
_PADDING = " \t\n\"'\xa0\u200b\ufeff"
_LONGEST_QUOTED = 60
# AS numbers, an AS_SET in braces, and a confederation's segments in parentheses or brackets.
_PATH = re.compile(r"(?:(?:AS)?[0-9.\s]++|\{[0-9., ]+\}|\([0-9., {}]+\)|\[[0-9., ]+\])*+")


class BadRow(NamedTuple):
    line: int
    message: str


class AggregateRoute(NamedTuple):
    """A route whose path ends in an AS_SET, and which so has no origin (RFC 6811 2)."""

    line: int
    prefix: Prefix


class RouteWithPath(tuple[Prefix, int]):
    """A `Route` from a form that shows its AS path. Only `what-if` looks at the path."""

    path: str  # as routers print it


def with_path(prefix: Prefix, origin: int, path: str) -> Route:
    route = RouteWithPath((prefix, origin))
    route.path = path
    return route


Announcement = tuple[Prefix, int | None, str | None, int | None]
"""The prefix and origin; then the path and the neighbour, if known and from an external session."""

Entry = Route | AggregateRoute | BadRow


class UnknownFormError(InputError):
    """The file is in no form that we read."""


def parse_prefix(text: str) -> Prefix:
    """As `Prefix.parse`, but a bare address is refused: its length may be in another column."""
    address, _, length_text = text.partition("/")
    family, width = (AF_INET6, IPV6_WIDTH) if ":" in address else (AF_INET, IPV4_WIDTH)
    try:
        number, length = int.from_bytes(inet_pton(family, address)), _LENGTHS[length_text]
        if not number & (1 << width - length) - 1:
            return tuple.__new__(Prefix, (width, number, length))
    except (OSError, KeyError, ValueError):
        pass
    text = trimmed(text)
    prefix = Prefix.parse(re.sub(r"\s*/\s*", "/", text))
    if "/" not in text:
        raise InputError(f"{text!r} has no length; write it like 192.0.2.0/24")
    return prefix


def parse_origin(text: str) -> int:
    """As `parse_asn`, but a spreadsheet's `64496.0` or `64.496` is refused as ambiguous."""
    digits = text.removeprefix("AS")
    if digits.isdecimal() and len(digits) <= 10 and (asn := int(digits)) <= MAX_ASN:
        return asn
    text = trimmed(text)
    if re.fullmatch(r"[0-9]+\.(0+|[0-9]{3})", text):
        raise InputError(
            f"{text!r} may be a formatted number or a dotted AS number; "
            f"write plain digits, or AS{text} for the dotted form"
        )
    return parse_asn(text)


def route_with_path(
    line: int, prefix: Prefix, path: str, local_as: int | None
) -> Route | AggregateRoute:
    """Derives the origin from an AS path as routers print it (RFC 6811 2)."""
    path = path.strip(_PADDING)
    if not _PATH.fullmatch(path):
        raise InputError(f"{trimmed(path)!r} is not an AS path")
    if path.endswith("}"):
        return AggregateRoute(line, prefix)
    if path.strip() and not path.endswith((")", "]")):
        return with_path(prefix, parse_asn(path.rsplit(None, 1)[-1]), path)
    if local_as is None:
        raise InputError(own_route_advice(prefix))
    return prefix, local_as


def own_route_advice(prefix: Prefix) -> str:
    """For `validate`, and also for `sync --watch`, which has no `--local-as`."""
    return (
        f"{prefix} is the router's own route, and the file does not name the router's AS; "
        "`rpvalidator validate --input FILE --local-as N --format csv` lists the routes with it"
    )


def is_asn(text: str) -> bool:
    try:
        parse_asn(trimmed(text))
    except InputError:
        return False
    return True


def trimmed(text: str) -> str:
    """Without the padding and quotes that copying leaves, and short enough for a message."""
    text = text.strip(_PADDING).strip()
    return text if len(text) <= _LONGEST_QUOTED else text[:_LONGEST_QUOTED] + "..."


def normalized(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


# The headings of the two columns, normalized. If a list has several, the earliest here wins.
PREFIX_NAMES = (
    *("prefix", "ipprefix", "routeprefix", "announcedprefix", "route", "route6", "network"),
    *("cidr", "nlri", "subnet", "net", "pfx"),
)
ORIGIN_NAMES = (
    *("originasn", "originas", "originatingas", "sourceas", "asn", "as", "asnumber", "asnum"),
    *("asid", "autnum", "autonomoussystem", "origin"),
)
PATH_NAMES = ("aspath", "path")
