"""Internet number resources: prefixes, AS numbers, and sets of both (RFC 3779)."""

import ipaddress
import re
from bisect import bisect_right
from collections.abc import Callable, Iterable
from socket import AF_INET, AF_INET6, inet_ntop
from typing import NamedTuple, Self

from rpvalidator.model.errors import InputError

MAX_ASN = 2**32 - 1
AS_TRANS = 23456  # RFC 6793 9
IPV4_WIDTH = 32
IPV6_WIDTH = 128

Range = tuple[int, int]
"""First and last member."""

Ranges = tuple[Range, ...]
"""In canonical form: ascending, neither overlapping nor adjacent."""

_ABOVE_ALL = 1 << IPV6_WIDTH


def parse_asn(text: str) -> int:
    """Read `64496`, `AS64496` or the dotted form `1.10` (RFC 5396)."""
    match = re.fullmatch(r"(?:as ?)?([0-9]{1,10})(?:\.([0-9]{1,5}))?", text.strip().lower())
    if match:
        high, low = (int(match[1]), int(match[2])) if match[2] else divmod(int(match[1]), 65536)
        if high < 65536 and low < 65536:
            return high << 16 | low
    raise InputError(f"{text!r} is not an AS number; write it like 64496, AS64496 or 1.10")


def format_address(width: int, address: int) -> str:
    return inet_ntop(AF_INET if width == IPV4_WIDTH else AF_INET6, address.to_bytes(width // 8))


class Prefix(NamedTuple):
    """An IP prefix. The natural order is IPv4 first, then by address, then by length."""

    width: int
    address: int
    length: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read a prefix, or a bare address as the prefix that holds only it."""
        try:
            interface = ipaddress.ip_interface(text.strip())
        except ValueError:
            raise InputError(
                f"{text!r} is not an IP prefix; write it like 192.0.2.0/24 or 2001:db8::/32"
            ) from None
        network = interface.network
        if int(interface) != int(network.network_address):
            raise InputError(f"{text!r} has bits set beyond its length; did you mean {network}?")
        return cls(network.max_prefixlen, int(interface), network.prefixlen)

    @classmethod
    def unpack(cls, packed: bytes) -> Self:
        return cls(packed[0], int.from_bytes(packed[1:-1]), packed[-1])

    def pack(self) -> bytes:
        """Bytes that sort as prefixes do, for use as an index key."""
        width, address, length = self
        return ((width << width | address) << 8 | length).to_bytes(width // 8 + 2)

    def packed_ancestry(self) -> list[bytes]:
        """The keys of every prefix that covers this one, itself last."""
        return [self.shortened(length).pack() for length in range(self.length + 1)]

    def packed_span(self) -> tuple[bytes, bytes]:
        """The lowest and highest key of the prefixes that this one covers."""
        return self.pack(), Prefix(self.width, self.last, self.width).pack()

    @property
    def last(self) -> int:
        return self.address | (1 << self.width - self.length) - 1

    def shortened(self, length: int) -> "Prefix":
        spare = self.width - length
        return Prefix(self.width, self.address >> spare << spare, length)

    def covers(self, other: "Prefix") -> bool:
        return (
            self.width == other.width
            and self.length <= other.length
            and self.address <= other.address <= self.last
        )

    def overlaps(self, other: "Prefix") -> bool:
        return self.covers(other) or other.covers(self)

    def __hash__(self) -> int:
        """A holder could choose IPv6 addresses whose hashes as integers collide. Python salts the
        hash of bytes, so the packed form is safe."""
        return hash(self.pack())

    def __str__(self) -> str:
        return f"{format_address(self.width, self.address)}/{self.length}"


def as_prefix(width: int, first: int, last: int) -> Prefix | None:
    """The prefix that is exactly this range, if there is one (RFC 3779 2.2.3.7)."""
    size = last - first + 1
    if size & (size - 1) or first & (size - 1):
        return None
    return Prefix(width, first, width - size.bit_length() + 1)


def contains(ranges: Ranges, first: int, last: int) -> bool:
    index = bisect_right(ranges, (first, _ABOVE_ALL))
    return index > 0 and last <= ranges[index - 1][1]


def _overlaps(ranges: Ranges, first: int, last: int) -> bool:
    index = bisect_right(ranges, (last, _ABOVE_ALL))
    return index > 0 and first <= ranges[index - 1][1]


def canonical(ranges: Iterable[Range]) -> Ranges:
    merged: list[Range] = []
    for first, last in sorted(ranges):
        if merged and first <= merged[-1][1] + 1:
            merged[-1] = (merged[-1][0], max(last, merged[-1][1]))
        else:
            merged.append((first, last))
    return tuple(merged)


class Resources(NamedTuple):
    """The resources of a certificate. None stands for "inherit"."""

    ipv4: Ranges | None = ()
    ipv6: Ranges | None = ()
    asns: Ranges | None = ()

    @classmethod
    def parse(cls, *items: str) -> Self:
        """Read prefixes, AS numbers, and ranges `a-b` of addresses or AS numbers."""
        families: tuple[list[Range], ...] = ([], [], [])
        for item in items:
            start, dash, end = item.partition("-")
            family, first, last = _parse_bounds(start)
            end_family, _, last = _parse_bounds(end) if dash else (family, first, last)
            if end_family != family or last < first:
                raise InputError(f"{item!r} is not a range from low to high within one family")
            families[family].append((first, last))
        return cls(*map(canonical, families))

    @property
    def inherits(self) -> bool:
        return None in self

    def first(self, count: int) -> "Resources":
        """Only the first ranges of each family."""
        return Resources(*(ranges and ranges[:count] for ranges in self))

    def under(self, issuer: "Resources") -> "Resources":
        """These resources with each "inherit" replaced by what the issuer has."""
        pairs = zip(self, issuer, strict=True)
        return Resources(*(theirs if ours is None else ours for ours, theirs in pairs))

    def encompasses(self, other: "Resources") -> bool:
        """RFC 6487 7.1. What `other` inherits is encompassed by definition."""
        for held, claimed in zip(self, other, strict=True):
            for first, last in claimed or ():
                if not held or not contains(held, first, last):
                    return False
        return True

    def beyond(self, holder: "Resources") -> "Resources":
        """The ranges of this set that `holder` does not encompass."""
        return self._ranges_where(lambda held, *each: not contains(held, *each), holder)

    def touching(self, other: "Resources") -> "Resources":
        """The ranges of this set that have any member in `other`."""
        return self._ranges_where(_overlaps, other)

    def _ranges_where(self, test: Callable[..., bool], other: "Resources") -> "Resources":
        pairs = ((ours or (), theirs or ()) for ours, theirs in zip(self, other, strict=True))
        return Resources(*(tuple(r for r in ours if test(theirs, *r)) for ours, theirs in pairs))

    def holds(self, prefix: Prefix) -> bool:
        ranges = self.ipv4 if prefix.width == IPV4_WIDTH else self.ipv6
        return contains(ranges or (), prefix.address, prefix.last)

    def items(self) -> list[str]:
        """Each range as people write it."""
        words: list[str] = []
        families = (("IPv4", IPV4_WIDTH), ("IPv6", IPV6_WIDTH), ("AS", 0))
        for (name, width), ranges in zip(families, self, strict=True):
            if ranges is None:
                words.append(f"inherit {name}")
            else:
                words.extend(_format_range(width, first, last) for first, last in ranges)
        return words

    def __str__(self) -> str:
        return ", ".join(self.items()) or "nothing"


INHERIT = Resources(None, None, None)


def _parse_bounds(text: str) -> tuple[int, int, int]:
    """The position of the family in `Resources`, and the first and last member."""
    if ":" not in text and text.count(".") < 2:
        asn = parse_asn(text)
        return 2, asn, asn
    prefix = Prefix.parse(text)
    return int(prefix.width == IPV6_WIDTH), prefix.address, prefix.last


def _format_range(width: int, first: int, last: int) -> str:
    if not width:
        return f"AS{first}" if first == last else f"AS{first}-AS{last}"
    prefix = as_prefix(width, first, last)
    return str(prefix or f"{format_address(width, first)}-{format_address(width, last)}")
