"""What the readers of routes yield, and fast parsers for a prefix, an origin and a path."""

import lzma
import re
import zlib
from collections.abc import Callable
from functools import lru_cache
from socket import AF_INET, AF_INET6, inet_pton
from typing import Any, NamedTuple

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


class Peer(NamedTuple):
    asn: int
    address: str
    is_external: bool  # whether the route was received from another AS


class Announcement(NamedTuple):
    line: int  # a dump has no lines, so its routes are numbered instead
    prefix: Prefix
    origin: int | None  # None if the path ends in an AS_SET, or the route `lacks_local_as`
    path: str | None = None  # as routers print it, if the form shows it
    peer: Peer | None = None  # only an MRT dump names it

    @property
    def lacks_local_as(self) -> bool:
        """Whether this is the router's own route, and the router's AS is not known."""
        return self.origin is None and self.path is not None and not self.path.endswith("}")


Entry = Announcement | BadRow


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


@lru_cache(maxsize=1 << 14)
def origin_of(path: str, local_as: int | None) -> int | None:
    """RFC 6811 2. A path that is empty, or ends within a confederation, is the router's own."""
    if not path or path.endswith((")", "]")):
        return local_as
    return None if path.endswith("}") else parse_asn(path.rsplit(None, 1)[-1])


def route_with_path(line: int, prefix: str, path: str, local_as: int | None) -> Announcement:
    path = path.strip(_PADDING).strip()
    if not _PATH.fullmatch(path):
        raise InputError(f"{trimmed(path)!r} is not an AS path")
    route = Announcement(line, parse_prefix(prefix), origin_of(path, local_as), path)
    if route.lacks_local_as:
        raise InputError(own_route_advice(route.prefix))
    return route


def or_bad_row(read: Callable[..., Announcement], line: int, *arguments: Any) -> Entry:
    try:
        return read(line, *arguments)
    except InputError as error:
        return BadRow(line, str(error))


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
