"""One file, decoded, with its assessment against the cache.

A file that the last run judged gets that run's assessment. Any other is checked against the CA in
the published tree that has its issuer's key, short of being listed on that CA's manifest.
"""

import gzip
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from rpvalidator.explain.advice import advice_for
from rpvalidator.explain.by_uri import trace_file
from rpvalidator.explain.chain import Link
from rpvalidator.explain.claims import Scope
from rpvalidator.explain.contacts import read_any_certificate
from rpvalidator.explain.explanation import Cause, cause_record, link_record
from rpvalidator.explain.one_object import Tracer
from rpvalidator.inspection.fields import (
    Decoded,
    decode_object,
    decode_rrdp,
    tal_fields,
    without_armour,
)
from rpvalidator.model.errors import InputError, reading
from rpvalidator.model.findings import Reason, Rejection, Status
from rpvalidator.model.limits import Limits
from rpvalidator.model.policy import Policy
from rpvalidator.model.rules import Rule
from rpvalidator.model.text import decode_text
from rpvalidator.model.times import format_time
from rpvalidator.objects import lenient
from rpvalidator.objects.certificate import is_self_issued
from rpvalidator.objects.crl import decode_crl
from rpvalidator.objects.keys import load_rsa_key, rsa_key_identifier
from rpvalidator.objects.manifest import decode_manifest
from rpvalidator.objects.tal import Tal, decode_tal
from rpvalidator.store.result import provenance
from rpvalidator.store.result.provenance import Place
from rpvalidator.store.result.published import Published
from rpvalidator.validation import path
from rpvalidator.validation.anchor import check_anchor
from rpvalidator.validation.clock import Clock
from rpvalidator.validation.proofs import prove

UNKNOWN = "unknown"

_BEGINS_AS_A_TAL = re.compile(r"(?:\s*+#.*+)*+\s*+\w+://")
_LIMITS = Limits()
_CHUNK = 1 << 16


class Assessment(NamedTuple):
    status: str  # valid, invalid, ignored or unknown
    summary: str
    uri: str | None = None  # where the cache holds these very bytes
    causes: tuple[Cause, ...] = ()
    chain: tuple[Link, ...] = ()


@dataclass(frozen=True, slots=True)
class Inspected:
    file: str
    sha256: str
    size: int
    decoded: Decoded
    data: bytes = b""  # of an object
    tal: Tal | None = None


def read_file(file: Path, name: str) -> Inspected:
    """`name` is what the user called it. An RRDP file is streamed, and may be compressed."""
    with reading(name):
        try:
            return _read(file, name)
        except (EOFError, zlib.error) as error:
            raise OSError(error) from None


def _read(file: Path, name: str) -> Inspected:
    def chunks() -> Iterator[bytes]:
        with file.open("rb") as raw:
            stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            while chunk := stream.read(_CHUNK):
                yield chunk

    start = next(chunks(), b"")
    is_xml = decode_text(start[:1024], replace=True).lstrip().startswith("<")
    most = _LIMITS.download_bytes if is_xml else _LIMITS.object_bytes
    digest, size, parts = sha256(), 0, []
    for chunk in chunks():
        digest.update(chunk)
        size += len(chunk)
        if size > most:
            raise InputError(f"it is over {most:,} bytes, more than a validator would accept")
        if not is_xml:
            parts.append(chunk)
    if is_xml:
        return Inspected(name, digest.hexdigest(), size, decode_rrdp(chunks))
    return _read_object(name, without_armour(b"".join(parts)))


def _read_object(name: str, data: bytes) -> Inspected:
    extension, digest = Path(name).suffix[1:].lower(), sha256(data).hexdigest()
    is_text_with_a_uri = data[:1] != b"\x30" and _BEGINS_AS_A_TAL.match(
        decode_text(data, replace=True)
    )
    decoded = decode_object(extension, data)
    if decoded is None and (extension == "tal" or is_text_with_a_uri):
        tal = decode_tal(Path(name).stem, data)
        return Inspected(name, digest, len(data), Decoded("tal", tal_fields(tal)), tal=tal)
    if decoded is None:
        raise InputError("it is not a certificate, CRL, signed object, TAL or RRDP file")
    return Inspected(name, digest, len(data), decoded, data)


