"""The BGPsec_PATH attribute (RFC 8205 3), and the octets that its signatures cover."""

from collections.abc import Sequence
from struct import Struct
from typing import Literal, NamedTuple

from rpvalidator.bgpsec.messages import MalformedError, with_length

CONFED_SEGMENT = 0x80
SKI_LENGTH = 20
ECDSA_P256 = 1

AlgorithmClass = Literal["reserved", "supported", "unassigned", "experimentation", "documentation"]

_SEGMENT = Struct("!BBI")


def algorithm_class(algorithm: int) -> AlgorithmClass:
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
    def supported_block(self) -> SignatureBlock | None:
        """The block of the only defined algorithm suite. Two blocks never share a suite."""
        for block in self.blocks:
            if block.algorithm == ECDSA_P256:
                return block
        return None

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
