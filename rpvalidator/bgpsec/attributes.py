"""Path attributes, and what makes each malformed (RFC 4271 6.3, RFC 7606).

Decoding raises for the errors that withdraw a route whoever sent it. `reception` has the others.
"""

from collections.abc import Callable, Container, Iterator
from typing import NamedTuple

from rpvalidator.bgpsec.as_path import AsPath
from rpvalidator.bgpsec.messages import MalformedError, with_length
from rpvalidator.bgpsec.nlri import Reach, Unreach, decode_reach, decode_unreach
from rpvalidator.bgpsec.path import BgpsecPath, decode_bgpsec_path
from rpvalidator.model.errors import InputError

OPTIONAL = 0x80
TRANSITIVE = 0x40
PARTIAL = 0x20
EXTENDED_LENGTH = 0x10

ORIGIN = 1
AS_PATH = 2
NEXT_HOP = 3
MULTI_EXIT_DISC = 4
LOCAL_PREF = 5
ATOMIC_AGGREGATE = 6
AGGREGATOR = 7
ORIGINATOR_ID = 9
CLUSTER_LIST = 10
MP_REACH_NLRI = 14
MP_UNREACH_NLRI = 15
AS4_PATH = 17
AS4_AGGREGATOR = 18
LARGE_COMMUNITY = 32
BGPSEC_PATH = 33
EARLY_BGPSEC_PATH = 30  # in use before 33 was assigned, and so in RFC 8608 appendix A
ATTR_SET = 128

LARGE_COMMUNITY_LENGTH = 12

Value = bytes | AsPath | BgpsecPath | Reach | Unreach


class Attribute(NamedTuple):
    """`value` is decoded if BGPsec uses the attribute. Otherwise `value` is the octets."""

    flags: int
    type: int
    value: Value

    @property
    def name(self) -> str | None:
        if isinstance(self.value, BgpsecPath):
            return _BGPSEC_PATH.name
        return _DEFINITIONS[self.type].name if self.type in _DEFINITIONS else None

    @property
    def octets(self) -> bytes:
        return self.value if isinstance(self.value, bytes) else self.value.encode()

    @property
    def error(self) -> str | None:
        """Why it is malformed, for an attribute that decoding lets through as it is."""
        if isinstance(self.value, bytes) and (definition := _DEFINITIONS.get(self.type)):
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
        for flags, code, inner in split_attributes(value[4:]):
            if code in (MP_REACH_NLRI, MP_UNREACH_NLRI):
                raise MalformedError(f"an {_DEFINITIONS[code].name} is not allowed")
            # A set within a set stays unread, so that no message can exhaust the stack.
            if code in _DEFINITIONS and code != ATTR_SET:
                _DEFINITIONS[code].read(flags, inner)
    except MalformedError as error:
        raise MalformedError(f"in the ATTR_SET, {error}") from None
    return value


def _multiples_of(size: int) -> range:
    return range(size, 65536, size)


class _Definition(NamedTuple):
    name: str
    flags: int
    lengths: Container[int] = range(65536)
    decode: Callable[[bytes], Value] = bytes

    def read(self, flags: int, value: bytes) -> Value:
        name, expected, lengths, decode = self
        if flags & _CATEGORY != expected:
            raise MalformedError(f"the {name} has the flags {flags:#04x}, not {expected:#04x}")
        if len(value) not in lengths:
            raise MalformedError(f"the {name} cannot have a length of {len(value)}")
        return decode(value)


_CATEGORY = OPTIONAL | TRANSITIVE
_BGPSEC_PATH = _Definition("BGPsec_PATH", OPTIONAL, decode=decode_bgpsec_path)

