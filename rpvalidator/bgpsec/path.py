"""A route's path: the BGPsec_PATH (RFC 8205 3) with the octets that it signs, or the AS_PATH."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple, Self

from rpvalidator.bgpsec.messages import MalformedError, with_length
from rpvalidator.routes.path_segments import AsPathSegment, SegmentType, decode_segments

CONFED_SEGMENT = 0x80
SKI_LENGTH = 20
ECDSA_P256 = 1

_SEGMENT = struct.Struct("!BBI")
_MOST_IN_A_SEGMENT = 255


def algorithm_class(algorithm: int) -> str:
    """RFC 8608 2.1."""
    if algorithm == ECDSA_P256:
        return "supported"
    if algorithm in (0x00, 0xFF):
        return "reserved"
    if algorithm < 0xF7:
        return "unassigned"
    return "experimentation" if algorithm <= 0xFA else "documentation"


class Segment(NamedTuple):
    """A Secure_Path Segment. All eight `flags` are kept, since all are signed."""

    pcount: int
    flags: int
    asn: int

    @property
    def confed_segment(self) -> bool:
        return bool(self.flags & CONFED_SEGMENT)

    def encode(self) -> bytes:
        return _SEGMENT.pack(*self)


class Signature(NamedTuple):
    """A Signature Segment."""

    ski: bytes
    value: bytes

    def encode(self) -> bytes:
        return self.ski + len(self.value).to_bytes(2) + self.value


class SignatureBlock(NamedTuple):
    algorithm: int
    signatures: tuple[Signature, ...]

    def encode(self) -> bytes:
        signatures = b"".join(map(Signature.encode, self.signatures))
        return with_length(bytes([self.algorithm]) + signatures, inclusive=True)


class BgpsecPath(NamedTuple):
    """Segments and signatures are in the order of the wire: newest first, the origin's last."""

    segments: tuple[Segment, ...]
    blocks: tuple[SignatureBlock, ...]

    @property
    def signatures(self) -> tuple[Signature, ...]:
        """Those of the only defined algorithm suite. Two blocks never share a suite."""
        return dict(self.blocks).get(ECDSA_P256, ())

    def encode(self) -> bytes:
        secure_path = with_length(b"".join(map(Segment.encode, self.segments)), inclusive=True)
        return secure_path + b"".join(map(SignatureBlock.encode, self.blocks))


def decode_bgpsec_path(value: bytes) -> BgpsecPath:
    start = int.from_bytes(value[:2])
    if start > len(value):
        raise MalformedError("the Secure_Path runs past the end of the BGPsec_PATH")
    if start < 2 + _SEGMENT.size or (start - 2) % _SEGMENT.size:
        raise MalformedError(f"a Secure_Path of {start} octets is not one or more whole segments")
    segments = tuple(map(Segment._make, _SEGMENT.iter_unpack(value[2:start])))
    blocks = []
    while start < len(value):
        end = start + int.from_bytes(value[start : start + 2])
        if not start + 3 <= end <= len(value):
            raise MalformedError("the length of a Signature_Block does not fit the BGPsec_PATH")
        blocks.append(SignatureBlock(value[start + 2], _decode_signatures(value, start + 3, end)))
        start = end
    if not 1 <= len(blocks) <= 2:
        raise MalformedError(f"there are {len(blocks)} Signature_Blocks, not one or two")
    return BgpsecPath(segments, tuple(blocks))


def _decode_signatures(value: bytes, start: int, block_end: int) -> tuple[Signature, ...]:
    signatures = []
    while start < block_end:
        middle = start + SKI_LENGTH + 2
        end = middle + int.from_bytes(value[middle - 2 : middle])
        if end > block_end:
            raise MalformedError("a Signature Segment runs past the end of its Signature_Block")
        signatures.append(Signature(value[start : middle - 2], value[middle:end]))
        start = end
    return tuple(signatures)


def signed_octets(
    target_as: int, segments: Sequence[Segment], older: Sequence[Signature], route: bytes
) -> list[memoryview]:
    """What each segment's AS signs with suite 1, newest first (RFC 8205 figures 8 and 9).

    `older` are the signatures of every segment but the newest; `route` is AFI, SAFI and NLRI.
    """
    pairs = [
        signature.encode() + segment.encode()
        for signature, segment in zip(older, segments[:-1], strict=True)
    ]
    octets = b"".join(
        (target_as.to_bytes(4), *pairs, segments[-1].encode(), bytes([ECDSA_P256]), route)
    )
    sequences = [memoryview(octets)]
    for pair in pairs:
        # A segment ends in its AS number, which is the Target AS Number of the one before. So
        # each older sequence is a tail of the newer.
        sequences.append(sequences[-1][len(pair) :])
    return sequences


@dataclass(frozen=True, slots=True)
class AsPath:
    """An AS_PATH of four-octet AS numbers. The neighbour comes first and the origin last."""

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
