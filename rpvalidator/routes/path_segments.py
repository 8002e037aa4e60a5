"""The segments of an AS_PATH attribute (RFC 4271 4.3), for MRT dumps and BGPsec messages."""

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple


class SegmentType(IntEnum):
    AS_SET = 1
    AS_SEQUENCE = 2
    AS_CONFED_SEQUENCE = 3  # RFC 5065 3
    AS_CONFED_SET = 4


_TYPES = {each.value: each for each in SegmentType}  # quicker than calling the class
_NOTATION = {
    SegmentType.AS_SET: ("{", ",", "}"),
    SegmentType.AS_SEQUENCE: ("", " ", ""),
    SegmentType.AS_CONFED_SEQUENCE: ("(", " ", ")"),
    SegmentType.AS_CONFED_SET: ("[", ",", "]"),
}


class AsPathSegment(NamedTuple):
    type: SegmentType
    asns: tuple[int, ...]

    @property
    def within_confederation(self) -> bool:
        return self.type >= SegmentType.AS_CONFED_SEQUENCE

    def __str__(self) -> str:
        opening, separator, closing = _NOTATION[self.type]
        return opening + separator.join(map(str, self.asns)) + closing


def decode_segments(value: bytes, asn_size: int) -> Iterator[AsPathSegment]:
    """A malformed segment (RFC 7606 7.2) raises `ValueError`."""
    start, code = 0, "I" if asn_size == 4 else "H"
    while start < len(value):
        kind, count = _TYPES.get(value[start]), int.from_bytes(value[start + 1 : start + 2])
        end = start + 2 + count * asn_size
        if not kind or not count or end > len(value):
            raise ValueError("a path segment is malformed")
        yield AsPathSegment(kind, struct.unpack_from(f"!{count}{code}", value, start + 2))
        start = end
