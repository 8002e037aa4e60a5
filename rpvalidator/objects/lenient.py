"""Reading the fields of an object that may be damaged or may break its profile.

Nothing here is verified. The results are only what the file claims.
"""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

from cryptography.hazmat import asn1

from rpvalidator.model import uri
from rpvalidator.model.findings import Rejection
from rpvalidator.model.resources import Prefix, Resources
from rpvalidator.model.rules import Rule
from rpvalidator.objects import extensions, oids
from rpvalidator.objects.aspa import AsProviderAttestation
from rpvalidator.objects.ber import element_at, wrapper_as_der
from rpvalidator.objects.certificate import read_unchecked
from rpvalidator.objects.delegations import WIDTH_OF_FAMILY, read_prefix, read_resources
from rpvalidator.objects.der import Signed, decode, instant
from rpvalidator.objects.names import read_issuer, read_name
from rpvalidator.objects.oids import Oid
from rpvalidator.objects.prefix_list import RpkiSignedPrefixList, read_blocks
from rpvalidator.objects.roa import RouteOriginAttestation
from rpvalidator.objects.signed import ContentInfo, SignedData

T = TypeVar("T")

# These fields are searched for, because a parser cannot reach them in a truncated file.
# Each marker is the DER that comes directly before the value.
_BEFORE_SUBJECT_KEY_ID = bytes.fromhex("0603551d0e 0416 0414")
_BEFORE_AUTHORITY_KEY_ID = bytes.fromhex("0603551d23 0418 3016 8014")
_BEFORE_CA_REPOSITORY = bytes.fromhex("0608 2b06010505073005 86")  # then the length
_BEFORE_CONTENT_TYPE_ARC = bytes.fromhex("060b 2a864886f70d01091001")  # id-ct
_IS_CA = bytes.fromhex("0603551d13 0101ff 0405 3003 0101ff")  # the whole basicConstraints
_LENGTH = rb"(?:[\0-\x7f]|\x81.|\x82..|\x83...)"
_AFTER_CONTENT_TYPE_ARC = re.compile(rb".\xa0%b\x04(%b)" % (_LENGTH, _LENGTH), re.DOTALL)
_BEFORE_SIGNING_TIME = bytes.fromhex("0609 2a864886f70d010905")


class PartialObject(NamedTuple):
    """What can be read of a certificate. A field is None where it is absent or cannot be read."""

    is_ca: bool
    serial: int
    subject: str | None
    issuer: str | None
    not_before: int | None
    not_after: int | None
    key_id: bytes | None
    authority_key_id: bytes | None
    resources: Resources | None
    publication: extensions.PublicationUris | None
    crl_uris: tuple[str, ...] | None
    issuer_uri: str | None
    locations: tuple[str, ...] | None


class ListedPrefixes(NamedTuple):
    asn: int
    prefixes: tuple[Prefix, ...]


def attempt(read: Callable[[], T]) -> T | None:
    try:
        return read()
    except Rejection:
        return None


def subject_key_id(data: bytes) -> bytes | None:
    """Found without decoding, so that many files can be indexed quickly."""
    return _key_id_after(_BEFORE_SUBJECT_KEY_ID, data)


def authority_key_id(data: bytes) -> bytes | None:
    return _key_id_after(_BEFORE_AUTHORITY_KEY_ID, data)


def is_plainly_ca(data: bytes) -> bool:
    """Found without decoding. It is false if the extension is malformed."""
    return _IS_CA in data


def signing_time_in(data: bytes) -> int | None:
    """Of a signed object. The attribute is near the end of the file."""
    _, marker, rest = data.rpartition(_BEFORE_SIGNING_TIME)
    value = _first_element(rest)[1] if marker else b""
    time = _decoded(asn1.UTCTime, value) or _decoded(asn1.GeneralizedTime, value)
    return attempt(lambda: instant(time)) if time else None


def _key_id_after(marker: bytes, data: bytes) -> bytes | None:
    key_id = data.partition(marker)[2][:20]
    return key_id if len(key_id) == 20 else None


def _decoded(schema: type[T], data: bytes | None) -> T | None:
    try:
        return decode(schema, data, Rule.CMS_MALFORMED) if data else None
    except Rejection:
        return None


def _first_element(data: bytes) -> tuple[bytes, bytes]:
    """Its header and contents, without any trailing bytes. Both are empty if it is unreadable."""
    try:
        return element_at(data, 0)
    except ValueError:
        return b"", b""


def signed_data(data: bytes) -> SignedData | None:
    wrapper = (
        _decoded(ContentInfo, data)
        or _decoded(ContentInfo, b"".join(_first_element(data)))
        or _decoded(ContentInfo, wrapper_as_der(data))
    )
    return wrapper.content if wrapper else None


