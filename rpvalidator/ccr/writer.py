"""Writing a Canonical Cache Representation (draft-ietf-sidrops-rpki-ccr-11)."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from hashlib import sha256
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

from rpvalidator.model.resources import IPV4_WIDTH, IPV6_WIDTH, Prefix
from rpvalidator.objects.der_writer import (
    BIT_STRING,
    EXPLICIT,
    OCTET_STRING,
    SEQUENCE,
    element,
    generalized_time,
    header,
    integer,
)

URI = 0x86

# These are whole elements.
CONTENT_TYPE = bytes.fromhex("060b 2a864886f70d0109100136")  # id-ct 54
SHA256_ALGORITHM = bytes.fromhex("300b 0609 608648016503040201")
SIGNED_OBJECT = bytes.fromhex("0608 2b0601050507300b")  # id-ad-signedObject
ADDRESS_FAMILIES = {IPV4_WIDTH: bytes.fromhex("0402 0001"), IPV6_WIDTH: bytes.fromhex("0402 0002")}

RoaAddress = bytes
"""A packed prefix, then its maxLength in one octet. These sort as RFC 9582 4.3.3 requires."""

_FIRST_IPV6 = bytes([IPV6_WIDTH])
_ITEMS_IN_A_PIECE = 256


class Aspect(NamedTuple):
    """One of the states that a CCR may have (3.4)."""

    tag: int
    name: str  # its hash is `ccr_NAME_hash` in rpki-client's JSON, and in ours
    title: str


MANIFESTS = Aspect(1, "mfts", "manifests")
VRPS = Aspect(2, "vrps", "VRPs")
ASPAS = Aspect(3, "vaps", "ASPAs")
TRUST_ANCHORS = Aspect(4, "tas", "trust anchors")
ROUTER_KEYS = Aspect(5, "brks", "router keys")
ASPECTS = (MANIFESTS, VRPS, ASPAS, TRUST_ANCHORS, ROUTER_KEYS)


class ManifestInstance(NamedTuple):
    """3.4.1.1."""

    sha256: bytes
    size: int
    aki: bytes
    number: int
    this_update: int
    locations: tuple[str, ...]
    subordinates: tuple[bytes, ...]


class EncodedState(NamedTuple):
    """An encoded state. Its list is kept in pieces, so that it is never copied."""

    aspect: Aspect
    pieces: list[bytes]
    sha256: bytes
    metadata: bytes

    @classmethod
    def of(cls, aspect: Aspect, items: Iterable[bytes], metadata: bytes = b"") -> "EncodedState":
        remaining, digest = iter(items), sha256()
        batches = iter(lambda: b"".join(islice(remaining, _ITEMS_IN_A_PIECE)), b"")
        pieces = _enclosed(SEQUENCE, list(batches))
        for piece in pieces:
            digest.update(piece)
        return cls(aspect, pieces, digest.digest(), metadata)


def split_roa_address(address: RoaAddress) -> tuple[Prefix, int]:
    return Prefix.unpack(address[:-1]), address[-1]


def encode_ccr(produced_at: int, states: Iterable[EncodedState]) -> list[bytes]:
    """The file, in pieces. Each function below takes its items in the draft's order."""
    fields = [SHA256_ALGORITHM, generalized_time(produced_at)]
    for state in states:
        if state.aspect is TRUST_ANCHORS and state.pieces == _enclosed(SEQUENCE, []):
            continue  # this list alone is SIZE(1..MAX)
        own = [*state.pieces, state.metadata, element(OCTET_STRING, state.sha256)]
        fields += _enclosed(EXPLICIT | state.aspect.tag, _enclosed(SEQUENCE, own))
    return _enclosed(SEQUENCE, [CONTENT_TYPE, *_enclosed(EXPLICIT, _enclosed(SEQUENCE, fields))])


def most_recent_update(instances: Iterable[ManifestInstance]) -> int:
    """3.4.1.2."""
    return max((each.this_update for each in instances), default=0)


