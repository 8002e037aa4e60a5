"""Assesses whether an inspected file is valid.

A file that the last run validated gets the status from that run. Any other file is checked against
the CA that has its issuer's key.
"""

import time
from collections.abc import Iterator
from hashlib import sha256
from itertools import chain

from rpvalidator.ccr.export import hash_fields, state_hashes
from rpvalidator.explain.by_uri import explain_file
from rpvalidator.explain.chain import Explainer
from rpvalidator.explain.explanation import explanation_record
from rpvalidator.explain.outside_file import (
    UNKNOWN,
    Assessment,
    assess_by_issuer,
    invalid,
    issuers_of,
    policy_of,
    validate_checklist,
)
from rpvalidator.inspection.fields import Fields, check_tak_alone, field_lines
from rpvalidator.inspection.reading import InspectedFile
from rpvalidator.model import uri
from rpvalidator.model.errors import InputError
from rpvalidator.model.findings import Reason, Rejection, Status
from rpvalidator.model.policy import Policy
from rpvalidator.model.rules import Rule
from rpvalidator.model.text import printable
from rpvalidator.objects.certificate import is_self_issued, read_any_certificate
from rpvalidator.objects.tak import TaKey
from rpvalidator.objects.tal import Tal
from rpvalidator.store.result import provenance
from rpvalidator.store.result.published import Published
from rpvalidator.validation.anchor import check_anchor
from rpvalidator.validation.clock import Clock
from rpvalidator.validation.path import check_deviations, check_validity


def assess(inspected: InspectedFile, published: Published | None) -> Assessment:
    """Without a published result, only the checks that need no issuer are made."""
    decoded = inspected.decoded
    if published and decoded.type == "sig":  # no run validates one, even if it is published
        return validate_checklist(published, inspected.file, inspected.data)[0]
    if published and inspected.data and (assessment := _from_last_run(inspected, published)):
        return assessment
    if decoded.reason and decoded.reason.code == Rule.OBJECT_UNSUPPORTED:
        return Assessment(Status.IGNORED, "this type of object is not validated")
    policy = policy_of(published)
    refused = (Reason(code) for code in decoded.deviations if policy.rejects(code))
    if reason := decoded.reason or next(refused, None):
        return invalid(inspected.file, reason)
    if published is None:
        return Assessment(UNKNOWN, "well formed; there is no result to check it against")
    if decoded.type == "ccr":
        return _of_a_ccr(decoded.fields, published)
    if decoded.type == "tal":
        return _of_a_tal(decoded.fields, published)
    if not inspected.data:
        return _of_rrdp(decoded.fields, published)
    if decoded.type == "cer" and is_self_issued(inspected.data):
        return _of_an_anchor(inspected, published)
    return assess_by_issuer(published, inspected.file, decoded.type, inspected.data)


def _from_last_run(inspected: InspectedFile, published: Published) -> Assessment | None:
    data, explainer = inspected.data, Explainer(published)
    for point in provenance.anchor_points(published):
        if explainer.certificate(point) == data:
            summary = f"the certificate of the trust anchor {point.ta}"
            return Assessment(Status.VALID, summary, point.name, (), explainer.chain_to(point))
    digest = sha256(data).digest()
    copies = provenance.stored_with_hash(published, issuers_of(published, data), digest) or [
        file
        for file in explainer.index.unused_files(f".{inspected.decoded.type}")
        if file.content == data
    ]
    if not copies:
        return None
    if asked := uri.rsync_file_uri(inspected.file):  # these bytes may be valid at another URI
        copies = [f for f in provenance.stored_at(published, asked) if f.content == data] or copies
    explained = explain_file(published, explainer.in_use(copies) or copies[0])
    location, causes, links = explained.uri, explained.causes, explained.chain
    if not causes:
        return Assessment(Status.VALID, "the last run used it", location, (), links)
    has_expired = links[-1].status == Status.VALID
    is_invalid = has_expired or any(link.status == Status.INVALID for link in links)
    status = Status.INVALID if is_invalid else Status.IGNORED
    return Assessment(status, causes[0].message, location, causes, links)


def _of_an_anchor(inspected: InspectedFile, published: Published) -> Assessment:
    tal = Tal("", (), read_any_certificate(inspected.data).key_info)
    try:
        check_anchor(inspected.data, tal, policy_of(published), Clock(published.now))
    except Rejection as rejection:
        return invalid(inspected.file, rejection.reason)
    return Assessment(UNKNOWN, "current and self-signed, but not a trust anchor in use")


def _of_a_tal(fields: Fields, published: Published) -> Assessment:
    for point in provenance.anchor_points(published):
        if point.key_id.hex().upper() == fields["ski"]:
            summary = f"its key is that of the trust anchor {point.ta}"
            return Assessment(Status.VALID, summary, None, (), Explainer(published).chain_to(point))
    return Assessment(UNKNOWN, "well formed, but no trust anchor of the last run has its key")


def _of_a_ccr(fields: Fields, published: Published) -> Assessment:
    ours = state_hashes(published)
    differing = ", ".join(
        aspect.title
        for aspect, (name, value) in zip(ours, hash_fields(ours).items(), strict=True)
        if fields.get(name, value) != value
    )
    if differing:
        summary = f"well formed, but the last run has other {differing}; `diff --against` says why"
        return Assessment(UNKNOWN, summary)
    return Assessment(Status.VALID, "each of its states is that of the last run")


def _of_rrdp(fields: Fields, published: Published) -> Assessment:
    stored = provenance.repository_in_session(published, str(fields["session"]))
    if stored is None:
        return Assessment(UNKNOWN, "well formed, but no stored repository has its session ID")
    summary = f"well formed; the cache has serial {stored[1]} of this session, from {stored[0]}"
    return Assessment(Status.VALID, summary)


def tal_from_tak(
    data: bytes, role: str, assessment: Assessment, published: Published | None
) -> str:
    """Unless the assessment is `valid`, the caller must say that no trust anchor vouches for it.

    If the last run reached the TAK's issuer, that run must have used the TAK (RFC 9691 2.3).
    """
    is_reached = published and issuers_of(published, data)
    if assessment.status == Status.INVALID or (is_reached and assessment.status != Status.VALID):
        raise InputError(assessment.summary)
    if is_reached and assessment.uri is None:
        raise InputError("its trust anchor's manifest does not list it; if it is new, sync first")
    try:
        signed, keys = check_tak_alone(data)
        if not is_reached:
            check_deviations(signed.deviations, Policy())
        clock = Clock(published.now if published else int(time.time()))
        check_validity(signed.certificate.not_before, signed.certificate.not_after, clock)
    except Rejection as rejection:
        raise InputError(str(rejection)) from None
    key: TaKey | None = getattr(keys, role)
    if key is None:
        raise InputError(f"it names no {role}")
    return key.as_tal()


def inspection_record(inspected: InspectedFile, assessment: Assessment) -> dict[str, object]:
    decoded = inspected.decoded
    return {
        "file": inspected.file,
        "type": decoded.type,
        "size": inspected.size,
        "sha256": inspected.sha256,
        **decoded.fields,
        "lapses": decoded.deviations,
        "verdict": explanation_record(assessment),
    }


def inspection_text(inspected: InspectedFile, assessment: Assessment) -> Iterator[str]:
    record = inspection_record(inspected, assessment)
    del record["verdict"]
    verdict = "", f"{assessment.status.upper()}: {assessment.summary}"
    lines = chain(field_lines(record), verdict, assessment.lines(inspected.file))
    return (printable(line.rstrip()) + "\n" for line in lines)