# RFC 7606 7, RFC 6793 6 and RFC 8092 6.
_DEFINITIONS = {
    ORIGIN: _Definition("ORIGIN", TRANSITIVE, (1,), _decode_origin),
    AS_PATH: _Definition("AS_PATH", TRANSITIVE, decode=AsPath.decode),
    NEXT_HOP: _Definition("NEXT_HOP", TRANSITIVE, (4,)),
    MULTI_EXIT_DISC: _Definition("MULTI_EXIT_DISC", OPTIONAL, (4,)),
    LOCAL_PREF: _Definition("LOCAL_PREF", TRANSITIVE, (4,)),
    ATOMIC_AGGREGATE: _Definition("ATOMIC_AGGREGATE", TRANSITIVE, (0,)),
    AGGREGATOR: _Definition("AGGREGATOR", OPTIONAL | TRANSITIVE, (8,), _decode_aggregator),
    8: _Definition("COMMUNITIES", OPTIONAL | TRANSITIVE, _multiples_of(4)),
    ORIGINATOR_ID: _Definition("ORIGINATOR_ID", OPTIONAL, (4,)),
    CLUSTER_LIST: _Definition("CLUSTER_LIST", OPTIONAL, _multiples_of(4)),
    MP_REACH_NLRI: _Definition("MP_REACH_NLRI", OPTIONAL, decode=decode_reach),
    MP_UNREACH_NLRI: _Definition("MP_UNREACH_NLRI", OPTIONAL, decode=decode_unreach),
    16: _Definition("EXTENDED_COMMUNITIES", OPTIONAL | TRANSITIVE, _multiples_of(8)),
    AS4_PATH: _Definition("AS4_PATH", OPTIONAL | TRANSITIVE, range(6, 65536, 2), AsPath.decode),
    AS4_AGGREGATOR: _Definition("AS4_AGGREGATOR", OPTIONAL | TRANSITIVE, (8,), _decode_aggregator),
    24: _Definition("TRAFFIC_ENGINEERING", OPTIONAL, range(1, 65536)),
    25: _Definition("IPV6_EXTENDED_COMMUNITIES", OPTIONAL | TRANSITIVE, _multiples_of(20)),
    LARGE_COMMUNITY: _Definition(
        "LARGE_COMMUNITY", OPTIONAL | TRANSITIVE, _multiples_of(LARGE_COMMUNITY_LENGTH)
    ),
    ATTR_SET: _Definition("ATTR_SET", OPTIONAL | TRANSITIVE, range(4, 65536), _decode_attr_set),
}

# From an external peer these are discarded, whatever is wrong with them.
_JUDGED_ON_RECEPTION = frozenset(
    (LOCAL_PREF, ORIGINATOR_ID, CLUSTER_LIST, AS4_PATH, AS4_AGGREGATOR)
)
# A bad value only loses the attribute, but wrong flags withdraw the route (RFC 7606 3 c).
DISCARDED_IF_MALFORMED = frozenset((ATOMIC_AGGREGATE, AGGREGATOR))


def check_bgpsec_type(attribute_type: int) -> None:
    if not 1 <= attribute_type <= 255 or attribute_type in _DEFINITIONS:
        raise InputError(
            f"attribute type {attribute_type} cannot be the BGPsec_PATH; "
            f"the assigned type is {BGPSEC_PATH}, and RFC 8608's examples use {EARLY_BGPSEC_PATH}"
        )


def split_attributes(data: bytes) -> Iterator[tuple[int, int, bytes]]:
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


def decode_attribute(flags: int, code: int, value: bytes, bgpsec_type: int) -> Attribute:
    definition = _BGPSEC_PATH if code == bgpsec_type else _DEFINITIONS.get(code)
    if definition is None:
        if not flags & OPTIONAL:
            raise MalformedError(f"attribute type {code} is marked well-known, and is unknown")
        return Attribute(flags, code, value)
    if code in _JUDGED_ON_RECEPTION or (
        code in DISCARDED_IF_MALFORMED and flags & _CATEGORY == definition.flags
    ):
        return Attribute(flags, code, value)
    return Attribute(flags, code, definition.read(flags, value))
