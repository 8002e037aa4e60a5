"""Certificate revocation lists (RFC 6487 5, RFC 9829)."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from typing import Annotated, NamedTuple

from cryptography.hazmat import asn1

from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule
from rpvalidator.objects import keys, oids
from rpvalidator.objects.der import (
    LARGEST_NUMBER,
    AlgorithmIdentifier,
    Extension,
    Signed,
    Time,
    decode,
    x509_instant,
)
from rpvalidator.objects.extensions import read_authority_key_identifier
from rpvalidator.objects.names import read_issuer


@asn1.sequence
class RevokedCertificate:
    serial: int
    revocation_date: Time
    extensions: list[Extension] | None


@asn1.sequence
class TbsCertList:
    version: int | None
    algorithm: AlgorithmIdentifier
    issuer: asn1.TLV
    this_update: Time
    next_update: Time | None
    revoked: list[RevokedCertificate] | None
    extensions: Annotated[list[Extension] | None, asn1.Explicit(0)]


class Serials:
    """A sorted list. A set would be slow if a CA chose serial numbers with equal hashes."""

    __slots__ = ("_ascending",)

    def __init__(self, serials: Iterable[int]) -> None:
        self._ascending = sorted(serials)

    def __contains__(self, serial: int) -> bool:
        ascending = self._ascending
        index = bisect_left(ascending, serial)
        return index < len(ascending) and ascending[index] == serial

    def __iter__(self) -> Iterator[int]:
        return iter(self._ascending)


class Crl(NamedTuple):
    number: int
    this_update: int
    next_update: int
    revoked: Serials
    signature: keys.IssuerSignature
    deviations: tuple[str, ...]


def decode_crl(data: bytes) -> Crl:
    signed = decode(Signed, data, Rule.CRL_MALFORMED)
    fields = decode(TbsCertList, signed.to_be_signed, Rule.CRL_MALFORMED)
    if fields.version != 1:
        raise Rejection(Rule.CRL_VERSION, (fields.version or 0) + 1, 2)
    signature = keys.signature_value(signed, fields.algorithm)
    issuer = read_issuer(fields.issuer)

    this_update = x509_instant(fields.this_update)
    next_update = None if fields.next_update is None else x509_instant(fields.next_update)
    if next_update is None or next_update < this_update:
        raise Rejection(Rule.CRL_UPDATES)
    authority_key_id, number = _read_extensions(fields.extensions or [])
    signed_bytes = asn1.encode_der(signed.to_be_signed)
    return Crl(
        number,
        this_update,
        next_update,
        Serials(map(_read_entry, fields.revoked or ())),
        keys.IssuerSignature(issuer.text, authority_key_id, signed_bytes, signature),
        () if issuer.printable else (Rule.NAME_NOT_PRINTABLE.code,),
    )


def _read_extensions(listed: list[Extension]) -> tuple[bytes, int]:
    values = {each.identifier: each.value for each in listed if not each.critical}
    if len(listed) != 2 or values.keys() != {oids.AUTHORITY_KEY_IDENTIFIER, oids.CRL_NUMBER}:
        found = ", ".join(each.identifier.dotted_string for each in listed) or "none"
        raise Rejection(Rule.CRL_EXTENSIONS, found, "authority key identifier and CRL number")
    number = decode(int, values[oids.CRL_NUMBER], Rule.CRL_NUMBER)
    if not 0 <= number <= LARGEST_NUMBER:
        raise Rejection(Rule.CRL_NUMBER, number)
    return read_authority_key_identifier(values[oids.AUTHORITY_KEY_IDENTIFIER]), number


def _read_entry(entry: RevokedCertificate) -> int:
    if not 0 < entry.serial <= LARGEST_NUMBER:
        raise Rejection(Rule.CRL_ENTRY_SERIAL, entry.serial)
    if entry.extensions is not None:
        raise Rejection(Rule.CRL_ENTRY_EXTENSIONS, f"serial {entry.serial}")
    return entry.serial
