"""The CMS wrapper of every signed object (RFC 6488, RFC 9589)."""

from hashlib import sha256
from typing import Annotated, NamedTuple

from cryptography.hazmat import asn1

from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule
from rpvalidator.objects import oids, signatures
from rpvalidator.objects.ber import wrapper_as_der
from rpvalidator.objects.certificate import Certificate, Role, read_certificate
from rpvalidator.objects.der import AlgorithmIdentifier, Signed, Time, decode, instant
from rpvalidator.objects.oids import Oid
from rpvalidator.objects.steps import Stepwise

_ATTRIBUTE_NAMES = {
    oids.CONTENT_TYPE: "content-type",
    oids.MESSAGE_DIGEST: "message-digest",
    oids.SIGNING_TIME: "signing-time",
    oids.BINARY_SIGNING_TIME: "binary-signing-time",
}


@asn1.sequence
class Attribute:
    type: Oid
    values: asn1.SetOf[Oid | bytes | Time | asn1.TLV]


@asn1.sequence
class IssuerAndSerialNumber:
    issuer: asn1.TLV
    serial: int


@asn1.sequence
class SignerInfo:
    version: int
    sid: Annotated[bytes, asn1.Implicit(0)] | IssuerAndSerialNumber
    digest_algorithm: AlgorithmIdentifier
    signed_attributes: Annotated[asn1.SetOf[Attribute] | None, asn1.Implicit(0)]
    signature_algorithm: AlgorithmIdentifier
    signature: bytes
    unsigned_attributes: Annotated[list[asn1.TLV] | None, asn1.Implicit(1)]


@asn1.sequence
class EncapsulatedContentInfo:
    content_type: Oid
    content: Annotated[bytes | None, asn1.Explicit(0)]


@asn1.sequence
class SignedData:
    version: int
    digest_algorithms: asn1.SetOf[AlgorithmIdentifier]
    encapsulated: EncapsulatedContentInfo
    certificates: Annotated[list[Signed] | None, asn1.Implicit(0)]
    crls: Annotated[list[asn1.TLV] | None, asn1.Implicit(1)]
    signers: asn1.SetOf[SignerInfo]


@asn1.sequence
class ContentInfo:
    content_type: Oid
    content: Annotated[SignedData, asn1.Explicit(0)]


class SignedObject(NamedTuple):
    """Content whose signature verifies under the EE certificate that came with it."""

    content: bytes
    certificate: Certificate
    signing_time: int | None
    deviations: tuple[str, ...]

    def breaking(self, rule: Rule) -> "SignedObject":
        """With one more deviation, which its content or its place shows."""
        return self._replace(deviations=(*self.deviations, rule.code))


@Stepwise
async def decode_signed_object(
    data: bytes, content_type: Oid, role: Role = Role.END_ENTITY
) -> SignedObject:
    """RFC 6488 3, steps 1 and 2. Step 3, the path, needs the issuer."""
    signed_data, deviations = _decode_wrapper(data)
    content, signed_certificate, signer = _check_signed_data(signed_data, content_type)
    certificate = await read_certificate(signed_certificate, role)
    _check_signer(signer, certificate)

    attributes = _index_attributes(signer.signed_attributes)
    if attributes[oids.CONTENT_TYPE] != content_type:
        raise Rejection(Rule.CMS_ATTRIBUTE_CONTENT_TYPE)
    if attributes[oids.MESSAGE_DIGEST] != sha256(content).digest():
        raise Rejection(Rule.CMS_MESSAGE_DIGEST)
    signing_time = attributes.get(oids.SIGNING_TIME)
    if signing_time is None:
        deviations += (Rule.CMS_SIGNING_TIME_MISSING.code,)
    elif not isinstance(signing_time, Time):
        raise Rejection(Rule.TIME_ENCODING, "the signing-time is not a time")
    if oids.BINARY_SIGNING_TIME in attributes:
        deviations += (Rule.CMS_BINARY_SIGNING_TIME.code,)

    # RFC 5652 5.4: the signature covers the attributes encoded as a SET OF.
    signed_bytes = asn1.encode_der(signer.signed_attributes)
    await signatures.verify.steps(
        certificate.key_info, signer.signature, signed_bytes, Rule.CMS_SIGNATURE
    )
    signed_at = None if signing_time is None else instant(signing_time)
    return SignedObject(content, certificate, signed_at, deviations + certificate.deviations)


