"""The AS path in the attributes of a dumped route, from a speaker of any age (RFC 6793)."""

from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from rpvalidator.model.resources import AS_TRANS
from rpvalidator.routes.path_segments import AsPathSegment, SegmentType, decode_segments

AS_PATH = 2

_AGGREGATOR, _AS4_PATH, _AS4_AGGREGATOR = 7, 17, 18
_EXTENDED_LENGTH = 0x10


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
    segments = list(decode_segments(as_path, asn_size))
    if as4_path:
        with suppress(ValueError):  # a malformed one is discarded (6)
            segments = _merged(segments, list(decode_segments(as4_path, 4)))
    text = " ".join(map(str, segments))
    if not segments or segments[-1].within_confederation:
        return DumpedPath(None, True, text)
    kind, asns = segments[-1]
    return DumpedPath(asns[-1] if kind is SegmentType.AS_SEQUENCE else None, False, text)


def _merged(as_path: list[AsPathSegment], as4_path: list[AsPathSegment]) -> list[AsPathSegment]:
    """RFC 6793 4.2.3: AS4_PATH replaces as many AS numbers at the end of AS_PATH as it has."""
    as4_path = [segment for segment in as4_path if not segment.within_confederation]
    wanted = sum(map(_length, as_path)) - sum(map(_length, as4_path))
    if wanted < 0:
        return as_path
    leading = []
    for segment in as_path:
        if _length(segment) > wanted:
            leading += [segment._replace(asns=segment.asns[:wanted])] if wanted else []
            break
        leading.append(segment)
        wanted -= _length(segment)
    return leading + as4_path


def _length(segment: AsPathSegment) -> int:
    """As route selection counts it (RFC 4271 9.1.2.2, RFC 5065 5.3)."""
    kind, asns = segment
    return len(asns) if kind is SegmentType.AS_SEQUENCE else int(kind is SegmentType.AS_SET)
