"""The IP address and AS identifier delegation extensions (RFC 3779, RFC 6487 4.8.10-11)."""

from typing import Annotated

from cryptography.hazmat import asn1

from rpvalidator.model.findings import Rejection
from rpvalidator.model.resources import (
    IPV4_WIDTH,
    IPV6_WIDTH,
    MAX_ASN,
    Prefix,
    Range,
    Ranges,
    Resources,
    as_prefix,
)
from rpvalidator.model.rules import Rule
from rpvalidator.objects.der import decode

WIDTH_OF_FAMILY = {b"\x00\x01": IPV4_WIDTH, b"\x00\x02": IPV6_WIDTH}


@asn1.sequence
class IpAddressRange:
    min: asn1.BitString
    max: asn1.BitString


@asn1.sequence
class IpAddressFamily:
    family: bytes
    inherit: asn1.Null | None  # the library has no CHOICE with a SEQUENCE OF among its variants
    entries: list[asn1.BitString | IpAddressRange] | None


@asn1.sequence
class IpAddressBlocks:
    """Fixed fields decode faster than a SEQUENCE OF. `third` catches a surplus family."""

    first: IpAddressFamily | None
    second: IpAddressFamily | None
    third: IpAddressFamily | None


@asn1.sequence
class AsRange:
    min: int
    max: int


@asn1.sequence
class AsIdentifierChoice:
    """Under an explicit tag, a CHOICE is encoded as an implicitly tagged SEQUENCE is."""

    inherit: asn1.Null | None
    entries: list[int | AsRange] | None


@asn1.sequence
class AsIdentifiers:
    asnum: Annotated[AsIdentifierChoice | None, asn1.Implicit(0)]
    rdi: Annotated[AsIdentifierChoice | None, asn1.Implicit(1)]


def read_resources(ip_extension: bytes | None, as_extension: bytes | None) -> Resources:
    if ip_extension is None and as_extension is None:
        raise Rejection(Rule.RESOURCES_MISSING)
    addresses = {} if ip_extension is None else _read_ip_blocks(ip_extension)
    asns = () if as_extension is None else _read_as_identifiers(as_extension)
    return Resources(addresses.get(IPV4_WIDTH, ()), addresses.get(IPV6_WIDTH, ()), asns)


def read_prefix(bits: asn1.BitString, width: int, rule: Rule) -> Prefix:
    """RFC 3779 2.2.3.8. DER has already required the unused bits to be zero."""
    octets = bits.as_bytes()
    encoded = 8 * len(octets)
    length = encoded - bits.padding_bits()
    if encoded > width:
        raise Rejection(rule, f"an address of {length} bits", f"at most {width}")
    return Prefix(width, int.from_bytes(octets) << width - encoded, length)


def _read_ip_blocks(extension: bytes) -> dict[int, Ranges | None]:
    blocks = decode(IpAddressBlocks, extension, Rule.RESOURCES_MALFORMED)
    families: dict[int, Ranges | None] = {}
    previous_width = 0
    for block in filter(None, (blocks.first, blocks.second, blocks.third)):
        width = WIDTH_OF_FAMILY.get(block.family)
        if width is None:
            raise Rejection(Rule.RESOURCES_FAMILY, block.family, "0001 or 0002")
        if width <= previous_width:  # 2.2.3.3
            raise Rejection(Rule.RESOURCES_NOT_CANONICAL, "families repeated or out of order")
        previous_width = width
        if _inherits(block):
            families[width] = None
        else:
            ranges = [_read_address_range(entry, width) for entry in block.entries or ()]
            families[width] = _in_canonical_order(ranges, "IPv4" if width == IPV4_WIDTH else "IPv6")
    if not families:
        raise Rejection(Rule.RESOURCES_EMPTY, "IP addresses")
    return families


def _read_address_range(entry: asn1.BitString | IpAddressRange, width: int) -> Range:
    if isinstance(entry, asn1.BitString):
        prefix = read_prefix(entry, width, Rule.RESOURCES_MALFORMED)
        return prefix.address, prefix.last
    first = read_prefix(entry.min, width, Rule.RESOURCES_MALFORMED).address
    last = read_prefix(entry.max, width, Rule.RESOURCES_MALFORMED).last
    if first > last:
        raise Rejection(Rule.RESOURCES_MALFORMED, "an address range runs backwards")
    if equivalent := as_prefix(width, first, last):  # 2.2.3.7
        raise Rejection(Rule.RESOURCES_NOT_CANONICAL, f"{equivalent} is encoded as a range")
    return first, last


def _read_as_identifiers(extension: bytes) -> Ranges | None:
    identifiers = decode(AsIdentifiers, extension, Rule.RESOURCES_MALFORMED)
    if identifiers.rdi is not None:
        raise Rejection(Rule.RESOURCES_RDI)
    choice = identifiers.asnum
    if choice is None:
        raise Rejection(Rule.RESOURCES_EMPTY, "AS")
    if _inherits(choice):
        return None
    return _in_canonical_order([_read_as_range(entry) for entry in choice.entries or ()], "AS")


def _read_as_range(entry: int | AsRange) -> Range:
    first, last = (entry, entry) if isinstance(entry, int) else (entry.min, entry.max)
    if not 0 <= first <= last <= MAX_ASN:
        raise Rejection(Rule.RESOURCES_MALFORMED, "AS numbers are out of range or run backwards")
    if first == last and isinstance(entry, AsRange):
        raise Rejection(Rule.RESOURCES_NOT_CANONICAL, f"AS{first} is encoded as a range")
    return first, last


def _inherits(choice: IpAddressFamily | AsIdentifierChoice) -> bool:
    if (choice.inherit is None) == (choice.entries is None):
        raise Rejection(Rule.RESOURCES_MALFORMED, expected="either inherit or a list")
    return choice.entries is None


def _in_canonical_order(ranges: list[Range], family: str) -> Ranges:
    """RFC 3779 2.2.3.6 and 3.2.3.4: ranges are sorted, and neither overlap nor are adjacent."""
    if not ranges:
        raise Rejection(Rule.RESOURCES_EMPTY, family)
    previous_last = -2
    for first, last in ranges:
        if first <= previous_last + 1:
            found = f"{family} entries are out of order, overlapping or adjacent"
            raise Rejection(Rule.RESOURCES_NOT_CANONICAL, found)
        previous_last = last
    return tuple(ranges)
