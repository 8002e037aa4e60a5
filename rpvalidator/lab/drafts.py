"""Certificates, CRLs and signed objects before they are signed.

Every part can be changed or left out. A defect is a function that changes a draft.
"""

from dataclasses import dataclass, field
from hashlib import sha256

from rpvalidator.lab import der
from rpvalidator.lab.keys import Key

SHA256 = "2.16.840.1.101.3.4.2.1"
SHA256_WITH_RSA = "1.2.840.113549.1.1.11"
RSA_ENCRYPTION = "1.2.840.113549.1.1.1"
SIGNED_DATA = "1.2.840.113549.1.7.2"
CONTENT_TYPE = "1.2.840.113549.1.9.3"
MESSAGE_DIGEST = "1.2.840.113549.1.9.4"
SIGNING_TIME = "1.2.840.113549.1.9.5"
COMMON_NAME = "2.5.4.3"
SERIAL_NUMBER = "2.5.4.5"

Extensions = dict[str, bytes]
"""Whole encoded extensions, by object identifier."""


def algorithm(identifier: str, parameters: bytes = der.NULL) -> bytes:
    return der.sequence(der.oid(identifier), parameters)


def name(common_name: str, serial_number: str = "") -> bytes:
    parts = {COMMON_NAME: common_name} | ({SERIAL_NUMBER: serial_number} if serial_number else {})
    pairs = (
        der.sequence(der.oid(kind), der.printable_string(text)) for kind, text in parts.items()
    )
    return der.sequence(*map(der.set_of, pairs))


def extension(identifier: str, value: bytes, *, critical: bool = False) -> Extensions:
    flag = der.TRUE if critical else b""
    return {identifier: der.sequence(der.oid(identifier), flag, der.octet_string(value))}


def attribute(identifier: str, *values: bytes) -> bytes:
    return der.sequence(der.oid(identifier), der.set_of(*values))


@dataclass(kw_only=True)
class _Issued:
    signer: Key
    issuer: bytes
    extensions: Extensions
    algorithm: bytes = algorithm(SHA256_WITH_RSA)

    def _sign(self, *fields: bytes) -> bytes:
        body = der.sequence(*fields)
        return der.sequence(body, self.algorithm, der.bit_string(self.signer.sign(body)))


@dataclass(kw_only=True)
class CertificateDraft(_Issued):
    serial: int
    subject: bytes
    not_before: bytes
    not_after: bytes
    key_info: bytes
    version: int = 2
    unique_ids: bytes = b""

    def encode(self) -> bytes:
        return self._sign(
            der.tagged(0, der.integer(self.version)),
            der.integer(self.serial),
            self.algorithm,
            self.issuer,
            der.sequence(self.not_before, self.not_after),
            self.subject,
            self.key_info,
            self.unique_ids,
            der.tagged(3, der.sequence(*self.extensions.values())),
        )


@dataclass(kw_only=True)
class CrlDraft(_Issued):
    this_update: bytes
    next_update: bytes
    entries: list[bytes]
    version: int = 1

    def encode(self) -> bytes:
        return self._sign(
            der.integer(self.version),
            self.algorithm,
            self.issuer,
            self.this_update,
            self.next_update,
            der.sequence(*self.entries) if self.entries else b"",
            der.tagged(0, der.sequence(*self.extensions.values())),
        )


@dataclass(kw_only=True)
class SignedDraft:
    content_type: str
    content: bytes | None
    certificate: CertificateDraft
    signer: Key
    signer_id: bytes
    signed_at: int
    attributes: dict[str, bytes] = field(default_factory=dict)  # these replace the usual ones
    outer_type: str = SIGNED_DATA
    version: int = 3
    digest: bytes = algorithm(SHA256, b"")
    certificate_count: int = 1
    crls: bytes = b""
    signer_count: int = 1
    signer_version: int = 3
    signature_algorithm: bytes = algorithm(RSA_ENCRYPTION)
    unsigned_attributes: bytes = b""
    ber: bool = False

    def encode(self) -> bytes:
        content = b"" if self.content is None else der.tagged(0, der.octet_string(self.content))
        signed_data = der.sequence(
            der.integer(self.version),
            der.set_of(self.digest),
            der.sequence(der.oid(self.content_type), content),
            der.tagged(0, self.certificate.encode() * self.certificate_count),
            self.crls,
            der.set_of(self._signer_info() * self.signer_count),
        )
        fields = der.oid(self.outer_type) + der.tagged(0, signed_data)
        return b"\x30\x80" + fields + b"\x00\x00" if self.ber else der.sequence(fields)

    def _signer_info(self) -> bytes:
        usual = {
            CONTENT_TYPE: der.oid(self.content_type),
            MESSAGE_DIGEST: der.octet_string(sha256(self.content or b"").digest()),
            SIGNING_TIME: der.time(self.signed_at),
        }
        chosen = {each: attribute(each, value) for each, value in usual.items()} | self.attributes
        return der.sequence(
            der.integer(self.signer_version),
            der.element(0x80, self.signer_id),
            self.digest,
            der.tagged(0, *sorted(chosen.values())),
            self.signature_algorithm,
            der.octet_string(self.signer.sign(der.set_of(*chosen.values()))),
            self.unsigned_attributes,
        )
