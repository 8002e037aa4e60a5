"""Fast parsers for the prefix, the origin and the column headings in a list of routes."""

import re
from socket import AF_INET, AF_INET6, inet_pton
from typing import NamedTuple

from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import IPV4_WIDTH, IPV6_WIDTH, MAX_ASN, Prefix, parse_asn

Route = tuple[Prefix, int]

_LENGTHS = {str(length): length for length in range(IPV6_WIDTH + 1)}
_PADDING = " \t\n\"'\xa0\u200b\ufeff"
_LONGEST_QUOTED = 60


class BadRow(NamedTuple):
    line: int
    message: str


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