def assess(inspected: Inspected, published: Published | None) -> Assessment:
    """Without a published result, only what the file shows by itself."""
    decoded = inspected.decoded
    if published and inspected.data and (assessment := _as_the_run_judged(inspected, published)):
        return assessment
    if decoded.fault and decoded.fault.code == Rule.OBJECT_UNSUPPORTED:
        return Assessment(Status.IGNORED.value, "this type of object is not validated")
    refused = (Reason(code) for code in decoded.lapses if Policy().rejects(code))
    if fault := decoded.fault or next(refused, None):
        return _invalid(inspected, fault)
    if published is None:
        return Assessment(UNKNOWN, "well formed; there is no result to check it against")
    if inspected.tal:
        return _of_a_tal(inspected.tal, published)
    return _by_its_issuer(inspected, published) if inspected.data else _of_rrdp(decoded, published)


def _invalid(inspected: Inspected, fault: Reason, chain: tuple[Link, ...] = ()) -> Assessment:
    rule = Rule(fault.code)
    cause = Cause(
        fault.code, fault.message, inspected.file, advice_for(fault.code), None, rule.reference
    )
    return Assessment(Status.INVALID.value, fault.message, None, (cause,), chain)


def _issuers(inspected: Inspected, published: Published) -> list[Place]:
    key_id = lenient.authority_key_id(inspected.data)
    return provenance.places_with_key(published, key_id) if key_id else []


def _as_the_run_judged(inspected: Inspected, published: Published) -> Assessment | None:
    data, tracer = inspected.data, Tracer(published, Scope())
    for place in provenance.anchor_places(published):
        if tracer.chains.certificate(place) == data:
            summary = f"the certificate of the trust anchor {place.ta}"
            return Assessment(
                Status.VALID.value, summary, place.name, (), tracer.chains.to_place(place)
            )
    digest = sha256(data).digest()
    copies = provenance.held_with_hash(published, _issuers(inspected, published), digest) or [
        file
        for file in provenance.unused_files(published, [f".{inspected.decoded.type}"])
        if file.content == data
    ]
    if not copies:
        return None
    trace = trace_file(published, tracer.in_use(copies) or copies[0])
    if not trace.causes:
        return Assessment(Status.VALID.value, "the last run used it", trace.uri, (), trace.chain)
    is_invalid = any(link.status == Status.INVALID for link in trace.chain)
    status = Status.INVALID if is_invalid or trace.chain[-1].status == "valid" else Status.IGNORED
    return Assessment(status.value, trace.causes[0].message, trace.uri, trace.causes, trace.chain)


def _by_its_issuer(inspected: Inspected, published: Published) -> Assessment:
    if inspected.decoded.type == "cer" and is_self_issued(inspected.data):
        return _of_an_anchor(inspected, published)
    tracer, assessments = Tracer(published, Scope()), []
    for place in _issuers(inspected, published):
        chain = tracer.chains.to_place(place)
        try:
            revocation_is_known = _check_under(tracer, place, inspected)
        except Rejection as rejection:
            assessments.append(_invalid(inspected, rejection.reason, chain))
            continue
        if revocation_is_known:
            summary = "its path is valid, but it is not published, so it gives nothing yet"
            return Assessment(Status.VALID.value, summary, None, (), chain)
        summary = "its issuer signed it, but has no usable CRL to check it against"
        assessments.insert(0, Assessment(UNKNOWN, summary, None, (), chain))
    if assessments:
        return assessments[0]
    summary = "well formed, but its issuer is not in the validated tree"
    certificate = lenient.certificate_in(inspected.data)
    if certificate and certificate.not_after is not None and certificate.not_after < published.now:
        ended = f"its notAfter is {format_time(certificate.not_after)}"
        return _invalid(inspected, Reason(Rule.PATH_EXPIRED.code, ended))
    return Assessment(UNKNOWN, summary)


