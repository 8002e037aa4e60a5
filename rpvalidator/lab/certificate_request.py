"""PKCS #10 requests for router certificates (RFC 8209 3.2, RFC 8608, RFC 6487 6)."""

import re
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec

from rpvalidator.lab import extensions
from rpvalidator.lab.keys import describe_router_key
from rpvalidator.model.errors import InputError, reading
from rpvalidator.model.text import decode_text

_MOST_BYTES = 1 << 16
_EXTENSION_REQUEST = "1.2.840.113549.1.9.14"
_ALLOWED = extensions.BASIC_CONSTRAINTS, extensions.KEY_USAGE, extensions.EKU, extensions.SIA
_REMEDY = "`rpvalidator bgpsec keygen` makes a valid request"


@dataclass(frozen=True, slots=True)
class RouterRequest:
    """The only fields taken from a request. A requested cA bit or SIA is ignored."""

    key: ec.EllipticCurvePublicKey
    router_id: str | None  # eight hexadecimal digits (RFC 8209 3.1.1)


def read_request(path: Path) -> RouterRequest:
    with reading(path, "request"), path.open("rb") as file:
        data = file.read(_MOST_BYTES)
    try:
        request = _load(data)
        key = _checked_key(request)
        _check_signature(request)
        _check_attributes(request)
        return RouterRequest(key, _router_id(request.subject))
    except InputError as error:
        cause = str(error)
    except x509.InvalidVersion:
        cause = "its version is not 0 (RFC 6487 6.1.1)"
    except x509.DuplicateExtension:
        cause = "it asks for one extension twice (RFC 5280 4.2)"
    except UnsupportedAlgorithm:
        cause = "its key is not ECDSA on the curve P-256 (RFC 8608 3.1)"
    except (ValueError, TypeError, x509.UnsupportedGeneralNameType):
        cause = "it is not a PKCS #10 request in PEM or DER"
    raise InputError(f"{path}: {cause}; {_REMEDY}")


def _load(data: bytes) -> x509.CertificateSigningRequest:
    text = decode_text(data, replace=True)
    if "-----BEGIN" not in text:
        return x509.load_der_x509_csr(data)
    if "PRIVATE KEY-----" in text and "REQUEST-----" not in text:
        raise InputError("it is a private key, not a request; keep the key on the router")
    return x509.load_pem_x509_csr("\n".join(map(str.strip, text.split("\n"))).encode())


def _checked_key(request: x509.CertificateSigningRequest) -> ec.EllipticCurvePublicKey:
    key = request.public_key()
    if not isinstance(key, ec.EllipticCurvePublicKey) or not isinstance(key.curve, ec.SECP256R1):
        raise UnsupportedAlgorithm("another kind of key")
    # The library reads other forms of the key too, and does not report which form it read.
    if describe_router_key(key)[0] not in request.tbs_certrequest_bytes:
        raise InputError("its key is not an uncompressed point on a named curve (RFC 8608 3.1)")
    return key


def _check_signature(request: x509.CertificateSigningRequest) -> None:
    if request.signature_algorithm_oid != x509.SignatureAlgorithmOID.ECDSA_WITH_SHA256:
        raise InputError("it is not signed with ecdsa-with-SHA256 (RFC 8608 2.2.1)")
    if not request.is_signature_valid:
        raise InputError("its signature is wrong, so it does not prove possession of the key")


def _check_attributes(request: x509.CertificateSigningRequest) -> None:
    for attribute in request.attributes:
        if (found := attribute.oid.dotted_string) != _EXTENSION_REQUEST:
            raise InputError(f"it has the attribute {found}, which RFC 6487 6.1.1 does not allow")
    for extension in request.extensions:
        value = extension.value
        if (found := extension.oid.dotted_string) not in _ALLOWED:
            raise InputError(f"it asks for the extension {found}, which RFC 6487 6.3 forbids")
        if isinstance(value, x509.BasicConstraints) and value.path_length is not None:
            raise InputError("it has a pathLengthConstraint, which RFC 6487 6.3 forbids")
        if isinstance(value, x509.ExtendedKeyUsage) and not any(
            purpose.dotted_string == extensions.BGPSEC_ROUTER for purpose in value
        ):
            raise InputError("its extended key usage lacks id-kp-bgpsec-router (RFC 8209 3.2)")


def _router_id(subject: x509.Name) -> str | None:
    for attribute in subject.get_attributes_for_oid(x509.NameOID.SERIAL_NUMBER):
        if re.fullmatch(r"[0-9A-Fa-f]{8}", str(attribute.value)):
            return str(attribute.value).upper()
    return None
