"""The UPDATE message (RFC 4271 4.3) and what makes it malformed (RFC 4271 6.3, RFC 7606).

Decoding raises for the errors that withdraw a route whoever sent it. `reception` has the others.
"""

from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from ipaddress import ip_address
from typing import Any, NamedTuple, Self, TypeVar

from rpvalidator.bgpsec.messages import MalformedError, frame_update, message_body, with_length
from rpvalidator.bgpsec.path import AsPath, BgpsecPath, decode_bgpsec_path
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import IPV4_WIDTH, IPV6_WIDTH, Prefix

T = TypeVar("T")

OPTIONAL = 0x80
TRANSITIVE = 0x40
PARTIAL = 0x20
EXTENDED_LENGTH = 0x10
OPTIONAL_TRANSITIVE = OPTIONAL | TRANSITIVE

BGPSEC_PATH = 33
_EARLY_BGPSEC_PATH = 30  # in use before 33 was assigned, and so in RFC 8608 appendix A
LARGE_COMMUNITY_LENGTH = 12

AFI_OF_WIDTH = {IPV4_WIDTH: 1, IPV6_WIDTH: 2}
UNICAST = 1

_ANY_LENGTH = range(65536)
_MULTICAST = 2
_BROADCAST = b"\xff" * 4
_WIDTH_OF_FAMILY = {
    bytes([0, afi, safi]): width
    for width, afi in AFI_OF_WIDTH.items()
    for safi in (UNICAST, _MULTICAST)
}
# 32 octets are a global and a link-local address (RFC 2545); IPv4 may have either (RFC 8950).
_NEXT_HOP_LENGTHS = {IPV4_WIDTH: (4, 16, 32), IPV6_WIDTH: (16, 32)}


def _decode_prefixes(data: bytes, width: int) -> tuple[Prefix, ...]:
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


def _encode_prefixes(prefixes: Iterable[Prefix]) -> bytes:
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
        return bytes([0, self.afi, self.safi]) + _encode_prefixes(self.prefixes)

    def encode(self) -> bytes:
        head = bytes([0, self.afi, self.safi, len(self.next_hop)])
        return head + self.next_hop + b"\0" + _encode_prefixes(self.prefixes)


class Unreach(NamedTuple):
    """MP_UNREACH_NLRI for IPv4 or IPv6."""

    afi: int
    safi: int
    prefixes: tuple[Prefix, ...]

    def encode(self) -> bytes:
        return bytes([0, self.afi, self.safi]) + _encode_prefixes(self.prefixes)


def _decode_reach(value: bytes) -> Reach | bytes:
    """The attribute of a family other than IPv4 or IPv6 is returned as octets."""
    if len(value) < 5 or len(value) < 5 + value[3]:
        raise MalformedError("the MP_REACH_NLRI ends before its prefixes begin")
    width = _WIDTH_OF_FAMILY.get(value[:3])
    if width is None:
        return value
    if value[3] not in _NEXT_HOP_LENGTHS[width]:  # RFC 7606 7.11
        raise MalformedError(f"a next hop of {value[3]} octets does not suit the address family")
    end = 4 + value[3]
    return Reach(value[1], value[2], value[4:end], _decode_prefixes(value[end + 1 :], width))


def _decode_unreach(value: bytes) -> Unreach | bytes:
    if len(value) < 3:
        raise MalformedError("the MP_UNREACH_NLRI ends before its prefixes begin")
    width = _WIDTH_OF_FAMILY.get(value[:3])
    if width is None:
        return value
    return Unreach(value[1], value[2], _decode_prefixes(value[3:], width))


def is_next_hop(packed: bytes) -> bool:
    """A host's address (RFC 4271 6.3). In IPv6 a link-local one is not enough (RFC 2545 3)."""
    address = ip_address(packed)
    if address.is_unspecified or address.is_multicast:
        return False
    return not address.is_link_local if address.version == 6 else packed != _BROADCAST


