"""The AS_PATH attribute with four-octet AS numbers, and rebuilding it from a Secure_Path."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Self

from rpvalidator.bgpsec.messages import MalformedError
from rpvalidator.bgpsec.path import Segment
from rpvalidator.routes.path_segments import AsPathSegment, SegmentType, decode_segments

_MOST_IN_A_SEGMENT = 255


@dataclass(frozen=True, slots=True)
class AsPath:
    """The neighbour comes first and the origin last."""

    segments: tuple[AsPathSegment, ...] = ()

    @classmethod
    def rebuild(cls, secure_path: Sequence[Segment]) -> "AsPath":
        """RFC 8205 4.4."""
        path = AsPath()
        visible = [segment for segment in reversed(secure_path) if segment.pcount]
        for confed, run in groupby(visible, lambda segment: segment.confed_segment):
            asns = [segment.asn for segment in run for _ in range(segment.pcount)]
            path = path.prepended(asns[::-1], confed=confed)
        return path

    def prepended(self, asns: Sequence[int], *, confed: bool) -> "AsPath":
        """The leading segment is filled before another is begun (RFC 4271 5.1.2, RFC 5065 4.1)."""
        kind = SegmentType.AS_CONFED_SEQUENCE if confed else SegmentType.AS_SEQUENCE
        run, rest = tuple(asns), self.segments
        if rest and rest[0].type is kind:
            run, rest = run + rest[0].asns, rest[1:]
        filled = [
            AsPathSegment(kind, run[max(0, end - _MOST_IN_A_SEGMENT) : end])
            for end in range(len(run), 0, -_MOST_IN_A_SEGMENT)
        ]
        return AsPath((*reversed(filled), *rest))

    @property
    def begins_in_confederation(self) -> bool:
        return bool(self.segments) and self.segments[0].type is SegmentType.AS_CONFED_SEQUENCE

    def outside_confederation(self) -> "AsPath":
        return AsPath(tuple(each for each in self.segments if not each.within_confederation))

    def origin(self, own_as: int) -> int | None:
        """The Route Origin ASN of RFC 6811 2. None for a path that ends in an AS_SET."""
        if not self.segments or self.segments[-1].within_confederation:
            return own_as
        last = self.segments[-1]
        return last.asns[-1] if last.type is SegmentType.AS_SEQUENCE else None

    @classmethod
    def decode(cls, value: bytes) -> Self:
        """RFC 7606 7.2 and RFC 7607 2."""
        try:
            segments = tuple(decode_segments(value, 4))
        except ValueError:
            why = "the AS_PATH is not whole segments of four-octet AS numbers"
            raise MalformedError(why) from None
        if any(0 in segment.asns for segment in segments):
            raise MalformedError("AS0 is in the AS_PATH (RFC 7607 2)")
        return cls(segments)

    def encode(self) -> bytes:
        return b"".join(
            struct.pack(f"!BB{len(asns)}I", kind, len(asns), *asns) for kind, asns in self.segments
        )

    def __str__(self) -> str:
        return " ".join(map(str, self.segments))
