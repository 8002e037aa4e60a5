"""The checks of an object whose outcome never changes: its profile and its signatures.

A proof depends only on the object's bytes and its issuer's name and key. So a proof can be reused
after a new manifest, a new CRL or a change of resources, and under another file name.
"""

from collections.abc import Iterator
from pathlib import PurePath
from traceback import extract_tb
from typing import Any, NamedTuple

from rpvalidator.model.findings import Reason, Rejection
from rpvalidator.model.resources import Ranges, Resources
from rpvalidator.model.rules import Rule
from rpvalidator.objects.aspa import Aspa, decode_aspa
from rpvalidator.objects.certificate import Certificate, Role, decode_certificate
from rpvalidator.objects.ghostbusters import decode_ghostbusters
from rpvalidator.objects.prefix_list import decode_prefix_list
from rpvalidator.objects.roa import Roa, decode_roa
from rpvalidator.objects.steps import Steps, Stepwise, together
from rpvalidator.objects.tak import decode_tak
from rpvalidator.validation.cache_interface import Cache, File, Listing
from rpvalidator.validation.decoded import decoded_in_steps
from rpvalidator.validation.path import Authority, Subject, check_issued_by


class Origins(NamedTuple):
    asn: int
    # Packed, as text, and the maxLength. Named tuples take six times as long to store and load.
    prefixes: list[tuple[bytes, str, int]]


class Router(NamedTuple):
    asns: Ranges
    key_id: bytes
    key_info: bytes


class Providers(NamedTuple):
    customer: int
    providers: tuple[int, ...]


Statement = Subject | Origins | Router | Providers | None


class Proof(NamedTuple):
    """The fields of an object that each run must check again, and the object's statement."""

    serial: int
    not_before: int
    not_after: int
    crl_uris: tuple[str, ...]
    locations: tuple[str, ...]  # where a signed object says that it is published
    resources: Resources
    deviations: tuple[str, ...]
    statement: Statement


Proofs = dict[bytes, Proof | Reason]
"""By `proof_key`. A `Reason` records that the object can never be valid."""

Named = tuple[str, Proof | Reason]

_DECODERS: dict[str, Stepwise[[bytes], Any]] = {
    ".roa": decode_roa,
    ".asa": decode_aspa,
    ".gbr": decode_ghostbusters,
    ".spl": decode_prefix_list,
    ".tak": decode_tak,
}
PRODUCT_EXTENSIONS = ".cer", *_DECODERS

_BYTES_IN_A_GROUP = 128 << 10
_LEAST_BYTES = 1000  # that a file counts for


def proof_key(name: str, file: File) -> bytes:
    """The key includes the extension, because the extension chooses the decoder."""
    return file.sha256 + name[-3:].encode()


@Stepwise
async def prove(name: str, data: bytes, issuer: Authority) -> Proof | Reason:
    product: Any
    try:
        if name.endswith(".cer"):
            product = certificate = await decoded_in_steps(decode_certificate, data)
            deviations = certificate.deviations
        else:
            product = await decoded_in_steps(_DECODERS[name[-4:]], data)
            certificate, deviations = product.signed.certificate, product.signed.deviations
        await check_issued_by.steps(certificate.signature, issuer)
        statement = _statement(product)
    except Exception as error:
        return as_reason(error)
    return Proof(
        certificate.serial,
        certificate.not_before,
        certificate.not_after,
        certificate.crl_uris,
        certificate.locations,
        certificate.resources,
        deviations,
        statement,
    )


def _statement(product: object) -> Statement:
    match product:
        case Roa(_, asn, prefixes):
            return Origins(asn, [(each.pack(), str(each), most) for each, most in prefixes])
        case Certificate(role=Role.CA):
            return Subject.of(product)
        case Certificate():
            return Router(product.resources.asns or (), product.key_id, product.key_info)
        case Aspa(_, customer, providers):
            return Providers(customer, providers)
    return None


def prove_in_groups(
    files: Listing, known: Proofs, issuer: Authority, cache: Cache
) -> Iterator[Steps[list[Named]]]:
    """Each product's name and proof, in order of name. A group is small enough to hold at once."""

    async def proved(group: list[tuple[str, Proof | Reason | None, bytes]]) -> list[Named]:
        works = (prove.steps(name, data, issuer) for name, proof, data in group if not proof)
        new = iter(await together(works))
        return [(name, proof or next(new)) for name, proof, _ in group]

    group, size = [], 0
    for name in sorted(each for each in files if each.endswith(PRODUCT_EXTENSIONS)):
        proof = known.get(proof_key(name, files[name]))
        data = b"" if proof else cache.read(files[name])
        group.append((name, proof, data))
        size += max(len(data), _LEAST_BYTES)
        if size >= _BYTES_IN_A_GROUP:
            yield proved(group)
            group, size = [], 0
    yield proved(group)


def _entries(statement: Statement) -> int:
    if isinstance(statement, (Origins, Providers)):
        return len(statement[1])
    if isinstance(statement, Router):
        return sum(last - first + 1 for first, last in statement.asns)
    return len(statement.manifests) if statement else 0


def bulk(proof: Proof | Reason) -> int:
    """The length of the longest list in a proof, whether or not its entries become payloads."""
    if isinstance(proof, Reason):
        return 0
    ipv4, ipv6, asns = proof.resources
    ranges = len(ipv4 or ()) + len(ipv6 or ()) + len(asns or ())
    return max(_entries(proof.statement), ranges, len(proof.crl_uris), len(proof.locations))


def as_reason(error: Exception) -> Reason:
    """The reason of a rejection. Any other error is our bug, and rejects only this object."""
    if isinstance(error, Rejection):
        return error.reason
    if isinstance(error, MemoryError):  # the whole point has exceeded its memory limit
        raise error
    frames = extract_tb(error.__traceback__)
    place = f" at {PurePath(frames[-1].filename).name}:{frames[-1].lineno}" if frames else ""
    return Reason.of(Rule.LOCAL_BUG, f"{type(error).__name__}{place} ({error})")