Value = bytes | AsPath | BgpsecPath | Reach | Unreach


class Attribute(NamedTuple):
    """`value` is decoded if BGPsec uses the attribute. Otherwise `value` is the octets."""

    flags: int
    type: int
    value: Value

    @property
    def name(self) -> str | None:
        if isinstance(self.value, BgpsecPath):
            return Code.BGPsec_PATH.name
        return _KNOWN[self.type].name if self.type in _KNOWN else None

    @property
    def octets(self) -> bytes:
        return self.value if isinstance(self.value, bytes) else self.value.encode()

    @property
    def error(self) -> str | None:
        """Why it is malformed, for an attribute that decoding lets through as it is."""
        if isinstance(self.value, bytes) and (definition := _KNOWN.get(self.type)):
            try:
                definition.read(self.flags, self.value)
            except MalformedError as error:
                return str(error)
        return None

    def encode(self) -> bytes:
        value = self.octets
        if self.flags & EXTENDED_LENGTH or len(value) > 255:
            return bytes([self.flags | EXTENDED_LENGTH, self.type]) + with_length(value)
        return bytes([self.flags, self.type, len(value)]) + value


def _decode_origin(value: bytes) -> bytes:
    if value[0] > 2:
        raise MalformedError(f"the ORIGIN has the undefined value {value[0]}")
    return value


def _decode_aggregator(value: bytes) -> bytes:
    if not any(value[:4]):
        raise MalformedError("the aggregator is in AS0 (RFC 7607 2)")
    return value


def _decode_attr_set(value: bytes) -> bytes:
    """An origin AS, and then the attributes of a VPN customer's route (RFC 6368 5)."""
    try:
        for flags, code, inner in _split_attributes(value[4:]):
            if code in (Code.MP_REACH_NLRI, Code.MP_UNREACH_NLRI):
                raise MalformedError(f"an {_KNOWN[code].name} is not allowed")
            # A set within a set stays unread, so that no message can exhaust the stack.
            if code in _KNOWN and code != Code.ATTR_SET:
                _KNOWN[code].read(flags, inner)
    except MalformedError as error:
        raise MalformedError(f"in the ATTR_SET, {error}") from None
    return value


def _multiples_of(size: int) -> range:
    return range(size, 65536, size)


class Code(IntEnum):
    """Each known attribute's type, flags, lengths and decoder (RFC 7606 7, 6793 6 and 8092 6)."""

    ORIGIN = 1, TRANSITIVE, (1,), _decode_origin
    AS_PATH = 2, TRANSITIVE, _ANY_LENGTH, AsPath.decode
    NEXT_HOP = 3, TRANSITIVE, (4,)
    MULTI_EXIT_DISC = 4, OPTIONAL, (4,)
    LOCAL_PREF = 5, TRANSITIVE, (4,)
    ATOMIC_AGGREGATE = 6, TRANSITIVE, (0,)
    AGGREGATOR = 7, OPTIONAL_TRANSITIVE, (8,), _decode_aggregator
    COMMUNITIES = 8, OPTIONAL_TRANSITIVE, _multiples_of(4)
    ORIGINATOR_ID = 9, OPTIONAL, (4,)
    CLUSTER_LIST = 10, OPTIONAL, _multiples_of(4)
    MP_REACH_NLRI = 14, OPTIONAL, _ANY_LENGTH, _decode_reach
    MP_UNREACH_NLRI = 15, OPTIONAL, _ANY_LENGTH, _decode_unreach
    EXTENDED_COMMUNITIES = 16, OPTIONAL_TRANSITIVE, _multiples_of(8)
    AS4_PATH = 17, OPTIONAL_TRANSITIVE, range(6, 65536, 2), AsPath.decode
    AS4_AGGREGATOR = 18, OPTIONAL_TRANSITIVE, (8,), _decode_aggregator
    TRAFFIC_ENGINEERING = 24, OPTIONAL, range(1, 65536)
    IPV6_EXTENDED_COMMUNITIES = 25, OPTIONAL_TRANSITIVE, _multiples_of(20)
    LARGE_COMMUNITY = 32, OPTIONAL_TRANSITIVE, _multiples_of(LARGE_COMMUNITY_LENGTH)
    BGPsec_PATH = BGPSEC_PATH, OPTIONAL, _ANY_LENGTH, decode_bgpsec_path
    ATTR_SET = 128, OPTIONAL_TRANSITIVE, range(4, 65536), _decode_attr_set

    flags: int
    lengths: Container[int]
    decode: Callable[[bytes], Value]

    def __new__(cls, code: int, flags: int, lengths: Container[int], decode: Any = bytes) -> Self:
        member = int.__new__(cls, code)
        member._value_, member.flags, member.lengths, member.decode = code, flags, lengths, decode
        return member

    def read(self, flags: int, value: bytes) -> Value:
        if flags & OPTIONAL_TRANSITIVE != self.flags:
            why = f"the {self.name} has the flags {flags:#04x}, not {self.flags:#04x}"
            raise MalformedError(why)
        if len(value) not in self.lengths:
            raise MalformedError(f"the {self.name} cannot have a length of {len(value)}")
        return self.decode(value)


