"""Public keys: RSA for the RPKI (RFC 7935), P-256 for routers (RFC 8608)."""

from hashlib import sha1
from typing import NamedTuple, cast

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat import asn1
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import load_der_public_key

from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule
from rpvalidator.objects import oids
from rpvalidator.objects.der import AlgorithmIdentifier, Signed, decode

RsaKey = rsa.RSAPublicKey

# A SubjectPublicKeyInfo with a 2048-bit modulus and the exponent 65537 has only one DER encoding.
# A key is therefore checked by comparing the bytes before and after the modulus.
_RSA_ALGORITHM = bytes.fromhex("30820122 300d 06092a864886f70d010101 0500 0382010f00")
_RSA_BEFORE_MODULUS = _RSA_ALGORITHM + bytes.fromhex("3082010a 0282010100")
_RSA_AFTER_MODULUS = bytes.fromhex("0203010001")
_RSA_LENGTH = len(_RSA_BEFORE_MODULUS) + 256 + len(_RSA_AFTER_MODULUS)


@asn1.sequence
class SubjectPublicKeyInfo:
    algorithm: AlgorithmIdentifier
    key: asn1.BitString


@asn1.sequence
class RsaPublicKey:
    modulus: int
    exponent: int


class IssuerSignature(NamedTuple):
    """The fields needed to verify a certificate or a CRL against its issuer."""

    issuer: str
    authority_key_id: bytes | None
    signed_bytes: bytes
    value: bytes


def rsa_key_identifier(key_info: bytes) -> bytes:
    """Check an RSA key against RFC 7935 3, and return its identifier (RFC 6487 4.8.2)."""
    if (
        len(key_info) == _RSA_LENGTH
        and key_info.startswith(_RSA_BEFORE_MODULUS)
        and key_info.endswith(_RSA_AFTER_MODULUS)
        and key_info[len(_RSA_BEFORE_MODULUS)] & 0x80
    ):
        return sha1(key_info[len(_RSA_ALGORITHM) :]).digest()
    info = decode(SubjectPublicKeyInfo, key_info, Rule.KEY_ALGORITHM)
    algorithm = info.algorithm
    if algorithm.algorithm != oids.RSA_ENCRYPTION or algorithm.parameters != asn1.Null():
        found = algorithm.algorithm.dotted_string
        raise Rejection(Rule.KEY_ALGORITHM, found, "rsaEncryption with NULL parameters")
    key = decode(RsaPublicKey, info.key.as_bytes(), Rule.KEY_ALGORITHM)
    if key.exponent != 65537:
        raise Rejection(Rule.KEY_SIZE, key.exponent, "the exponent 65537")
    raise Rejection(Rule.KEY_SIZE, f"{key.modulus.bit_length()} bits", "2048 bits")


def is_elliptic(key_info: bytes) -> bool:
    info = decode(SubjectPublicKeyInfo, key_info, Rule.KEY_ALGORITHM)
    return info.algorithm.algorithm == oids.EC_PUBLIC_KEY


def router_key_identifier(key_info: bytes) -> bytes:
    """Check a router key against RFC 8608 3.1, and return its identifier."""
    info = decode(SubjectPublicKeyInfo, key_info, Rule.KEY_ROUTER)
    algorithm, point = info.algorithm, info.key.as_bytes()
    if algorithm.algorithm != oids.EC_PUBLIC_KEY or algorithm.parameters != oids.SECP256R1:
        raise Rejection(Rule.KEY_ROUTER, "another algorithm or curve")
    if point[:1] != b"\x04" or info.key.padding_bits():
        raise Rejection(Rule.KEY_ROUTER, "another form of point")
    try:
        ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), point)
    except ValueError:
        raise Rejection(Rule.KEY_ROUTER, "the point is not on the curve") from None
    return sha1(point).digest()


def load_rsa_key(key_info: bytes) -> RsaKey:
    """Load a key that `rsa_key_identifier` has checked."""
    try:
        return cast(RsaKey, load_der_public_key(key_info))
    except (ValueError, UnsupportedAlgorithm) as error:
        raise Rejection(Rule.KEY_ALGORITHM, error) from None


def signature_value(signed: Signed, inner: AlgorithmIdentifier) -> bytes:
    """The signature of a certificate or CRL, once both copies of its algorithm are checked."""
    for place, identifier in (("inner", inner), ("outer", signed.algorithm)):
        if not identifier.is_plain(oids.SHA256_WITH_RSA):
            found = f"{place} algorithm {identifier.algorithm.dotted_string}"
            raise Rejection(Rule.SIGNATURE_ALGORITHM, found)
    if inner.parameters != signed.algorithm.parameters:  # RFC 5280 4.1.1.2
        raise Rejection(Rule.SIGNATURE_ALGORITHM, "the inner and outer parameters differ")
    if signed.signature.padding_bits():
        raise Rejection(Rule.PATH_SIGNATURE, "it is not a whole number of octets")
    return signed.signature.as_bytes()
