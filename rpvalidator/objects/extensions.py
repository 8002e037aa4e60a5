"""The values of certificate extensions (RFC 6487 4.8.1 to 4.8.9).

Most extensions have the same value in all certificates of one issuer, so their readers are cached.
"""

from functools import lru_cache
from typing import Annotated, NamedTuple

from cryptography.hazmat import asn1

from rpvalidator.model import uri
from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule
from rpvalidator.objects import oids
from rpvalidator.objects.der import decode
from rpvalidator.objects.oids import Oid

_URI_TAG = b"\x86"  # GeneralName's uniformResourceIdentifier

# Each of these values has only one DER encoding.
_CA_WITHOUT_PATH_LENGTH = bytes.fromhex("30030101ff")
_KEY_CERT_SIGN_AND_CRL_SIGN = bytes.fromhex("03020106")
_DIGITAL_SIGNATURE = bytes.fromhex("03020780")
_OCTET_STRING_OF_20 = bytes.fromhex("0414")
_KEY_IDENTIFIER_ALONE = bytes.fromhex("30168014")

_cached = lru_cache(maxsize=8)


@asn1.sequence
class AccessDescription:
    method: Oid
    location: asn1.TLV


@asn1.sequence
class DistributionPointName:
    """A CHOICE under an explicit tag, which is encoded as an implicitly tagged SEQUENCE is."""

    full_name: Annotated[list[asn1.TLV] | None, asn1.Implicit(0)]
    relative_name: Annotated[list[asn1.TLV] | None, asn1.Implicit(1)]


@asn1.sequence
class DistributionPoint:
    name: Annotated[DistributionPointName | None, asn1.Implicit(0)]
    reasons: Annotated[asn1.BitString | None, asn1.Implicit(1)]
    crl_issuer: Annotated[list[asn1.TLV] | None, asn1.Implicit(2)]


@asn1.sequence
class PolicyQualifier:
    identifier: Oid
    qualifier: asn1.TLV


@asn1.sequence
class PolicyInformation:
    policy: Oid
    qualifiers: list[PolicyQualifier] | None


_ACCESS_DESCRIPTIONS = list[AccessDescription]


class PublicationUris(NamedTuple):
    """Where a CA publishes."""

    directory: str
    manifests: tuple[str, ...]  # file names in the directory, the preferred one first
    notify: str | None


def check_basic_constraints(value: bytes) -> None:
    if value != _CA_WITHOUT_PATH_LENGTH:
        raise Rejection(Rule.CERT_BASIC_CONSTRAINTS, value, _CA_WITHOUT_PATH_LENGTH)


def check_subject_key_identifier(value: bytes, key_id: bytes) -> None:
    if value != _OCTET_STRING_OF_20 + key_id:
        raise Rejection(Rule.CERT_SKI, value[2:], key_id)


def read_authority_key_identifier(value: bytes) -> bytes:
    if len(value) != len(_KEY_IDENTIFIER_ALONE) + 20 or not value.startswith(_KEY_IDENTIFIER_ALONE):
        raise Rejection(Rule.CERT_AKI, value)
    return value[-20:]


def check_key_usage(value: bytes, *, ca: bool) -> None:
    if value != (_KEY_CERT_SIGN_AND_CRL_SIGN if ca else _DIGITAL_SIGNATURE):
        expected = "keyCertSign and cRLSign alone" if ca else "digitalSignature alone"
        raise Rejection(Rule.CERT_KEY_USAGE, value, expected)


def check_router_purpose(value: bytes) -> None:
    purposes = decode(list[Oid], value, Rule.CERT_EKU)
    if oids.BGPSEC_ROUTER not in purposes:
        raise Rejection(Rule.CERT_EKU, ", ".join(purpose.dotted_string for purpose in purposes))


@_cached
def read_crl_distribution_points(value: bytes) -> tuple[str, ...]:
    """The rsync URIs of the issuer's CRL.

    RFC 6487 requires one distribution point, but BBN's conformance suite accepts two.
    Validation uses only the CRL that the manifest lists.
    """
    locations: list[str] = []
    for point in decode(list[DistributionPoint], value, Rule.CERT_CRLDP):
        if point.reasons is not None:
            raise Rejection(Rule.CERT_CRLDP, "it has reasons")
        if point.crl_issuer is not None:
            raise Rejection(Rule.CERT_CRLDP, "it has a cRLIssuer")
        if not point.name or not point.name.full_name or point.name.relative_name is not None:
            raise Rejection(Rule.CERT_CRLDP, "it is not a fullName")
        if any(name.tag_bytes != _URI_TAG for name in point.name.full_name):
            raise Rejection(Rule.CERT_CRLDP, "it has a name that is not a URI")
        locations += map(_text, point.name.full_name)
    return _rsync_uris(locations, Rule.CERT_CRLDP, "the CRL")


