"""Route origin authorizations (RFC 9582)."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

from cryptography.hazmat import asn1

from rpvalidator.model.findings import Rejection
from rpvalidator.model.resources import IPV6_WIDTH, MAX_ASN, Prefix
from rpvalidator.model.rules import Rule
from rpvalidator.objects import oids
from rpvalidator.objects.delegations import WIDTH_OF_FAMILY, read_prefix
from rpvalidator.objects.der import check_version, decode
from rpvalidator.objects.signed import SignedObject, decode_signed_object
from rpvalidator.objects.steps import Stepwise

_IPV4_MAPPED = Prefix.parse("::ffff:0:0/96")


@asn1.sequence
class RoaIpAddress:
    address: asn1.BitString
    max_length: int | None


@asn1.sequence
class RoaIpAddressFamily:
    family: bytes
    addresses: list[RoaIpAddress]


@asn1.sequence
class RouteOriginAttestation:
    version: Annotated[int | None, asn1.Explicit(0)]
    mistagged_version: Annotated[int | None, asn1.Implicit(0)]
    asn: int
    blocks: list[RoaIpAddressFamily]


class Roa(NamedTuple):
    signed: SignedObject
    asn: int
    prefixes: list[tuple[Prefix, int]]  # each with its maxLength


@Stepwise
async def decode_roa(data: bytes) -> Roa:
    signed = await decode_signed_object.steps(data, oids.ROA)
    content = decode(RouteOriginAttestation, signed.content, Rule.ROA_MALFORMED)
    check_version(content.version, content.mistagged_version, 0, Rule.ROA_VERSION)
    if not 0 <= content.asn <= MAX_ASN:
        raise Rejection(Rule.ROA_ASN, content.asn, f"0 to {MAX_ASN}")
    prefixes = list(_read_blocks(content.blocks))

    resources = signed.certificate.resources
    # A ROA with no signing time is older than RFC 9582, and RFC 6482 allowed AS resources.
    # Such a ROA is rejected anyway unless the operator tolerates old objects.
    has_forbidden_asns = resources.asns != () and signed.signing_time is not None
    if resources.ipv4 is None or resources.ipv6 is None or has_forbidden_asns:
        raise Rejection(Rule.ROA_RESOURCES, resources)
    for prefix, _ in prefixes:
        if not resources.holds(prefix):
            raise Rejection(Rule.ROA_OVERCLAIM, prefix, f"a prefix within {resources}")
    return Roa(signed, content.asn, prefixes)


def _read_blocks(blocks: list[RoaIpAddressFamily]) -> Iterator[tuple[Prefix, int]]:
    if not blocks or len({block.family for block in blocks}) != len(blocks):
        raise Rejection(Rule.ROA_FAMILY, "no family, or one family twice")
    for block in blocks:
        width = WIDTH_OF_FAMILY.get(block.family)
        if width is None or not block.addresses:
            found = f"family {block.family[:8].hex()} with {len(block.addresses)} addresses"
            raise Rejection(Rule.ROA_FAMILY, found)
        for entry in block.addresses:
            prefix = read_prefix(entry.address, width, Rule.ROA_PREFIX)
            if width == IPV6_WIDTH and _IPV4_MAPPED.covers(prefix):
                raise Rejection(Rule.ROA_PREFIX, f"{prefix} is IPv4-mapped")
            max_length = prefix.length if entry.max_length is None else entry.max_length
            if not prefix.length <= max_length <= width:
                expected = f"{prefix.length} to {width} for {prefix}"
                raise Rejection(Rule.ROA_MAX_LENGTH, max_length, expected)
            yield prefix, max_length
