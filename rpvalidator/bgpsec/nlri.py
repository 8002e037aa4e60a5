"""Prefixes on the wire, and the multiprotocol attributes that carry them (RFC 4760)."""

from collections.abc import Iterable
from ipaddress import ip_address
from typing import NamedTuple

from rpvalidator.bgpsec.messages import MalformedError
from rpvalidator.model.resources import IPV4_WIDTH, IPV6_WIDTH, Prefix, format_address

AFI_OF_WIDTH = {IPV4_WIDTH: 1, IPV6_WIDTH: 2}
UNICAST = 1

_MULTICAST = 2
_BROADCAST = b"\xff" * 4
_WIDTH_OF_FAMILY = {
    bytes([0, afi, safi]): width
    for width, afi in AFI_OF_WIDTH.items()
    for safi in (UNICAST, _MULTICAST)
}
# 32 octets are a global and a link-local address (RFC 2545); IPv4 may have either (RFC 8950).
_NEXT_HOP_LENGTHS = {IPV4_WIDTH: (4, 16, 32), IPV6_WIDTH: (16, 32)}


def decode_prefixes(data: bytes, width: int) -> tuple[Prefix, ...]:
    """Trailing bits mean nothing (RFC 4760 5), and are signed as zero (RFC 8205 4.2)."""
    prefixes, start = [], 0
    while start < len(data):
        length = data[start]
        size = (length + 7) // 8
        end = start + 1 + size
        if length > width:
            raise MalformedError(f"a prefix has {length} bits, and its family only {width}")
        if end > len(data):
            raise MalformedError("a prefix runs past the end of its field")
        significant = int.from_bytes(data[start + 1 : end]) >> 8 * size - length
        prefixes.append(Prefix(width, significant << width - length, length))
        start = end
    return tuple(prefixes)


def encode_prefixes(prefixes: Iterable[Prefix]) -> bytes:
    return b"".join(
        bytes([length]) + address.to_bytes(width // 8)[: (length + 7) // 8]
        for width, address, length in prefixes
    )


class Reach(NamedTuple):
    """MP_REACH_NLRI for IPv4 or IPv6."""

    afi: int
    safi: int
    next_hop: bytes
    prefixes: tuple[Prefix, ...]

    def signed_route(self) -> bytes:
        """The fields that end every sequence to be hashed (RFC 8205 figure 8)."""
        return bytes([0, self.afi, self.safi]) + encode_prefixes(self.prefixes)

    def encode(self) -> bytes:
        head = bytes([0, self.afi, self.safi, len(self.next_hop)])
        return head + self.next_hop + b"\0" + encode_prefixes(self.prefixes)


class Unreach(NamedTuple):
    """MP_UNREACH_NLRI for IPv4 or IPv6."""

    afi: int
    safi: int
    prefixes: tuple[Prefix, ...]

    def encode(self) -> bytes:
        return bytes([0, self.afi, self.safi]) + encode_prefixes(self.prefixes)


def decode_reach(value: bytes) -> Reach | bytes:
    """The attribute of a family other than IPv4 or IPv6 is returned as octets."""
    if len(value) < 5 or len(value) < 5 + value[3]:
        raise MalformedError("the MP_REACH_NLRI ends before its prefixes begin")
    width = _WIDTH_OF_FAMILY.get(value[:3])
    if width is None:
        return value
    if value[3] not in _NEXT_HOP_LENGTHS[width]:  # RFC 7606 7.11
        raise MalformedError(f"a next hop of {value[3]} octets does not suit the address family")
    end = 4 + value[3]
    return Reach(value[1], value[2], value[4:end], decode_prefixes(value[end + 1 :], width))


def decode_unreach(value: bytes) -> Unreach | bytes:
    if len(value) < 3:
        raise MalformedError("the MP_UNREACH_NLRI ends before its prefixes begin")
    width = _WIDTH_OF_FAMILY.get(value[:3])
    if width is None:
        return value
    return Unreach(value[1], value[2], decode_prefixes(value[3:], width))


def is_next_hop(packed: bytes) -> bool:
    """A host's address (RFC 4271 6.3). In IPv6 a link-local one is not enough (RFC 2545 3)."""
    address = ip_address(packed)
    if address.is_unspecified or address.is_multicast:
        return False
    return not address.is_link_local if address.version == 6 else packed != _BROADCAST


def format_next_hop(next_hop: bytes) -> str:
    addresses = (next_hop[start : start + 16] for start in range(0, len(next_hop), 16))
    return " ".join(format_address(8 * len(each), int.from_bytes(each)) for each in addresses)