@_cached
def read_authority_information_access(value: bytes) -> str:
    """The URI of the issuer's certificate. It is often wrong, so validation does not use it."""
    (issuers,) = _locations(value, Rule.CERT_AIA, oids.CA_ISSUERS)
    return _rsync_uris(issuers, Rule.CERT_AIA, "caIssuers")[0]


def read_publication(value: bytes) -> PublicationUris:
    """The SIA of a CA certificate: RFC 6487 4.8.8.1, RFC 8182 3.2 and RFC 9286 6.1."""
    repositories, manifests, notifications = _locations(
        value, Rule.CERT_SIA, oids.CA_REPOSITORY, oids.RPKI_MANIFEST, oids.RPKI_NOTIFY
    )
    directories = _rsync_uris(repositories, Rule.CERT_SIA, "caRepository")
    files = [uri.split_file(each) for each in _rsync_uris(manifests, Rule.CERT_SIA, "rpkiManifest")]
    notify = next(filter(None, map(uri.https_uri, notifications)), None)
    if notifications and notify is None:
        raise Rejection(Rule.CERT_SIA, notifications[0], "a safe HTTPS URI for rpkiNotify")
    with_a_manifest = {place for place, name in files if name}
    for preferred in directories:
        directory = preferred.rstrip("/") + "/"
        if directory in with_a_manifest:
            names = tuple(name for place, name in files if place == directory and name)
            return PublicationUris(directory, names, notify)
    raise Rejection(Rule.CERT_SIA, "".join(files[0]), f"a manifest in {directories[0]}")


def read_signed_object_locations(value: bytes) -> tuple[str, ...]:
    """The SIA of an EE certificate. RFC 6487 4.8.8.2 forbids rpkiNotify, but it is common."""
    locations, _ = _locations(value, Rule.CERT_SIA, oids.SIGNED_OBJECT, oids.RPKI_NOTIFY)
    return _rsync_uris(locations, Rule.CERT_SIA, "signedObject")


def first_written_location(value: bytes) -> str:
    """The first URI that the function above gives, before it is normalised."""
    locations, _ = _locations(value, Rule.CERT_SIA, oids.SIGNED_OBJECT, oids.RPKI_NOTIFY)
    return next(filter(uri.rsync_uri, locations))


@_cached
def check_policies(value: bytes) -> None:
    policies = decode(list[PolicyInformation], value, Rule.CERT_POLICY)
    if [each.policy for each in policies] != [oids.RPKI_POLICY]:
        found = ", ".join(each.policy.dotted_string for each in policies) or "none"
        raise Rejection(Rule.CERT_POLICY, found, f"{oids.RPKI_POLICY.dotted_string} alone")
    qualifiers = policies[0].qualifiers
    if qualifiers is not None and [each.identifier for each in qualifiers] != [oids.CPS_QUALIFIER]:
        raise Rejection(Rule.CERT_POLICY, "its qualifiers are not one CPS pointer")


def _locations(value: bytes, rule: Rule, *methods: Oid) -> list[list[str]]:
    """The URIs given for each of the allowed access methods."""
    locations: list[list[str]] = [[] for _ in methods]
    for description in decode(_ACCESS_DESCRIPTIONS, value, rule):
        if description.method not in methods:
            raise Rejection(rule, f"it has the access method {description.method.dotted_string}")
        if description.location.tag_bytes == _URI_TAG:
            locations[methods.index(description.method)].append(_text(description.location))
    return locations


def _text(name: asn1.TLV) -> str:
    return str(name.data, "latin-1")


def _rsync_uris(locations: list[str], rule: Rule, purpose: str) -> tuple[str, ...]:
    usable = tuple(filter(None, map(uri.rsync_uri, locations)))
    if not usable:
        raise Rejection(rule, ", ".join(locations) or "none", f"a safe rsync URI for {purpose}")
    return usable
