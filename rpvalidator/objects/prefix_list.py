"""Signed prefix lists (draft-ietf-sidrops-rpki-prefixlist)."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Annotated, NamedTuple

from cryptography.hazmat import asn1

from rpvalidator.model.findings import Rejection
from rpvalidator.model.resources import MAX_ASN, Prefix, contains
from rpvalidator.model.rules import Rule
from rpvalidator.objects import oids
from rpvalidator.objects.delegations import WIDTH_OF_FAMILY, read_prefix
from rpvalidator.objects.der import check_version, decode
from rpvalidator.objects.signed import SignedObject, decode_signed_object
from rpvalidator.objects.steps import Stepwise


@asn1.sequence
class AddressFamilyAddressPrefixes:
    family: bytes
    prefixes: list[asn1.BitString]


@asn1.sequence
class RpkiSignedPrefixList:
    version: Annotated[int | None, asn1.Explicit(0)]
    mistagged_version: Annotated[int | None, asn1.Implicit(0)]
    asn: int
    blocks: list[AddressFamilyAddressPrefixes]


class PrefixList(NamedTuple):
    signed: SignedObject
    asn: int
    prefixes: tuple[Prefix, ...]  # none if the AS originates nothing


@Stepwise
async def decode_prefix_list(data: bytes) -> PrefixList:
    """The steps of section 5."""
    signed = await decode_signed_object.steps(data, oids.PREFIX_LIST)
    content = decode(RpkiSignedPrefixList, signed.content, Rule.SPL_MALFORMED)
    check_version(content.version, content.mistagged_version, 0, Rule.SPL_VERSION)
    asn = content.asn
    if not 0 < asn <= MAX_ASN:
        raise Rejection(Rule.SPL_ASN, asn, f"1 to {MAX_ASN}")
    if any(lower.family >= higher.family for lower, higher in pairwise(content.blocks)):
        raise Rejection(Rule.SPL_FAMILY, "families repeated or out of order")
    prefixes = tuple(read_blocks(content.blocks))
    for lower, higher in pairwise(prefixes):
        if lower >= higher:  # 3.3.2.1 is the natural order of `Prefix`
            raise Rejection(Rule.SPL_NOT_CANONICAL, f"{higher} follows {lower}")

    resources = signed.certificate.resources
    if not contains(resources.asns or (), asn, asn):  # steps 2 to 4
        raise Rejection(Rule.SPL_RESOURCES, resources, f"AS{asn}")
    if resources.ipv4 != () or resources.ipv6 != ():  # step 5
        raise Rejection(Rule.SPL_RESOURCES, resources, "no addresses")
    return PrefixList(signed, asn, prefixes)


def read_blocks(blocks: list[AddressFamilyAddressPrefixes]) -> Iterator[Prefix]:
    for block in blocks:
        width = WIDTH_OF_FAMILY.get(block.family)
        if width is None or not block.prefixes:
            found = f"family {block.family[:8].hex()} with {len(block.prefixes)} prefixes"
            raise Rejection(Rule.SPL_FAMILY, found)
        for bits in block.prefixes:
            yield read_prefix(bits, width, Rule.SPL_PREFIX)
