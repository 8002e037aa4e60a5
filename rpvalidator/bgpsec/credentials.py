"""Reads and writes a router's private key, certificate request and unvalidated certificates."""

import re
from base64 import b64decode
from ipaddress import IPv4Address

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256

from rpvalidator.model.errors import InputError
from rpvalidator.model.findings import Rejection
from rpvalidator.model.payloads import RouterKey
from rpvalidator.model.resources import MAX_ASN, Ranges
from rpvalidator.model.rules import Rule
from rpvalidator.model.text import decode_text
from rpvalidator.objects import oids
from rpvalidator.objects.delegations import AsIdentifiers
from rpvalidator.objects.der import decode

_MOST_AS_NUMBERS = 65536
_PEM = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----(.*?)-----END \1-----", re.DOTALL)
_UNREADABLE = (
    ValueError,
    UnsupportedAlgorithm,
    Rejection,
    x509.DuplicateExtension,
    x509.InvalidVersion,
    x509.UnsupportedGeneralNameType,
)


def key_identifier(key: ec.EllipticCurvePublicKey) -> bytes:
    """RFC 6487 4.8.2."""
    return x509.SubjectKeyIdentifier.from_public_key(key).digest


def generate_private_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def encode_private_key(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def certificate_request(
    key: ec.EllipticCurvePrivateKey, asn: int | None = None, router_id: IPv4Address | None = None
) -> bytes:
    """PKCS #10 in PEM (RFC 8209 3.2, RFC 8608 2.2.1).

    The subject is empty, as RFC 6487 6.1.1 prefers, or else named as RFC 8209 3.1.1 recommends.
    """
    names = []
    if asn is not None:
        names.append(x509.NameAttribute(oids.COMMON_NAME, f"ROUTER-{asn:08X}"))
    if router_id is not None:
        names.append(x509.NameAttribute(oids.SERIAL_NUMBER, f"{int(router_id):08X}"))
    builder = x509.CertificateSigningRequestBuilder(x509.Name(names)).add_extension(
        x509.ExtendedKeyUsage([oids.BGPSEC_ROUTER]), critical=False
    )
    return builder.sign(key, SHA256()).public_bytes(serialization.Encoding.PEM)


def read_private_key(data: bytes) -> ec.EllipticCurvePrivateKey:
    """A P-256 key in PEM or DER, as PKCS #8 or SEC 1."""
    encrypted = "the key is encrypted; write a plain copy with `openssl pkey`"
    if b"Proc-Type: 4,ENCRYPTED" in data:
        raise InputError(encrypted)
    try:
        key = serialization.load_der_private_key(_as_der(data, "PRIVATE KEY")[0], None)
    except TypeError:
        raise InputError(encrypted) from None
    except (ValueError, UnsupportedAlgorithm):
        raise InputError(
            "this is not a private key in PEM or DER; `rpvalidator bgpsec keygen` makes one"
        ) from None
    if not isinstance(key, ec.EllipticCurvePrivateKey) or not isinstance(key.curve, ec.SECP256R1):
        raise InputError("this is not a P-256 key; `rpvalidator bgpsec keygen` makes one")
    return key


def read_router_certificates(data: bytes) -> list[RouterKey]:
    """The keys of a DER certificate, or of each in a PEM text. Nothing about them is validated."""
    try:
        certificates = map(x509.load_der_x509_certificate, _as_der(data, "CERTIFICATE"))
        return [key for certificate in certificates for key in _keys_of(certificate)]
    except InputError:
        raise
    except _UNREADABLE:
        raise InputError("this is not a certificate in PEM or DER") from None


def _as_der(data: bytes, label: str) -> list[bytes]:
    """PEM is read here so that it may be indented, as in an RFC, or saved in any encoding."""
    blocks = _PEM.findall(decode_text(data, replace=True))
    bodies = [body for name, body in blocks if name.endswith(label)]
    return [b64decode("".join(body.split())) for body in bodies] or [data]


def _keys_of(certificate: x509.Certificate) -> list[RouterKey]:
    key = certificate.public_key()
    if not isinstance(key, ec.EllipticCurvePublicKey) or not isinstance(key.curve, ec.SECP256R1):
        raise InputError("this is not a router certificate: its key is not a P-256 key")
    extensions = {each.oid: each.value for each in certificate.extensions}
    stated = extensions.get(oids.SUBJECT_KEY_IDENTIFIER)
    ski = stated.digest if stated else key_identifier(key)
    resources = extensions.get(oids.AS_RESOURCES)
    ranges = _as_ranges(resources.public_bytes()) if resources else ()
    if not ranges:
        raise InputError("this is not a router certificate: it lists no AS number")
    if sum(last - first + 1 for first, last in ranges) > _MOST_AS_NUMBERS:
        raise InputError(f"the certificate lists more than {_MOST_AS_NUMBERS:,} AS numbers")
    key_info = key.public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    expires = int(certificate.not_valid_after_utc.timestamp())
    return [
        RouterKey(asn, ski, key_info, "", expires)
        for first, last in ranges
        for asn in range(first, last + 1)
    ]


def _as_ranges(extension: bytes) -> Ranges:
    """The strict decoder is not used, because it refuses the certificates in RFC 8608."""
    choice = decode(AsIdentifiers, extension, Rule.RESOURCES_MALFORMED).asnum
    entries = (choice.entries if choice else None) or ()
    ranges = [(each, each) if isinstance(each, int) else (each.min, each.max) for each in entries]
    if not all(0 <= first <= last <= MAX_ASN for first, last in ranges):
        raise InputError("the certificate's AS numbers are out of range or run backwards")
    return tuple(ranges)