def manifest_state(instances: Sequence[ManifestInstance]) -> EncodedState:
    metadata = generalized_time(most_recent_update(instances))
    return EncodedState.of(MANIFESTS, map(_manifest_instance, instances), metadata)


def roa_payload_state(by_asn: Iterable[tuple[int, Sequence[RoaAddress]]]) -> EncodedState:
    return EncodedState.of(VRPS, (_of_asn(asn, _address_blocks(each)) for asn, each in by_asn))


def aspa_payload_state(by_customer: Iterable[tuple[int, Sequence[int]]]) -> EncodedState:
    return EncodedState.of(
        ASPAS, (_of_asn(asn, b"".join(map(integer, each))) for asn, each in by_customer)
    )


def trust_anchor_state(key_ids: Iterable[bytes]) -> EncodedState:
    return EncodedState.of(TRUST_ANCHORS, (element(OCTET_STRING, each) for each in key_ids))


def router_key_state(by_asn: Iterable[tuple[int, Sequence[tuple[bytes, bytes]]]]) -> EncodedState:
    """Each key is an SKI and a SubjectPublicKeyInfo."""

    def encoded(keys: Sequence[tuple[bytes, bytes]]) -> bytes:
        return b"".join(element(SEQUENCE, element(OCTET_STRING, ski) + key) for ski, key in keys)

    return EncodedState.of(ROUTER_KEYS, (_of_asn(asn, encoded(keys)) for asn, keys in by_asn))


def _manifest_instance(instance: ManifestInstance) -> bytes:
    digest, size, aki, number, this_update, locations, subordinates = instance
    fields = element(OCTET_STRING, digest) + integer(size) + element(OCTET_STRING, aki)
    fields += integer(number) + generalized_time(this_update)
    descriptions = b""
    for location in locations:
        descriptions += element(SEQUENCE, SIGNED_OBJECT + element(URI, location.encode("latin-1")))
    fields += element(SEQUENCE, descriptions)
    if subordinates:
        key_ids = [element(OCTET_STRING, each) for each in subordinates]
        fields += element(SEQUENCE, b"".join(key_ids))
    return element(SEQUENCE, fields)


def _of_asn(asn: int, items: bytes) -> bytes:
    return element(SEQUENCE, integer(asn) + element(SEQUENCE, items))


class _AddressLayouts(dict[bytes, bytes]):
    """For a length and a maxLength, the `%` format that makes a ROAIPAddress of an address."""

    def __missing__(self, lengths: bytes) -> bytes:
        length, max_length = lengths
        octets = (length + 7) // 8
        bits = header(BIT_STRING, 1 + octets) + bytes([-length % 8])
        after = integer(max_length) if max_length > length else b""  # RFC 9582 4.3.2.2
        before = header(SEQUENCE, len(bits) + octets + len(after)) + bits
        layout = before + b"%%.%db" % octets + after.replace(b"%", b"%%")  # 37 is a `%`
        return self.setdefault(lengths, layout)


_LAYOUTS = _AddressLayouts()
_lengths, _without_width = itemgetter(slice(-2, None)), itemgetter(slice(1, None))


def _address_blocks(addresses: Sequence[RoaAddress]) -> bytes:
    """There are a million addresses, so no Python code runs for each."""
    split, blocks = bisect_left(addresses, _FIRST_IPV6), b""
    for width, family in ((IPV4_WIDTH, addresses[:split]), (IPV6_WIDTH, addresses[split:])):
        if family:
            layout = b"".join(map(_LAYOUTS.__getitem__, map(_lengths, family)))
            listed = layout % tuple(map(_without_width, family))
            blocks += element(SEQUENCE, ADDRESS_FAMILIES[width] + element(SEQUENCE, listed))
    return blocks


def _enclosed(tag: int, pieces: list[bytes]) -> list[bytes]:
    return [header(tag, sum(map(len, pieces))), *pieces]
