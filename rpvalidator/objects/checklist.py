"""Signed checklists (RFC 9323 4 and 5)."""

import re
from collections.abc import Sequence
from typing import Annotated, NamedTuple

from cryptography.hazmat import asn1

from rpvalidator.model.findings import Rejection
from rpvalidator.model.resources import Resources
from rpvalidator.model.rules import Rule
from rpvalidator.objects import oids
from rpvalidator.objects.certificate import Role
from rpvalidator.objects.delegations import AsIdentifiers, IpAddressBlocks, read_resources
from rpvalidator.objects.der import AlgorithmIdentifier, check_version, decode
from rpvalidator.objects.signed import SignedObject, decode_signed_object

_PORTABLE_FILENAME = re.compile(r"[A-Za-z0-9._-]*")


@asn1.sequence
class ResourceBlock:
    """Its types are those of RFC 3779, less what `read_resource_block` refuses."""

    asns: Annotated[AsIdentifiers | None, asn1.Explicit(0)]
    addresses: Annotated[IpAddressBlocks | None, asn1.Explicit(1)]


@asn1.sequence
class FileNameAndHash:
    name: asn1.IA5String | None
    hash: bytes


@asn1.sequence
class RpkiSignedChecklist:
    version: Annotated[int | None, asn1.Explicit(0)]
    mistagged_version: Annotated[int | None, asn1.Implicit(0)]
    resources: ResourceBlock
    digest_algorithm: AlgorithmIdentifier
    entries: list[FileNameAndHash]


class Entry(NamedTuple):
    name: str | None
    sha256: bytes


class Checklist(NamedTuple):
    signed: SignedObject
    resources: Resources
    entries: tuple[Entry, ...]


def decode_checklist(data: bytes) -> Checklist:
    """The steps of section 5."""
    signed = decode_signed_object(data, oids.CHECKLIST, Role.CHECKLIST)
    content = decode(RpkiSignedChecklist, signed.content, Rule.RSC_MALFORMED)
    check_version(content.version, content.mistagged_version, 0, Rule.RSC_VERSION)
    resources = read_resource_block(content.resources)
    if not content.digest_algorithm.is_plain(oids.SHA256):
        found = content.digest_algorithm.algorithm.dotted_string
        raise Rejection(Rule.RSC_DIGEST_ALGORITHM, found)
    entries = read_entries(content)
    check_entries(entries)

    certified = signed.certificate.resources  # steps 2 and 3
    if certified.inherits:
        raise Rejection(Rule.RSC_INHERIT, certified)
    if not certified.encompasses(resources):
        raise Rejection(Rule.RSC_OVERCLAIM, resources.beyond(certified))
    return Checklist(signed, resources, entries)


def read_resource_block(block: ResourceBlock) -> Resources:
    """4.2."""
    if block.addresses is None and block.asns is None:
        raise Rejection(Rule.RSC_RESOURCES, "there are none")
    addresses = asn1.encode_der(block.addresses) if block.addresses else None
    asns = asn1.encode_der(block.asns) if block.asns else None
    try:
        resources = read_resources(addresses, asns)
    except Rejection as rejection:  # its own code would blame the certificate
        raise Rejection(Rule.RSC_RESOURCES, rejection) from None
    if resources.inherits:
        raise Rejection(Rule.RSC_RESOURCES, resources)
    return resources


def read_entries(content: RpkiSignedChecklist) -> tuple[Entry, ...]:
    return tuple(
        Entry(None if each.name is None else each.name.as_str(), each.hash)
        for each in content.entries
    )


def check_entries(entries: Sequence[Entry]) -> None:
    """4.4. An entry is identified by its name, or by its hash if it has no name."""
    if not entries:
        raise Rejection(Rule.RSC_MALFORMED, "it has no entries")
    seen: set[str | bytes] = set()
    for name, digest in entries:
        if name is not None and not _PORTABLE_FILENAME.fullmatch(name):
            raise Rejection(Rule.RSC_FILE_NAME, repr(name), "only letters, digits and . _ -")
        if len(digest) != 32:
            raise Rejection(Rule.RSC_FILE_HASH, f"{8 * len(digest)} bits")
        identity = digest if name is None else name
        if identity in seen:
            raise Rejection(Rule.RSC_FILE_DUPLICATE, identity)
        seen.add(identity)
