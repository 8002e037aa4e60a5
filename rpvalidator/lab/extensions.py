"""The extensions of RFC 6487 4.8 and RFC 3779, encoded."""

from collections.abc import Callable, Iterable
from functools import partial

from rpvalidator.lab import der
from rpvalidator.lab.drafts import Extensions, extension
from rpvalidator.model.resources import IPV4_WIDTH, IPV6_WIDTH, Prefix, Range, Resources, as_prefix

SKI = "2.5.29.14"
KEY_USAGE = "2.5.29.15"
BASIC_CONSTRAINTS = "2.5.29.19"
CRL_NUMBER = "2.5.29.20"
CRLDP = "2.5.29.31"
POLICIES = "2.5.29.32"
AKI = "2.5.29.35"
EKU = "2.5.29.37"
AIA = "1.3.6.1.5.5.7.1.1"
IP_RESOURCES = "1.3.6.1.5.5.7.1.7"
AS_RESOURCES = "1.3.6.1.5.5.7.1.8"
SIA = "1.3.6.1.5.5.7.1.11"

BGPSEC_ROUTER = "1.3.6.1.5.5.7.3.30"
RPKI_POLICY = "1.3.6.1.5.5.7.14.2"
CA_ISSUERS = "1.3.6.1.5.5.7.48.2"
CA_REPOSITORY = "1.3.6.1.5.5.7.48.5"
RPKI_MANIFEST = "1.3.6.1.5.5.7.48.10"
SIGNED_OBJECT = "1.3.6.1.5.5.7.48.11"
RPKI_NOTIFY = "1.3.6.1.5.5.7.48.13"

AFI = {IPV4_WIDTH: der.octet_string(b"\x00\x01"), IPV6_WIDTH: der.octet_string(b"\x00\x02")}


def of_any_subject(key_id: bytes, resources: Resources, *, ca: bool) -> Extensions:
    usage = der.bit_string(b"\x06", 1) if ca else der.bit_string(b"\x80", 7)
    return (
        (extension(BASIC_CONSTRAINTS, der.sequence(der.TRUE), critical=True) if ca else {})
        | extension(SKI, der.octet_string(key_id))
        | extension(KEY_USAGE, usage, critical=True)
        | extension(POLICIES, der.sequence(der.sequence(der.oid(RPKI_POLICY))), critical=True)
        | of_resources(resources)
    )


def authority_key(key_id: bytes) -> Extensions:
    return extension(AKI, der.sequence(der.element(0x80, key_id)))


def crl_at(uri: str) -> Extensions:
    return extension(CRLDP, der.sequence(der.sequence(der.tagged(0, der.tagged(0, _uri(uri))))))


def access(identifier: str, locations: dict[str, str | None]) -> Extensions:
    """An AIA or SIA, from each access method to its URI."""
    entries = (der.sequence(der.oid(method), _uri(uri)) for method, uri in locations.items() if uri)
    return extension(identifier, der.sequence(*entries))


def of_resources(resources: Resources) -> Extensions:
    addresses, asns = address_blocks(resources), as_identifiers(resources)
    found = extension(IP_RESOURCES, addresses, critical=True) if addresses else {}
    return found | (extension(AS_RESOURCES, asns, critical=True) if asns else {})


def address_blocks(resources: Resources) -> bytes:
    families = [
        der.sequence(AFI[width], _inherit_or_list(ranges, partial(_addresses, width)))
        for width, ranges in ((IPV4_WIDTH, resources.ipv4), (IPV6_WIDTH, resources.ipv6))
        if ranges != ()
    ]
    return der.sequence(*families) if families else b""


def as_identifiers(resources: Resources) -> bytes:
    if resources.asns == ():
        return b""
    return der.sequence(der.tagged(0, _inherit_or_list(resources.asns, _asns)))


def _inherit_or_list(ranges: Iterable[Range] | None, encode: Callable[[int, int], bytes]) -> bytes:
    return der.NULL if ranges is None else der.sequence(*(encode(*each) for each in ranges))


def prefix_bits(prefix: Prefix) -> bytes:
    octets = prefix.address.to_bytes(prefix.width // 8)[: (prefix.length + 7) // 8]
    return der.bit_string(octets, -prefix.length % 8)


def _addresses(width: int, first: int, last: int) -> bytes:
    if prefix := as_prefix(width, first, last):
        return prefix_bits(prefix)
    # RFC 3779 2.2.3.9: the minimum drops its trailing zeros, and the maximum its trailing ones.
    zeros = (first & -first).bit_length() - 1 if first else width
    ones = (~last & last + 1).bit_length() - 1
    low = Prefix(width, first, width - zeros)
    high = Prefix(width, last >> ones << ones, width - ones)
    return der.sequence(prefix_bits(low), prefix_bits(high))


def _asns(first: int, last: int) -> bytes:
    low = der.integer(first)
    return low if first == last else der.sequence(low, der.integer(last))


def _uri(text: str) -> bytes:
    return der.element(0x86, text.encode())
