"""Resource certificates (RFC 6487 4) and BGPsec router certificates (RFC 8209 3)."""

from collections.abc import Iterable
from enum import Enum
from typing import Annotated, NamedTuple

from cryptography.hazmat import asn1

from rpvalidator.model.findings import Rejection
from rpvalidator.model.resources import Resources
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import format_time
from rpvalidator.objects import extensions, keys, oids
from rpvalidator.objects.delegations import read_resources
from rpvalidator.objects.der import (
    LARGEST_NUMBER,
    AlgorithmIdentifier,
    Extension,
    Signed,
    Time,
    decode,
    x509_instant,
)
from rpvalidator.objects.names import RdnSequence, read_issuer, read_name
from rpvalidator.objects.oids import Oid
from rpvalidator.objects.steps import Stepwise, next_step


@asn1.sequence
class Validity:
    not_before: Time
    not_after: Time


@asn1.sequence
class TbsCertificate:
    version: Annotated[int, asn1.Explicit(0), asn1.Default(0)]
    serial: int
    algorithm: AlgorithmIdentifier
    issuer: asn1.TLV
    validity: Validity
    subject: RdnSequence
    key_info: asn1.TLV
    issuer_unique_id: Annotated[asn1.BitString | None, asn1.Implicit(1)]
    subject_unique_id: Annotated[asn1.BitString | None, asn1.Implicit(2)]
    extensions: Annotated[list[Extension] | None, asn1.Explicit(3)]


# The extensions of the profile: what each is called, and whether it is critical.
_PROFILE = {
    oids.BASIC_CONSTRAINTS: ("basic constraints", True),
    oids.SUBJECT_KEY_IDENTIFIER: ("subject key identifier", False),
    oids.AUTHORITY_KEY_IDENTIFIER: ("authority key identifier", False),
    oids.KEY_USAGE: ("key usage", True),
    oids.EXTENDED_KEY_USAGE: ("extended key usage", False),
    oids.CRL_DISTRIBUTION_POINTS: ("CRL distribution points", False),
    oids.AUTHORITY_INFORMATION_ACCESS: ("authority information access", False),
    oids.SUBJECT_INFORMATION_ACCESS: ("subject information access", False),
    oids.CERTIFICATE_POLICIES: ("certificate policies", True),
    oids.IP_RESOURCES: ("IP resources", True),
    oids.AS_RESOURCES: ("AS resources", True),
}
_IN_ALL = {oids.SUBJECT_KEY_IDENTIFIER, oids.KEY_USAGE, oids.CERTIFICATE_POLICIES}
_IN_ISSUED = _IN_ALL | {
    oids.AUTHORITY_KEY_IDENTIFIER,
    oids.CRL_DISTRIBUTION_POINTS,
    oids.AUTHORITY_INFORMATION_ACCESS,
}
_IN_CA = {oids.BASIC_CONSTRAINTS, oids.SUBJECT_INFORMATION_ACCESS}
_RESOURCES = {oids.IP_RESOURCES, oids.AS_RESOURCES}


class Role(Enum):
    """A kind of certificate, with the extensions it must have and those it may have."""

    TRUST_ANCHOR = (_IN_ALL | _IN_CA, _RESOURCES | {oids.AUTHORITY_KEY_IDENTIFIER})
    CA = (_IN_ISSUED | _IN_CA, _RESOURCES)
    END_ENTITY = (_IN_ISSUED | {oids.SUBJECT_INFORMATION_ACCESS}, _RESOURCES)
    CHECKLIST = (_IN_ISSUED, _RESOURCES)  # an EE certificate with no SIA (RFC 9323 2)
    ROUTER = (_IN_ISSUED | {oids.EXTENDED_KEY_USAGE, oids.AS_RESOURCES}, frozenset[Oid]())

    def __init__(self, required: set[Oid], optional: set[Oid]) -> None:
        self.required = required
        self.criticality = {each: _PROFILE[each][1] for each in required | optional}
        self.is_ca = oids.BASIC_CONSTRAINTS in required


