"""Path attributes, and the errors in them that withdraw a route (RFC 4271 6.3, RFC 7606)."""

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
MP_REACH_NLRI = 14
MP_UNREACH_NLRI = 15
BGPSEC_PATH = 33
EARLY_BGPSEC_PATH = 30  # in use before 33 was assigned, and so in RFC 8608 appendix A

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

    def encode(self) -> bytes:
        value = self.value if isinstance(self.value, bytes) else self.value.encode()
        if self.flags & EXTENDED_LENGTH or len(value) > 255:
            return bytes([self.flags | EXTENDED_LENGTH, self.type]) + with_length(value)
        return bytes([self.flags, self.type, len(value)]) + value


def _decode_origin(value: bytes) -> bytes:
    if value[0] > 2:
        raise MalformedError(f"the ORIGIN has the undefined value {value[0]}")
    return value


def _multiples_of(size: int) -> range:
    return range(size, 65536, size)


class _Definition(NamedTuple):
    name: str
    flags: int | None  # None if an error in this attribute does not withdraw the route
    lengths: Container[int] = range(65536)
    decode: Callable[[bytes], Value] = bytes


_BGPSEC_PATH = _Definition("BGPsec_PATH", OPTIONAL, decode=decode_bgpsec_path)

# RFC 7606 7. No flags are checked where the RFC only discards an external peer's attribute.
_DEFINITIONS = {
    ORIGIN: _Definition("ORIGIN", TRANSITIVE, (1,), _decode_origin),
    AS_PATH: _Definition("AS_PATH", TRANSITIVE, decode=AsPath.decode),
    NEXT_HOP: _Definition("NEXT_HOP", TRANSITIVE, (4,)),
    MULTI_EXIT_DISC: _Definition("MULTI_EXIT_DISC", OPTIONAL, (4,)),
    LOCAL_PREF: _Definition("LOCAL_PREF", None),
    6: _Definition("ATOMIC_AGGREGATE", None),
    7: _Definition("AGGREGATOR", None),
    8: _Definition("COMMUNITIES", OPTIONAL | TRANSITIVE, _multiples_of(4)),
    9: _Definition("ORIGINATOR_ID", None),
    10: _Definition("CLUSTER_LIST", None),
    MP_REACH_NLRI: _Definition("MP_REACH_NLRI", OPTIONAL, decode=decode_reach),
    MP_UNREACH_NLRI: _Definition("MP_UNREACH_NLRI", OPTIONAL, decode=decode_unreach),
    16: _Definition("EXTENDED_COMMUNITIES", OPTIONAL | TRANSITIVE, _multiples_of(8)),
    25: _Definition("IPV6_EXTENDED_COMMUNITIES", OPTIONAL | TRANSITIVE, _multiples_of(20)),
    32: _Definition("LARGE_COMMUNITY", OPTIONAL | TRANSITIVE, _multiples_of(12)),  # RFC 8092
}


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
    name, expected, lengths, decode = definition
    if expected is not None and flags & (OPTIONAL | TRANSITIVE) != expected:  # RFC 7606 3 c
        raise MalformedError(f"the {name} has the flags {flags:#04x}, not {expected:#04x}")
    if len(value) not in lengths:
        raise MalformedError(f"the {name} cannot have a length of {len(value)}")
    return Attribute(flags, code, decode(value))