def certificate_in(data: bytes) -> PartialObject | None:
    """The certificate of a `.cer` file, or the EE certificate of a signed object."""
    signed = _decoded(Signed, data)
    if signed is None and (wrapped := signed_data(data)) and wrapped.certificates:
        signed = wrapped.certificates[0]
    signed = signed or _decoded(Signed, b"".join(_first_element(data)))
    return attempt(lambda: _read_certificate(signed)) if signed else None


def resources_in(data: bytes) -> Resources:
    """The resources of a `.cer` file, or none if unreadable. Quick for a well-formed one."""
    try:
        return _resources(read_unchecked(decode(Signed, data, Rule.CERT_MALFORMED))[1])
    except Rejection:
        certificate = certificate_in(data)  # which reads more, such as a file with trailing bytes
        return (certificate and certificate.resources) or Resources()


def directory_in(data: bytes) -> str | None:
    """Where the CA of a `.cer` file publishes. Quick if it names one place, as nearly all do."""
    _, *after = data.split(_BEFORE_CA_REPOSITORY, 2)
    only = after[0] if len(after) == 1 else b""
    if (
        only
        and only[0] < min(len(only), 0x80)
        and (named := uri.rsync_uri(str(only[1 : 1 + only[0]], "latin-1")))
    ):
        return named.rstrip("/") + "/"
    certificate = certificate_in(data)
    return certificate.publication.directory if certificate and certificate.publication else None


def _resources(values: dict[Oid, bytes]) -> Resources:
    return read_resources(values.get(oids.IP_RESOURCES), values.get(oids.AS_RESOURCES))


def _read_certificate(signed: Signed) -> PartialObject:
    fields, values = read_unchecked(signed)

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


def content_in(data: bytes) -> bytes:
    """A signed object's eContent, or nothing. It is near the start of the file. Found by its
    marker, it is quicker to read than the whole wrapper, and often survives damage to that."""
    at = data.find(_BEFORE_CONTENT_TYPE_ARC)
    if at >= 0 and (
        header := _AFTER_CONTENT_TYPE_ARC.match(data, at + len(_BEFORE_CONTENT_TYPE_ARC))
    ):
        start = header.end()
        return data[start : start + int.from_bytes(header[1][1:] or header[1])]
    wrapped = signed_data(data)
    return (wrapped and wrapped.encapsulated.content) or b""


def _content(data: bytes, schema: type[T]) -> T | None:
    return _decoded(schema, content_in(data))


def origins_in(data: bytes) -> tuple[int, list[tuple[Prefix, int]]] | None:
    """A ROA's AS, and each readable prefix with its maxLength. The values are not checked."""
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


def origins_filter(asns: Iterable[int], prefixes: Iterable[Prefix]) -> Callable[[bytes], bool]:
    """A quick test of a ROA's bytes. It passes each ROA that names one of these ASes, or a prefix
    that overlaps one of these. Few others pass."""
    signs = {re.escape(asn1.encode_der(asn)) for asn in asns}
    for prefix in prefixes:
        # A BIT STRING of under 16 bits, or one that begins as the prefix does.
        octets = prefix.address.to_bytes(prefix.width // 8)[: min(prefix.length // 8, 2)]
        signs.add(rb"\x03(?:\x01\0|\x02[\0-\7]|\x03[\1-\7])")
        signs.add(rb"\x03[\3-\x11][\0-\7]" + re.escape(octets))
    search = re.compile(b"|".join(signs)).search
    return lambda data: search(content_in(data)) is not None


def providers_in(data: bytes) -> tuple[int, tuple[int, ...]] | None:
    """An ASPA's customer and providers. Providers in an obsolete format are left out."""
    content = _content(data, AsProviderAttestation)
    if content is None:
        return None
    providers = _decoded(list[int], asn1.encode_der(content.providers))
    return bounded(content.customer), tuple(map(bounded, providers or ()))


def prefix_list_in(data: bytes) -> ListedPrefixes | None:
    """A signed prefix list's AS, and its prefixes up to the first that cannot be read."""
    content = _content(data, RpkiSignedPrefixList)
    if content is None:
        return None
    prefixes: list[Prefix] = []
    attempt(lambda: prefixes.extend(read_blocks(content.blocks)))
    return ListedPrefixes(bounded(content.asn), tuple(prefixes))


def bounded(number: int) -> int:
    """The number, or -1 if it is too large to print or to look up in the database."""
    return number if number.bit_length() < 63 else -1
