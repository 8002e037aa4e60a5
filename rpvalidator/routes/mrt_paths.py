"""The AS path in the attributes of a dumped route, from a speaker of any age (RFC 6793)."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from rpvalidator.model.resources import AS_TRANS

AS_PATH = 2

_AGGREGATOR, _AS4_PATH, _AS4_AGGREGATOR = 7, 17, 18
_EXTENDED_LENGTH = 0x10
_SET, _SEQUENCE, _CONFED_SEQUENCE, _CONFED_SET = 1, 2, 3, 4
_BRACKETS = {_SET: "{%s}", _SEQUENCE: "%s", _CONFED_SEQUENCE: "(%s)", _CONFED_SET: "[%s]"}

_Segment = tuple[int, tuple[int, ...]]


class DumpedPath(NamedTuple):
    origin: int | None  # None if the path ends in an AS_SET, or the route is local
    local: bool  # its origin is the dumping speaker's own AS (RFC 6811 2)
    text: str


def attributes_by_type(data: bytes) -> dict[int, bytes]:
    """Of a repeated attribute, the first counts (RFC 7606 3)."""
    values: dict[int, bytes] = {}
    end, size = 0, len(data)
    while end < size:
        code = data[end + 1]
        if data[end] & _EXTENDED_LENGTH:
            start, length = end + 4, data[end + 2] << 8 | data[end + 3]
        else:
            start, length = end + 3, data[end + 2]
        end = start + length
        if code not in values:
            values[code] = data[start:end]
    if end > size:
        raise ValueError("an attribute is cut off")
    return values


def path_of(attributes: dict[int, bytes], asn_size: int) -> DumpedPath:
    """Between speakers of four-octet AS numbers, AS4_PATH is discarded (RFC 6793 4.1)."""
    as_path = attributes.get(AS_PATH, b"")
    if asn_size == 4 or _aggregated_by_old_speaker(attributes):
        return _decoded(as_path, asn_size, b"")
    return _decoded(as_path, asn_size, attributes.get(_AS4_PATH, b""))


def _aggregated_by_old_speaker(attributes: dict[int, bytes]) -> bool:
    """Then AS4_PATH is out of date (RFC 6793 4.2.3)."""
    aggregator, new = attributes.get(_AGGREGATOR, b""), attributes.get(_AS4_AGGREGATOR, b"")
    return (len(aggregator), len(new)) == (6, 8) and int.from_bytes(aggregator[:2]) != AS_TRANS


@lru_cache(maxsize=1 << 14)
def _decoded(as_path: bytes, asn_size: int, as4_path: bytes) -> DumpedPath:
    segments = list(_segments(as_path, asn_size))
    if as4_path:
        with suppress(ValueError, IndexError, struct.error):  # a malformed one is discarded (6)
            segments = _merged(segments, list(_segments(as4_path, 4)))
    text = " ".join(
        [
            _BRACKETS[kind] % ("," if kind in (_SET, _CONFED_SET) else " ").join(map(str, asns))
            for kind, asns in segments
        ]
    )
    kind, asns = segments[-1] if segments else (_CONFED_SEQUENCE, ())
    return DumpedPath(asns[-1] if kind == _SEQUENCE else None, kind not in (_SET, _SEQUENCE), text)


def _segments(value: bytes, asn_size: int) -> Iterator[_Segment]:
    start = 0
    while start < len(value):
        kind, count = value[start], value[start + 1]
        if kind not in _BRACKETS or not count:  # RFC 7606 7.2
            raise ValueError("a path segment is malformed")
        yield kind, struct.unpack_from(f"!{count}{'I' if asn_size == 4 else 'H'}", value, start + 2)
        start += 2 + count * asn_size


def _merged(as_path: list[_Segment], as4_path: list[_Segment]) -> list[_Segment]:
    """RFC 6793 4.2.3: AS4_PATH replaces as many AS numbers at the end of AS_PATH as it has."""
    as4_path = [segment for segment in as4_path if segment[0] in (_SET, _SEQUENCE)]
    wanted = sum(map(_length, as_path)) - sum(map(_length, as4_path))
    if wanted < 0:
        return as_path
    leading = []
    for kind, asns in as_path:
        length = _length((kind, asns))
        if length > wanted:
            leading += [(kind, asns[:wanted])] if wanted else []
            break
        leading.append((kind, asns))
        wanted -= length
    return leading + as4_path


def _length(segment: _Segment) -> int:
    """As route selection counts it (RFC 4271 9.1.2.2, RFC 5065 5.3)."""
    kind, asns = segment
    return len(asns) if kind == _SEQUENCE else int(kind == _SET)