def _decode_wrapper(data: bytes) -> tuple[SignedData, tuple[str, ...]]:
    deviations: tuple[str, ...] = ()
    try:
        wrapper = decode(ContentInfo, data, Rule.CMS_MALFORMED)
    except Rejection:
        repaired = wrapper_as_der(data)
        if repaired is None:
            raise
        wrapper = decode(ContentInfo, repaired, Rule.CMS_MALFORMED)
        deviations = (Rule.CMS_BER.code,)
    if wrapper.content_type != oids.SIGNED_DATA:
        raise Rejection(Rule.CMS_NOT_SIGNED_DATA, wrapper.content_type.dotted_string)
    return wrapper.content, deviations


def _check_signed_data(data: SignedData, content_type: Oid) -> tuple[bytes, Signed, SignerInfo]:
    """RFC 6488 2.1. Returns the content, its one certificate and its one signer."""
    if data.version != 3:
        raise Rejection(Rule.CMS_VERSION, data.version, 3)
    digests = data.digest_algorithms.as_list()
    if len(digests) != 1 or not digests[0].is_plain(oids.SHA256):
        found = ", ".join(each.algorithm.dotted_string for each in digests) or "none"
        raise Rejection(Rule.CMS_DIGEST_ALGORITHM, f"SignedData has {found}")
    if data.encapsulated.content_type != content_type:
        found = data.encapsulated.content_type.dotted_string
        raise Rejection(Rule.CMS_CONTENT_TYPE, found, content_type.dotted_string)
    if data.encapsulated.content is None:
        raise Rejection(Rule.CMS_CONTENT_MISSING)
    if data.certificates is None or len(data.certificates) != 1:
        raise Rejection(Rule.CMS_CERTIFICATES, len(data.certificates or ()), 1)
    if data.crls is not None:
        raise Rejection(Rule.CMS_CRLS)
    signers = data.signers.as_list()
    if len(signers) != 1:
        raise Rejection(Rule.CMS_SIGNERS, len(signers), 1)
    return data.encapsulated.content, data.certificates[0], signers[0]


def _check_signer(signer: SignerInfo, certificate: Certificate) -> None:
    """RFC 6488 2.1.6."""
    if signer.sid != certificate.key_id:
        found = signer.sid if isinstance(signer.sid, bytes) else "issuerAndSerialNumber"
        raise Rejection(Rule.CMS_SIGNER_ID, found, certificate.key_id)
    if signer.version != 3:
        raise Rejection(Rule.CMS_SIGNER_VERSION, signer.version, 3)
    if not signer.digest_algorithm.is_plain(oids.SHA256):
        found = signer.digest_algorithm.algorithm.dotted_string
        raise Rejection(Rule.CMS_DIGEST_ALGORITHM, f"SignerInfo has {found}")
    algorithm = signer.signature_algorithm
    if not (algorithm.is_plain(oids.RSA_ENCRYPTION) or algorithm.is_plain(oids.SHA256_WITH_RSA)):
        raise Rejection(Rule.CMS_SIGNATURE_ALGORITHM, algorithm.algorithm.dotted_string)
    if signer.unsigned_attributes is not None:
        raise Rejection(Rule.CMS_UNSIGNED_ATTRIBUTES)


def _index_attributes(listed: asn1.SetOf[Attribute] | None) -> dict[Oid, object]:
    """RFC 6488 2.1.6.4."""
    attributes: dict[Oid, object] = {}
    for attribute in () if listed is None else listed.as_list():
        name, values = _ATTRIBUTE_NAMES.get(attribute.type), attribute.values.as_list()
        if name is None:
            raise Rejection(Rule.CMS_ATTRIBUTE_FORBIDDEN, attribute.type.dotted_string)
        if attribute.type in attributes or len(values) != 1:
            raise Rejection(Rule.CMS_ATTRIBUTE_REPEATED, name)
        attributes[attribute.type] = values[0]
    for required in (oids.CONTENT_TYPE, oids.MESSAGE_DIGEST):
        if required not in attributes:
            raise Rejection(Rule.CMS_ATTRIBUTE_MISSING, _ATTRIBUTE_NAMES[required])
    return attributes
