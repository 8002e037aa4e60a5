"""Writing a Canonical Cache Representation (draft-ietf-sidrops-rpki-ccr-11)."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from hashlib import sha256
from itertools import groupby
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
    aspect: Aspect
    listed: bytes  # the element that the hash covers
    sha256: bytes
    metadata: bytes

    @classmethod
    def of(cls, aspect: Aspect, items: Iterable[bytes], metadata: bytes = b"") -> "EncodedState":
        listed = _sequence(items)
        return cls(aspect, listed, sha256(listed).digest(), metadata)


def split_roa_address(address: RoaAddress) -> tuple[Prefix, int]:
    return Prefix.unpack(address[:-1]), address[-1]


def encode_ccr(produced_at: int, states: Iterable[EncodedState]) -> list[bytes]:
    """The file, in pieces so that no list is copied. The functions below take sorted items."""
    fields = [SHA256_ALGORITHM, generalized_time(produced_at)]
    for state in states:
        if state.aspect is TRUST_ANCHORS and state.listed == _sequence([]):
            continue  # this list alone is SIZE(1..MAX)
        own = [state.listed, state.metadata, element(OCTET_STRING, state.sha256)]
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
    return EncodedState.of(ASPAS, (_of_asn(asn, map(integer, each)) for asn, each in by_customer))


def trust_anchor_state(key_ids: Iterable[bytes]) -> EncodedState:
    return EncodedState.of(TRUST_ANCHORS, (element(OCTET_STRING, each) for each in key_ids))


def router_key_state(by_asn: Iterable[tuple[int, Sequence[tuple[bytes, bytes]]]]) -> EncodedState:
    """Each key is an SKI and a SubjectPublicKeyInfo."""
    return EncodedState.of(ROUTER_KEYS, (_of_asn(asn, map(_key, keys)) for asn, keys in by_asn))


def _key(key: tuple[bytes, bytes]) -> bytes:
    return element(SEQUENCE, element(OCTET_STRING, key[0]) + key[1])


def _manifest_instance(instance: ManifestInstance) -> bytes:
    digest, size, aki, number, this_update, locations, subordinates = instance
    fields = element(OCTET_STRING, digest) + integer(size) + element(OCTET_STRING, aki)
    fields += integer(number) + generalized_time(this_update)
    uris = (element(URI, each.encode("latin-1")) for each in locations)
    fields += _sequence(element(SEQUENCE, SIGNED_OBJECT + each) for each in uris)
    if subordinates:
        fields += _sequence(element(OCTET_STRING, each) for each in subordinates)
    return element(SEQUENCE, fields)


def _of_asn(asn: int, items: Iterable[bytes]) -> bytes:
    return element(SEQUENCE, integer(asn) + _sequence(items))


def _address_blocks(addresses: Sequence[RoaAddress]) -> Iterator[bytes]:
    for width, family in groupby(addresses, itemgetter(0)):
        yield element(SEQUENCE, ADDRESS_FAMILIES[width] + _sequence(map(_address, family)))


def _address(address: RoaAddress) -> bytes:
    before, octets, after = _address_layout(address[-2:])
    return before + address[octets] + after


@cache  # there are a million addresses, with few pairs of length and maxLength
def _address_layout(lengths: bytes) -> tuple[bytes, slice, bytes]:
    """A ROAIPAddress has some octets of the address, and these before and after them."""
    length, max_length = lengths
    octets = (length + 7) // 8
    bits = header(BIT_STRING, 1 + octets) + bytes([-length % 8])
    after = integer(max_length) if max_length > length else b""  # RFC 9582 4.3.2.2
    return header(SEQUENCE, len(bits) + octets + len(after)) + bits, slice(1, 1 + octets), after


def _sequence(items: Iterable[bytes]) -> bytes:
    return element(SEQUENCE, b"".join(items))


def _enclosed(tag: int, pieces: list[bytes]) -> list[bytes]:
    return [header(tag, sum(map(len, pieces))), *pieces]