# The type of the BGPsec_PATH is the session's choice.
_KNOWN: dict[int, Code] = {each: each for each in Code if each is not Code.BGPsec_PATH}
# From an external peer these are discarded, whatever is wrong with them.
_JUDGED_ON_RECEPTION = (
    Code.LOCAL_PREF,
    Code.ORIGINATOR_ID,
    Code.CLUSTER_LIST,
    Code.AS4_PATH,
    Code.AS4_AGGREGATOR,
)
# A bad value only loses the attribute, but wrong flags withdraw the route (RFC 7606 3 c).
DISCARDED_IF_MALFORMED = Code.ATOMIC_AGGREGATE, Code.AGGREGATOR


def check_bgpsec_type(attribute_type: int) -> None:
    if not 1 <= attribute_type <= 255 or attribute_type in _KNOWN:
        raise InputError(
            f"attribute type {attribute_type} cannot be the BGPsec_PATH; "
            f"the assigned type is {BGPSEC_PATH}, and RFC 8608's examples use {_EARLY_BGPSEC_PATH}"
        )


def _split_attributes(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    """The flags, type and value of each attribute (RFC 7606 4)."""
    start = 0
    while start < len(data):
        flags = data[start]
        middle = start + (4 if flags & EXTENDED_LENGTH else 3)
        end = middle + int.from_bytes(data[start + 2 : middle])
        if end > len(data):
            raise MalformedError("a path attribute runs past the Total Path Attribute Length")
        yield flags, data[start + 1], data[middle:end]
        start = end


def _decode_attribute(flags: int, code: int, value: bytes, bgpsec_type: int) -> Attribute:
    definition = Code.BGPsec_PATH if code == bgpsec_type else _KNOWN.get(code)
    if definition is None:
        if not flags & OPTIONAL:
            raise MalformedError(f"attribute type {code} is marked well-known, and is unknown")
        return Attribute(flags, code, value)
    if code in _JUDGED_ON_RECEPTION or (
        code in DISCARDED_IF_MALFORMED and flags & OPTIONAL_TRANSITIVE == definition.flags
    ):
        return Attribute(flags, code, value)
    return Attribute(flags, code, definition.read(flags, value))


@dataclass(frozen=True, slots=True)
class Update:
    """The three fields of the message. Attributes keep their order."""

    attributes: tuple[Attribute, ...]
    nlri: tuple[Prefix, ...] = ()
    withdrawn_routes: tuple[Prefix, ...] = ()

    def value_of(self, kind: type[T]) -> T | None:
        for attribute in self.attributes:
            if isinstance(attribute.value, kind):
                return attribute.value
        return None

    def has(self, attribute_type: int) -> bool:
        return any(attribute.type == attribute_type for attribute in self.attributes)

    def without(self, *attribute_types: int) -> "Update":
        kept = tuple(each for each in self.attributes if each.type not in attribute_types)
        return replace(self, attributes=kept)

    @property
    def bgpsec_path(self) -> BgpsecPath | None:
        return self.value_of(BgpsecPath)

    @property
    def as_path(self) -> AsPath:
        """As the Secure_Path gives it, or as it was sent. Empty if neither is there."""
        if path := self.bgpsec_path:
            return AsPath.rebuild(path.segments)
        return self.value_of(AsPath) or AsPath()

    @property
    def prefixes(self) -> tuple[Prefix, ...]:
        reach = self.value_of(Reach)
        return self.nlri + (reach.prefixes if reach else ())

    @property
    def withdrawn(self) -> tuple[Prefix, ...]:
        unreach = self.value_of(Unreach)
        return self.withdrawn_routes + (unreach.prefixes if unreach else ())

    @property
    def announces(self) -> bool:
        """Whether there is a route in it, of any address family."""
        return bool(self.nlri) or self.has(Code.MP_REACH_NLRI)


def decode_update(message: bytes, attribute_type: int = BGPSEC_PATH) -> Update:
    """Read one whole message, in which `attribute_type` is the BGPsec_PATH."""
    body = message_body(message, "UPDATE")
    start = 4 + int.from_bytes(body[:2])
    end = start + int.from_bytes(body[start - 2 : start])
    if end > len(body):
        raise MalformedError("the withdrawn routes and path attributes run past the message's end")
    attributes, errors = _decode_attributes(body[start:end], attribute_type)
    update = Update(
        tuple(attributes.values()),
        _decode_prefixes(body[end:], IPV4_WIDTH),
        _decode_prefixes(body[2 : start - 2], IPV4_WIDTH),
    )
    if error := errors[0] if errors else _mandatory_error(update, attributes, attribute_type):
        raise MalformedError(error, update.prefixes)
    return update


def _decode_attributes(data: bytes, bgpsec_type: int) -> tuple[dict[int, Attribute], list[str]]:
    """Reading goes on after an error, to find the prefixes that must be withdrawn."""
    attributes: dict[int, Attribute] = {}
    errors = []
    try:
        for flags, code, value in _split_attributes(data):
            if code not in attributes:
                try:
                    attributes[code] = _decode_attribute(flags, code, value, bgpsec_type)
                except MalformedError as error:
                    errors.append(str(error))
            elif code in (
                Code.MP_REACH_NLRI,
                Code.MP_UNREACH_NLRI,
            ):  # RFC 7606 3 g: others are discarded
                errors.append(f"the {attributes[code].name} appears twice")
    except MalformedError as error:
        errors.append(str(error))
    return attributes, errors


def _mandatory_error(update: Update, found: dict[int, Attribute], bgpsec_type: int) -> str | None:
    """RFC 7606 3 d and e. Whether the path itself may be absent depends on the peer."""
    if not update.announces:
        return None
    if Code.ORIGIN not in found:
        return "the ORIGIN attribute is missing"
    if update.nlri and Code.NEXT_HOP not in found:
        return "the NEXT_HOP attribute is missing"
    if update.nlri and not is_next_hop(found[Code.NEXT_HOP].octets):
        return "the NEXT_HOP is not the address of a host (RFC 4271 6.3)"
    if bgpsec_type not in found and Code.AS_PATH not in found:
        for other in (_EARLY_BGPSEC_PATH, BGPSEC_PATH):
            if other in found:
                return (
                    f"the path is in attribute type {other}, not {bgpsec_type}; "
                    f"read it with --attribute-type {other}"
                )
    return None


def encode_update(update: Update, *, extended_messages: bool = False) -> bytes:
    body = (
        with_length(_encode_prefixes(update.withdrawn_routes))
        + with_length(b"".join(map(Attribute.encode, update.attributes)))
        + _encode_prefixes(update.nlri)
    )
    return frame_update(body, extended=extended_messages)
