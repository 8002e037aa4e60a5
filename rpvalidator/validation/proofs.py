"""The checks of an object whose outcome never changes: its profile and its signatures.

A proof depends only on the object's bytes and its issuer's name and key. So a proof can be reused
after a new manifest, a new CRL or a change of resources, and under another file name.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import PurePath
from traceback import extract_tb
from typing import NamedTuple, Protocol

from rpvalidator.model.findings import Reason, Rejection
from rpvalidator.model.resources import Ranges, Resources
from rpvalidator.model.rules import Rule
from rpvalidator.objects.aspa import decode_aspa
from rpvalidator.objects.certificate import Certificate, Role, decode_certificate
from rpvalidator.objects.ghostbusters import decode_ghostbusters
from rpvalidator.objects.prefix_list import decode_prefix_list
from rpvalidator.objects.roa import decode_roa
from rpvalidator.objects.signed import SignedObject
from rpvalidator.objects.tak import decode_tak
from rpvalidator.validation.cache_interface import Cache, File
from rpvalidator.validation.decoded import decoded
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

_Reading = tuple[Certificate, tuple[str, ...], Statement]


class _Signed(Protocol):
    @property
    def signed(self) -> SignedObject: ...


def _read_certificate(data: bytes) -> _Reading:
    certificate = decode_certificate(data)
    if certificate.role is Role.CA:
        return certificate, certificate.deviations, Subject.of(certificate)
    router = Router(certificate.resources.asns or (), certificate.key_id, certificate.key_info)
    return certificate, certificate.deviations, router


def _read_roa(data: bytes) -> _Reading:
    signed, asn, prefixes = decode_roa(data)
    entries = [(prefix.pack(), str(prefix), max_length) for prefix, max_length in prefixes]
    return signed.certificate, signed.deviations, Origins(asn, entries)


def _read_aspa(data: bytes) -> _Reading:
    signed, customer, providers = decode_aspa(data)
    return signed.certificate, signed.deviations, Providers(customer, providers)


def _without_statement(decode: Callable[[bytes], _Signed]) -> Callable[[bytes], _Reading]:
    def read(data: bytes) -> _Reading:
        signed = decode(data).signed
        return signed.certificate, signed.deviations, None

    return read


_READERS: dict[str, Callable[[bytes], _Reading]] = {
    ".cer": _read_certificate,
    ".roa": _read_roa,
    ".asa": _read_aspa,
    ".gbr": _without_statement(decode_ghostbusters),
    ".spl": _without_statement(decode_prefix_list),
    ".tak": _without_statement(decode_tak),
}
PRODUCT_EXTENSIONS = tuple(_READERS)


def proof_key(name: str, file: File) -> bytes:
    """The key includes the extension, because the extension chooses the decoder."""
    return file.sha256 + name[-3:].encode()


def prove(name: str, data: bytes, issuer: Authority) -> Proof | Reason:
    try:
        certificate, deviations, statement = decoded(_READERS[name[-4:]], data)
        check_issued_by(certificate.signature, issuer)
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


def prove_each(
    files: Sequence[tuple[str, File]],
    known: Mapping[bytes, Proof | Reason],
    issuer: Authority,
    cache: Cache,
) -> Iterator[tuple[bytes, Proof | Reason]]:
    """The key and proof of each file in turn, reading only the files not yet proved."""
    keys = [proof_key(name, file) for name, file in files]
    unproved = [file.id for (_, file), key in zip(files, keys, strict=True) if key not in known]
    contents = cache.contents(unproved)
    for (name, _), key in zip(files, keys, strict=True):
        yield key, known.get(key) or prove(name, next(contents), issuer)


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
