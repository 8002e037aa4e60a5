"""Manifests (RFC 9286 4 and 5.1)."""

import re
from typing import Annotated, NamedTuple

from cryptography.hazmat import asn1

from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import format_time
from rpvalidator.objects import oids
from rpvalidator.objects.der import LARGEST_NUMBER, Time, check_version, decode, instant
from rpvalidator.objects.oids import Oid
from rpvalidator.objects.signed import SignedObject, decode_signed_object
from rpvalidator.objects.steps import Stepwise

# Any three-letter extension is allowed, so a new object type does not invalidate a manifest.
_FILE_NAME = re.compile(r"[A-Za-z0-9_-]{1,251}\.[A-Za-z]{3}")


@asn1.sequence
class FileAndHash:
    file: asn1.IA5String
    hash: asn1.BitString


@asn1.sequence
class ManifestContent:
    version: Annotated[int | None, asn1.Explicit(0)]
    mistagged_version: Annotated[int | None, asn1.Implicit(0)]
    number: int
    this_update: Time
    next_update: Time
    hash_algorithm: Oid
    files: list[FileAndHash]


class Manifest(NamedTuple):
    signed: SignedObject
    number: int
    this_update: int
    next_update: int
    hashes: dict[str, bytes]
    size: int  # of the whole file


@Stepwise
async def decode_manifest(data: bytes, most_entries: int) -> Manifest:
    signed = await decode_signed_object.steps(data, oids.MANIFEST)
    if any(signed.certificate.resources):
        raise Rejection(Rule.MANIFEST_RESOURCES, signed.certificate.resources)
    number, this_update, next_update, hashes = read_content(signed.content, most_entries)
    if "".join(hashes).count(".crl") > 1:  # the only dot in a name begins its extension
        signed = signed.breaking(Rule.MANIFEST_SECOND_CRL)
    return Manifest(signed, number, this_update, next_update, hashes, len(data))


def read_content(data: bytes, most_entries: int) -> tuple[int, int, int, dict[str, bytes]]:
    """The number, thisUpdate, nextUpdate and file list."""
    content = decode(ManifestContent, data, Rule.MANIFEST_MALFORMED)
    check_version(content.version, content.mistagged_version, 0, Rule.MANIFEST_VERSION)
    if not 0 <= content.number <= LARGEST_NUMBER:
        raise Rejection(Rule.MANIFEST_NUMBER, content.number)
    if asn1.UTCTime in (type(content.this_update), type(content.next_update)):
        raise Rejection(Rule.TIME_ENCODING, "UTCTime", "GeneralizedTime")
    this_update, next_update = instant(content.this_update), instant(content.next_update)
    if not this_update < next_update:
        found = f"{format_time(this_update)} to {format_time(next_update)}"
        raise Rejection(Rule.MANIFEST_UPDATES, found)
    if content.hash_algorithm != oids.SHA256:
        raise Rejection(Rule.MANIFEST_HASH_ALGORITHM, content.hash_algorithm.dotted_string)
    if len(content.files) > most_entries:
        raise Rejection(Rule.LIMIT_MANIFEST_ENTRIES, len(content.files), f"at most {most_entries}")
    return content.number, this_update, next_update, _read_files(content.files)


def _read_files(entries: list[FileAndHash]) -> dict[str, bytes]:
    hashes: dict[str, bytes] = {}
    for entry in entries:
        name, digest = entry.file.as_str(), entry.hash.as_bytes()
        if not _FILE_NAME.fullmatch(name):
            raise Rejection(Rule.MANIFEST_FILE_NAME, repr(name))
        if len(digest) != 32 or entry.hash.padding_bits():
            raise Rejection(Rule.MANIFEST_FILE_HASH, name)
        if name in hashes:
            raise Rejection(Rule.MANIFEST_FILE_DUPLICATE, name)
        hashes[name] = digest
    return hashes
