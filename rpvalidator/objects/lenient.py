"""Reading what can be read of an object that may break its profile.

Nothing here is verified. A sketch says what a file claims, and never that the claim holds.
"""

import re
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from cryptography.hazmat import asn1

from rpvalidator.model.findings import Rejection
from rpvalidator.model.resources import Prefix, Resources
from rpvalidator.model.rules import Rule
from rpvalidator.objects import extensions, oids
from rpvalidator.objects.aspa import AsProviderAttestation
from rpvalidator.objects.ber import wrapper_as_der
from rpvalidator.objects.certificate import TbsCertificate
from rpvalidator.objects.delegations import WIDTH_OF_FAMILY, read_prefix, read_resources
from rpvalidator.objects.der import Signed, decode, instant
from rpvalidator.objects.names import read_issuer, read_name
from rpvalidator.objects.oids import Oid
from rpvalidator.objects.roa import RouteOriginAttestation
from rpvalidator.objects.signed import ContentInfo, SignedData

T = TypeVar("T")

# The two key identifier extensions, as DER must encode them in the RPKI's profile.
_SUBJECT_KEY = re.compile(rb"\x06\x03\x55\x1d\x0e\x04\x16\x04\x14(.{20})", re.DOTALL)
_AUTHORITY_KEY = re.compile(rb"\x06\x03\x55\x1d\x23\x04\x18\x30\x16\x80\x14(.{20})", re.DOTALL)

# An eContentType under id-ct, when the eContent follows.
_CONTENT_TYPE = re.compile(
    rb"\x06\x0b\x2a\x86\x48\x86\xf7\x0d\x01\x09\x10\x01.(?=\xa0.)", re.DOTALL
)


class PartialObject(NamedTuple):
    """A certificate. A field is None where it is absent or cannot be read."""

    is_ca: bool
    serial: int
    subject: str | None
    issuer: str | None
    not_before: int | None
    not_after: int | None
    key_id: bytes | None
    authority_key_id: bytes | None
    resources: Resources | None
    publication: extensions.Publication | None
    crl_uris: tuple[str, ...] | None
    issuer_uri: str | None
    locations: tuple[str, ...] | None


def attempt(read: Callable[[], T]) -> T | None:
    try:
        return read()
    except Rejection:
        return None


def subject_key_id(data: bytes) -> bytes | None:
    """Found without decoding, for sorting many files before a few are read."""
    match = _SUBJECT_KEY.search(data)
    return match[1] if match else None


def authority_key_id(data: bytes) -> bytes | None:
    match = _AUTHORITY_KEY.search(data)
    return match[1] if match else None


def _element_at(data: bytes, start: int) -> bytes:
    """The DER element that begins here, without whatever follows it."""
    length = int.from_bytes(data[start + 1 : start + 2])
    octets = max(length - 0x80, 0)
    if octets:
        length = int.from_bytes(data[start + 2 : start + 2 + octets])
    return data[start : start + 2 + octets + length]


def signed_data(data: bytes) -> SignedData | None:
    wrapper = attempt(lambda: decode(ContentInfo, _element_at(data, 0), Rule.CMS_MALFORMED))
    if wrapper is None and (repaired := wrapper_as_der(data)):
        wrapper = attempt(lambda: decode(ContentInfo, repaired, Rule.CMS_MALFORMED))
    return wrapper.content if wrapper else None


def certificate_in(data: bytes) -> PartialObject | None:
    """The certificate that a file is, or the EE certificate that it holds."""
    signed = attempt(lambda: decode(Signed, _element_at(data, 0), Rule.CERT_MALFORMED))
    if signed is None and (wrapped := signed_data(data)) and wrapped.certificates:
        signed = wrapped.certificates[0]
    return attempt(lambda: _partial_object(signed)) if signed else None


def resources_in(data: bytes) -> Resources:
    """Of a `.cer` file; none if they cannot be read. Several times quicker than its sketch."""
    try:
        signed = decode(Signed, data, Rule.CERT_MALFORMED)
        fields = decode(TbsCertificate, signed.to_be_signed, Rule.CERT_MALFORMED)
        return _resources({each.identifier: each.value for each in fields.extensions or ()})
    except Rejection:
        return Resources()


def _resources(values: dict[Oid, bytes]) -> Resources:
    return read_resources(values.get(oids.IP_RESOURCES), values.get(oids.AS_RESOURCES))


def _partial_object(signed: Signed) -> PartialObject:
    fields = decode(TbsCertificate, signed.to_be_signed, Rule.CERT_MALFORMED)
    values = {each.identifier: each.value for each in fields.extensions or ()}

    def extension(identifier: Oid, read: Callable[[bytes], T]) -> T | None:
        return attempt(lambda: read(values[identifier])) if identifier in values else None

    is_ca = oids.BASIC_CONSTRAINTS in values
    access = oids.SUBJECT_INFORMATION_ACCESS
    return PartialObject(
        is_ca,
        fields.serial,
        attempt(lambda: read_name(fields.subject).text),
        attempt(lambda: read_issuer(fields.issuer).text),
        attempt(lambda: instant(fields.validity.not_before)),
        attempt(lambda: instant(fields.validity.not_after)),
        extension(oids.SUBJECT_KEY_IDENTIFIER, lambda value: decode(bytes, value, Rule.CERT_SKI)),
        extension(oids.AUTHORITY_KEY_IDENTIFIER, extensions.read_authority_key_identifier),
        attempt(lambda: _resources(values)),
        extension(access, extensions.read_publication),
        extension(oids.CRL_DISTRIBUTION_POINTS, extensions.read_crl_distribution_points),
        extension(oids.AUTHORITY_INFORMATION_ACCESS, extensions.read_authority_information_access),
        None if is_ca else extension(access, extensions.read_signed_object_locations),
    )


def _content(data: bytes, schema: type[T]) -> T | None:
    wrapped = signed_data(data)
    content = wrapped.encapsulated.content if wrapped else None
    if wrapped is None and (start := _CONTENT_TYPE.search(data)):  # the content comes early
        wrapper = _element_at(data, start.end())
        inner = wrapper[2 + max(wrapper[1] - 0x80, 0) :]
        content = attempt(lambda: decode(bytes, inner, Rule.CMS_MALFORMED))
    return attempt(lambda: decode(schema, content, Rule.CMS_MALFORMED)) if content else None


def origins_in(data: bytes) -> tuple[int, list[tuple[Prefix, int]]] | None:
    """A ROA's AS, and each readable prefix with its maxLength, in range or not."""
    content = _content(data, RouteOriginAttestation)
    if content is None:
        return None
    entries = []
    for block in content.blocks:
        width = WIDTH_OF_FAMILY.get(block.family[:2], 0)
        for entry in block.addresses if width else ():
            if 8 * len(entry.address.as_bytes()) <= width:
                prefix = read_prefix(entry.address, width, Rule.ROA_PREFIX)
                most = prefix.length if entry.max_length is None else entry.max_length
                entries.append((prefix, bounded(most)))
    return bounded(content.asn), entries


def providers_in(data: bytes) -> tuple[int, tuple[int, ...]] | None:
    """An ASPA's customer and providers. Those of an abandoned profile cannot be read."""
    content = _content(data, AsProviderAttestation)
    if content is None:
        return None
    listed = asn1.encode_der(content.providers)
    providers = attempt(lambda: decode(list[int], listed, Rule.ASPA_MALFORMED))
    return bounded(content.customer), tuple(map(bounded, providers or ()))


def bounded(number: int) -> int:
    """A publisher may write an integer too long to print or to look up; it reads as -1."""
    return number if number.bit_length() < 63 else -1
