"""The eContent of each kind of signed object."""

from collections.abc import Iterable, Mapping

from rpvalidator.lab import der
from rpvalidator.lab.drafts import SHA256, algorithm
from rpvalidator.lab.extensions import AFI, address_blocks, as_identifiers, prefix_bits
from rpvalidator.model.resources import Prefix, Resources

ROA = "1.2.840.113549.1.9.16.1.24"
MANIFEST = "1.2.840.113549.1.9.16.1.26"
GHOSTBUSTERS = "1.2.840.113549.1.9.16.1.35"
CHECKLIST = "1.2.840.113549.1.9.16.1.48"
ASPA = "1.2.840.113549.1.9.16.1.49"
TAK = "1.2.840.113549.1.9.16.1.50"
PREFIX_LIST = "1.2.840.113549.1.9.16.1.51"


def roa(asn: int, prefixes: Iterable[tuple[Prefix, int]]) -> bytes:
    families: dict[int, list[bytes]] = {}
    for prefix, most in sorted(prefixes):
        max_length = b"" if most == prefix.length else der.integer(most)
        families.setdefault(prefix.width, []).append(der.sequence(prefix_bits(prefix), max_length))
    return _asn_and_families(asn, families)


def aspa(customer: int, providers: Iterable[int]) -> bytes:
    version = der.tagged(0, der.integer(1))
    return der.sequence(version, der.integer(customer), der.sequence(*map(der.integer, providers)))


def prefix_list(asn: int, prefixes: Iterable[Prefix]) -> bytes:
    families: dict[int, list[bytes]] = {}
    for prefix in sorted(prefixes):
        families.setdefault(prefix.width, []).append(prefix_bits(prefix))
    return _asn_and_families(asn, families)


def _asn_and_families(asn: int, families: Mapping[int, list[bytes]]) -> bytes:
    blocks = (der.sequence(AFI[width], der.sequence(*each)) for width, each in families.items())
    return der.sequence(der.integer(asn), der.sequence(*blocks))


def checklist(resources: Resources, entries: Iterable[tuple[str | None, bytes]]) -> bytes:
    parts = enumerate((as_identifiers(resources), address_blocks(resources)))
    block = der.sequence(*(der.tagged(number, part) for number, part in parts if part))
    listed = (
        der.sequence(b"" if name is None else der.ia5_string(name), der.octet_string(digest))
        for name, digest in entries
    )
    return der.sequence(block, algorithm(SHA256, b""), der.sequence(*listed))


def ta_key(comments: Iterable[str], uris: Iterable[str], key_info: bytes) -> bytes:
    texts = (der.element(0x0C, each.encode()) for each in comments)
    return der.sequence(der.sequence(*texts), der.sequence(*map(der.ia5_string, uris)), key_info)


def tak(current: bytes, predecessor: bytes | None, successor: bytes | None) -> bytes:
    """Each key comes from `ta_key`."""
    others = (der.tagged(tag, key) for tag, key in enumerate((predecessor, successor)) if key)
    return der.sequence(current, *others)


def manifest(number: int, this_update: int, next_update: int, hashes: Mapping[str, bytes]) -> bytes:
    entries = (
        der.sequence(der.ia5_string(name), der.bit_string(each)) for name, each in hashes.items()
    )
    return der.sequence(
        der.integer(number),
        der.generalized_time(this_update),
        der.generalized_time(next_update),
        der.oid(SHA256),
        der.sequence(*entries),
    )


def vcard(properties: Mapping[str, str]) -> bytes:
    lines = (f"{name}:{_escaped(value)}" for name, value in properties.items())
    return "\r\n".join(["BEGIN:VCARD", "VERSION:4.0", *lines, "END:VCARD", ""]).encode()


def _escaped(value: str) -> str:
    """RFC 6350 3.4."""
    return "\\n".join(value.replace("\\", "\\\\").replace(",", "\\,").splitlines())
