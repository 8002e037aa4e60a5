"""Assesses whether an inspected file is valid.

A file that the last run validated gets the status from that run. Any other file is checked against
the CA that has its issuer's key. The file need not be listed on that CA's manifest.
"""

from hashlib import sha256

from rpvalidator.ccr.fields import differing_states
from rpvalidator.checklists.path import validate_checklist
from rpvalidator.explain.by_uri import explain_file
from rpvalidator.explain.chain import Explainer
from rpvalidator.explain.outside_file import (
    UNKNOWN,
    Assessment,
    authority_of,
    check_constraints,
    check_revocation,
    invalid,
    policy_of,
)
from rpvalidator.inspection.fields import DecodedFile
from rpvalidator.inspection.reading import InspectedFile
from rpvalidator.model import uri
from rpvalidator.model.errors import InputError
from rpvalidator.model.findings import Reason, Rejection, Status
from rpvalidator.model.limits import Limits
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import format_time
from rpvalidator.objects import lenient
from rpvalidator.objects.certificate import is_self_issued, read_any_certificate
from rpvalidator.objects.crl import decode_crl
from rpvalidator.objects.keys import rsa_key_identifier
from rpvalidator.objects.manifest import decode_manifest
from rpvalidator.objects.tal import Tal
from rpvalidator.store.result import provenance
from rpvalidator.store.result.provenance import PublishedPoint
from rpvalidator.store.result.published import Published
from rpvalidator.validation import path
from rpvalidator.validation.anchor import check_anchor
from rpvalidator.validation.clock import Clock
from rpvalidator.validation.proofs import prove

_LIMITS = Limits()


def assess(inspected: InspectedFile, published: Published | None) -> Assessment:
    """Without a published result, only the checks that need no issuer are made."""
    decoded = inspected.decoded
    if published and decoded.type == "sig":  # no run validates one, even if it is published
        return validate_checklist(published, inspected.file, inspected.data).assessment
    if published and inspected.data and (assessment := _from_last_run(inspected, published)):
        return assessment
    if decoded.reason and decoded.reason.code == Rule.OBJECT_UNSUPPORTED:
        return Assessment(Status.IGNORED.value, "this type of object is not validated")
    policy = policy_of(published)
    refused = (Reason(code) for code in decoded.deviations if policy.rejects(code))
    if reason := decoded.reason or next(refused, None):
        return invalid(inspected.file, reason)
    if published is None:
        return Assessment(UNKNOWN, "well formed; there is no result to check it against")
    if decoded.type == "ccr":
        return _of_a_ccr(decoded, published)
    if inspected.tal:
        return _of_a_tal(inspected.tal, published)
    return _by_its_issuer(inspected, published) if inspected.data else _of_rrdp(decoded, published)


def _issuers(inspected: InspectedFile, published: Published) -> list[PublishedPoint]:
    key_id = lenient.authority_key_id(inspected.data)
    return provenance.points_with_key(published, key_id) if key_id else []


def _from_last_run(inspected: InspectedFile, published: Published) -> Assessment | None:
    data, explainer = inspected.data, Explainer(published)
    for point in provenance.anchor_points(published):
        if explainer.certificate(point) == data:
            summary = f"the certificate of the trust anchor {point.ta}"
            chain = explainer.chain_to(point)
            return Assessment(Status.VALID.value, summary, point.name, (), chain)
    digest = sha256(data).digest()
    copies = provenance.stored_with_hash(published, _issuers(inspected, published), digest) or [
        file
        for file in explainer.index.unused_files(f".{inspected.decoded.type}")
        if file.content == data
    ]
    if not copies:
        return None
    if asked := uri.rsync_file_uri(inspected.file):  # these bytes may be valid at another URI
        copies = [f for f in provenance.stored_at(published, asked) if f.content == data] or copies
    explained = explain_file(published, explainer.in_use(copies) or copies[0])
    if not explained.causes:
        return Assessment(
            Status.VALID.value, "the last run used it", explained.uri, (), explained.chain
        )
    is_invalid = any(link.status == Status.INVALID for link in explained.chain)
    status = (
        Status.INVALID if is_invalid or explained.chain[-1].status == "valid" else Status.IGNORED
    )
    return Assessment(
        status.value, explained.causes[0].message, explained.uri, explained.causes, explained.chain
    )