class Certificate(NamedTuple):
    role: Role
    serial: int
    subject: str
    not_before: int
    not_after: int
    key_info: bytes
    key_id: bytes
    resources: Resources
    crl_uris: tuple[str, ...]
    issuer_uri: str | None
    publication: extensions.PublicationUris | None  # of a CA
    locations: tuple[str, ...]  # of an EE certificate's signed object
    access: bytes  # the DER of the SIA, or empty
    signature: keys.IssuerSignature
    deviations: tuple[str, ...]


@Stepwise
async def decode_certificate(data: bytes, role: Role | None = None) -> Certificate:
    """Decode a `.cer` file. If `role` is None, the content decides between CA and router."""
    return await read_certificate(decode(Signed, data, Rule.CERT_MALFORMED), role)


def read_unchecked(signed: Signed) -> tuple[TbsCertificate, dict[Oid, bytes]]:
    """The fields and the value of each extension, without the checks of the profile."""
    fields = decode(TbsCertificate, signed.to_be_signed, Rule.CERT_MALFORMED)
    return fields, {each.identifier: each.value for each in fields.extensions or ()}


def read_any_certificate(data: bytes) -> Certificate:
    return decode_certificate(data, Role.TRUST_ANCHOR if is_self_issued(data) else None)


def is_self_issued(data: bytes) -> bool:
    """Whether a certificate from outside any repository should be read as a trust anchor."""
    fields, values = read_unchecked(decode(Signed, data, Rule.CERT_MALFORMED))
    has_crl = oids.CRL_DISTRIBUTION_POINTS in values
    return not has_crl and read_issuer(fields.issuer) == read_name(fields.subject)


async def read_certificate(signed: Signed, role: Role | None) -> Certificate:
    await next_step()
    fields = decode(TbsCertificate, signed.to_be_signed, Rule.CERT_MALFORMED)
    await next_step()
    not_before, not_after = _check_fields(fields, role)
    signature = keys.signature_value(signed, fields.algorithm)
    issuer, subject = read_issuer(fields.issuer), read_name(fields.subject)
    key_info = asn1.encode_der(fields.key_info)
    role = role or _role_of(fields.extensions or (), key_info)
    values, has_unknown = _index_extensions(fields.extensions or (), role)
    is_router = role is Role.ROUTER
    key_id = (keys.router_key_identifier if is_router else keys.rsa_key_identifier)(key_info)
    extensions.check_subject_key_identifier(values[oids.SUBJECT_KEY_IDENTIFIER], key_id)
    extensions.check_key_usage(values[oids.KEY_USAGE], ca=role.is_ca)
    extensions.check_policies(values[oids.CERTIFICATE_POLICIES])
    await next_step()
    resources = read_resources(values.get(oids.IP_RESOURCES), values.get(oids.AS_RESOURCES))
    publication, locations = _read_for_role(role, values, resources)
    authority_key_id, crl_uris, issuer_uri = _read_issuer_references(values)
    deviations: tuple[str, ...] = (Rule.CERT_EXTENSION_UNKNOWN.code,) if has_unknown else ()
    if not issuer.printable or not (subject.printable or is_router):  # RFC 8209 3.1.1
        deviations += (Rule.NAME_NOT_PRINTABLE.code,)
    if fields.serial == 0:
        deviations += (Rule.TA_SERIAL_ZERO.code,)
    if authority_key_id == key_id and role is Role.END_ENTITY:  # for a CA, this is a loop
        deviations += (Rule.CERT_KEY_REUSED.code,)
    signed_bytes = asn1.encode_der(signed.to_be_signed)
    await next_step()
    return Certificate(
        role,
        fields.serial,
        subject.text,
        not_before,
        not_after,
        key_info,
        key_id,
        resources,
        crl_uris,
        issuer_uri,
        publication,
        locations,
        values.get(oids.SUBJECT_INFORMATION_ACCESS, b""),
        keys.IssuerSignature(issuer.text, authority_key_id, signed_bytes, signature),
        deviations,
    )