def _of_an_anchor(inspected: Inspected, published: Published) -> Assessment:
    certificate = read_any_certificate(inspected.data)
    try:
        check_anchor(
            inspected.data, Tal("", (), certificate.key_info), Policy(), Clock(published.now)
        )
    except Rejection as rejection:
        return _invalid(inspected, rejection.reason)
    return Assessment(UNKNOWN, "current and self-signed, but no trust anchor of the last run")


def _check_under(tracer: Tracer, place: Place, inspected: Inspected) -> bool:
    """RFC 6487 7.2. Returns whether there was a CRL to consult."""
    published, data, kind = tracer.published, inspected.data, inspected.decoded.type
    subject = path.Subject.of(read_any_certificate(tracer.chains.certificate(place)))
    issuer = path.Authority(
        subject, load_rsa_key(subject.key_info), tracer.chains.resources(place), ()
    )
    now = published.now
    if kind == "crl":
        crl = decode_crl(data)
        path.check_issued_by(crl.signature, issuer)
        _check_updates(crl.this_update, crl.next_update, now, Rule.CRL_PREMATURE, Rule.CRL_STALE)
        return True
    if kind == "mft":
        manifest = decode_manifest(data, _LIMITS.manifest_entries)
        path.check_issued_by(manifest.signed.certificate.signature, issuer)
        dates = manifest.this_update, manifest.next_update
        _check_updates(*dates, now, Rule.MANIFEST_PREMATURE, Rule.MANIFEST_STALE)
    elif isinstance(proof := prove(f".{kind}", data, issuer), Reason):
        raise Rejection(Rule(proof.code), proof.found, proof.expected)
    own = lenient.certificate_in(data)
    assert own and own.resources and own.crl_uris
    path.check_validity(own.not_before or 0, own.not_after or 0, Clock(now))
    path.check_resources(own.resources, issuer)
    for name in provenance.valid_names(published, place.id, ".crl") if place.usable else ():
        if place.directory + name not in own.crl_uris:
            raise Rejection(Rule.PATH_CRL, own.crl_uris[0], place.directory + name)
        status = provenance.file_status(published, place.id, name)
        if file := status and provenance.held(published, status.file_id):
            if own.serial in decode_crl(file.content).revoked:
                raise Rejection(Rule.PATH_REVOKED, f"serial {own.serial}")
            return True
    return False


def _check_updates(this: int, following: int, now: int, premature: Rule, stale: Rule) -> None:
    if now < this:
        raise Rejection(premature, f"its thisUpdate is {format_time(this)}")
    if now > following:
        raise Rejection(stale, f"it was due at {format_time(following)}")


def _of_a_tal(tal: Tal, published: Published) -> Assessment:
    key_id, chains = rsa_key_identifier(tal.key_info), Tracer(published, Scope()).chains
    for place in provenance.anchor_places(published):
        if place.key_id == key_id:
            summary = f"its key is that of the trust anchor {place.ta}"
            return Assessment(Status.VALID.value, summary, None, (), chains.to_place(place))
    return Assessment(UNKNOWN, "well formed, but no trust anchor of the last run has its key")


def _of_rrdp(decoded: Decoded, published: Published) -> Assessment:
    held = provenance.repository_in_session(published, str(decoded.fields["session"]))
    if held is None:
        return Assessment(UNKNOWN, "well formed, but no repository in the cache is in its session")
    summary = f"well formed; the cache holds serial {held[1]} of this session, from {held[0]}"
    return Assessment(Status.VALID.value, summary)


def inspection_record(inspected: Inspected, assessment: Assessment) -> dict[str, object]:
    decoded = inspected.decoded
    return {
        "file": inspected.file,
        "type": decoded.type,
        "size": inspected.size,
        "sha256": inspected.sha256,
        **decoded.fields,
        "lapses": decoded.lapses,
        "verdict": {
            "status": assessment.status,
            "summary": assessment.summary,
            "uri": assessment.uri,
            "causes": list(map(cause_record, assessment.causes)),
            "chain": list(map(link_record, assessment.chain)),
        },
    }