def _by_its_issuer(inspected: InspectedFile, published: Published) -> Assessment:
    if inspected.decoded.type == "cer" and is_self_issued(inspected.data):
        return _of_an_anchor(inspected, published)
    explainer, assessments = Explainer(published), []
    for point in _issuers(inspected, published):
        chain = explainer.chain_to(point)
        try:
            revocation_is_known = _check_under(explainer, point, inspected)
        except Rejection as rejection:
            assessments.append(invalid(inspected.file, rejection.reason, chain))
            continue
        except InputError as error:  # the constraints cannot be read
            assessments.insert(0, Assessment(UNKNOWN, str(error), None, (), chain))
            continue
        if revocation_is_known:
            summary = "its path is valid, but it is not published, so it gives no payload yet"
            return Assessment(Status.VALID.value, summary, None, (), chain)
        summary = "its signature is valid, but its issuer has no usable CRL"
        assessments.insert(0, Assessment(UNKNOWN, summary, None, (), chain))
    if assessments:
        return assessments[0]
    certificate = lenient.certificate_in(inspected.data)
    if certificate and certificate.not_after is not None and certificate.not_after < published.now:
        ended = f"its notAfter is {format_time(certificate.not_after)}"
        return invalid(inspected.file, Reason(Rule.PATH_EXPIRED.code, ended))
    return Assessment(UNKNOWN, "well formed, but its issuer is not in the validated tree")


def _of_an_anchor(inspected: InspectedFile, published: Published) -> Assessment:
    tal = Tal("", (), read_any_certificate(inspected.data).key_info)
    try:
        check_anchor(inspected.data, tal, policy_of(published), Clock(published.now))
    except Rejection as rejection:
        return invalid(inspected.file, rejection.reason)
    return Assessment(UNKNOWN, "current and self-signed, but not a trust anchor in use")


def _check_under(explainer: Explainer, point: PublishedPoint, inspected: InspectedFile) -> bool:
    """RFC 6487 7.2. Returns whether there was a CRL to consult."""
    published, data, kind = explainer.published, inspected.data, inspected.decoded.type
    issuer = authority_of(explainer, point)
    now = published.now
    if kind == "tak" and point.parent_id is not None:
        raise Rejection(Rule.TAK_ISSUER)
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
        raise Rejection.of(proof)
    own = lenient.certificate_in(data)
    assert own and own.resources and own.crl_uris
    path.check_validity(own.not_before or 0, own.not_after or 0, Clock(now))
    path.check_resources(own.resources, issuer)
    if not own.is_ca and kind != "mft":
        check_constraints(published, point, own.resources)
    return check_revocation(published, point, own.serial or 0, own.crl_uris)


def _check_updates(start: int, end: int, now: int, premature: Rule, stale: Rule) -> None:
    if now < start:
        raise Rejection(premature, f"its thisUpdate is {format_time(start)}")
    if now > end:
        raise Rejection(stale, f"it was due at {format_time(end)}")


def _of_a_tal(tal: Tal, published: Published) -> Assessment:
    key_id, explainer = rsa_key_identifier(tal.key_info), Explainer(published)
    for point in provenance.anchor_points(published):
        if point.key_id == key_id:
            summary = f"its key is that of the trust anchor {point.ta}"
            return Assessment(Status.VALID.value, summary, None, (), explainer.chain_to(point))
    return Assessment(UNKNOWN, "well formed, but no trust anchor of the last run has its key")


def _of_a_ccr(decoded: DecodedFile, published: Published) -> Assessment:
    if differing := ", ".join(differing_states(decoded.fields, published)):
        summary = f"well formed, but the last run has other {differing}; `diff --against` says why"
        return Assessment(UNKNOWN, summary)
    return Assessment(Status.VALID.value, "each of its states is that of the last run")


def _of_rrdp(decoded: DecodedFile, published: Published) -> Assessment:
    stored = provenance.repository_in_session(published, str(decoded.fields["session"]))
    if stored is None:
        return Assessment(UNKNOWN, "well formed, but no stored repository has its session ID")
    summary = f"well formed; the cache has serial {stored[1]} of this session, from {stored[0]}"
    return Assessment(Status.VALID.value, summary)


def inspection_record(inspected: InspectedFile, assessment: Assessment) -> dict[str, object]:
    decoded = inspected.decoded
    return {
        "file": inspected.file,
        "type": decoded.type,
        "size": inspected.size,
        "sha256": inspected.sha256,
        **decoded.fields,
        "lapses": decoded.deviations,
        "verdict": assessment.record(),
    }