def _check_fields(fields: TbsCertificate, role: Role | None) -> tuple[int, int]:
    """RFC 6487 4.1, 4.2 and 4.6. Returns the validity period."""
    if fields.version != 2:
        raise Rejection(Rule.CERT_VERSION, fields.version + 1, 3)
    # No CRL may list serial 0, so only a certificate that is never revoked can have it.
    if not 0 < fields.serial <= LARGEST_NUMBER and (fields.serial or role is not Role.TRUST_ANCHOR):
        raise Rejection(Rule.CERT_SERIAL, fields.serial)
    if fields.issuer_unique_id is not None or fields.subject_unique_id is not None:
        raise Rejection(Rule.CERT_UNIQUE_ID)
    not_before = x509_instant(fields.validity.not_before)
    not_after = x509_instant(fields.validity.not_after)
    if not_after < not_before:
        found = f"{format_time(not_before)} to {format_time(not_after)}"
        raise Rejection(Rule.CERT_VALIDITY, found)
    return not_before, not_after


def _index_extensions(listed: Iterable[Extension], role: Role) -> tuple[dict[Oid, bytes], bool]:
    """The values of the profile's extensions, and whether there are any others."""
    values: dict[Oid, bytes] = {}
    unknown: set[Oid] = set()
    for extension in listed:
        identifier = extension.identifier
        if identifier in values or (unknown and identifier in unknown):
            raise Rejection(Rule.CERT_EXTENSION_DUPLICATE, _names([identifier]))
        if role.criticality.get(identifier) is extension.critical:
            values[identifier] = extension.value
        elif identifier in role.criticality:
            raise Rejection(Rule.CERT_EXTENSION_CRITICALITY, _names([identifier]))
        elif identifier in _PROFILE:
            raise Rejection(Rule.CERT_EXTENSION_FORBIDDEN, _names([identifier]))
        elif extension.critical:
            raise Rejection(Rule.CERT_EXTENSION_UNKNOWN_CRITICAL, identifier.dotted_string)
        else:
            unknown.add(identifier)
    if missing := role.required.difference(values):
        raise Rejection(Rule.CERT_EXTENSION_MISSING, _names(missing))
    return values, bool(unknown)


def _role_of(listed: Iterable[Extension], key_info: bytes) -> Role:
    present = [extension.identifier for extension in listed]
    if oids.BASIC_CONSTRAINTS in present:
        return Role.CA
    is_router = oids.EXTENDED_KEY_USAGE in present or keys.is_elliptic(key_info)
    return Role.ROUTER if is_router else Role.CA


def _read_for_role(
    role: Role, values: dict[Oid, bytes], resources: Resources
) -> tuple[extensions.PublicationUris | None, tuple[str, ...]]:
    """Check the extensions that are specific to this role. Returns the contents of the SIA."""
    if role is Role.END_ENTITY:
        access = values[oids.SUBJECT_INFORMATION_ACCESS]
        return None, extensions.read_signed_object_locations(access)
    if role is Role.CHECKLIST:
        return None, ()
    if role is Role.ROUTER:
        extensions.check_router_purpose(values[oids.EXTENDED_KEY_USAGE])
        if resources.inherits:
            raise Rejection(Rule.ROUTER_RESOURCES)
        return None, ()
    extensions.check_basic_constraints(values[oids.BASIC_CONSTRAINTS])
    if role is Role.TRUST_ANCHOR and resources.inherits:
        raise Rejection(Rule.TA_INHERIT, resources)
    return extensions.read_publication(values[oids.SUBJECT_INFORMATION_ACCESS]), ()


def _read_issuer_references(
    values: dict[Oid, bytes],
) -> tuple[bytes | None, tuple[str, ...], str | None]:
    """The AKI, the CRL's URIs and the AIA. A trust anchor may have only the AKI."""
    identifier = values.get(oids.AUTHORITY_KEY_IDENTIFIER)
    key_id = None if identifier is None else extensions.read_authority_key_identifier(identifier)
    if oids.CRL_DISTRIBUTION_POINTS not in values:
        return key_id, (), None
    return (
        key_id,
        extensions.read_crl_distribution_points(values[oids.CRL_DISTRIBUTION_POINTS]),
        extensions.read_authority_information_access(values[oids.AUTHORITY_INFORMATION_ACCESS]),
    )


def _names(identifiers: Iterable[Oid]) -> str:
    names = (_PROFILE[each][0] if each in _PROFILE else each.dotted_string for each in identifiers)
    return ", ".join(sorted(names))
