"""Validates a signed checklist against the last result (RFC 9323 5, RFC 6488 3).

No sync sees a checklist, and time has passed since the last one. So the dates of the whole path are
checked again, and the last run's policy and constraints are applied.
"""

from typing import NamedTuple

from rpvalidator.explain.chain import Explainer
from rpvalidator.explain.explanation import Cause, Link
from rpvalidator.explain.outside_file import (
    UNKNOWN,
    Assessment,
    authority_of,
    check_constraints,
    check_revocation,
    invalid,
    policy_of,
)
from rpvalidator.model.errors import InputError
from rpvalidator.model.findings import Rejection, Status
from rpvalidator.model.policy import ManifestPolicy
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import format_time
from rpvalidator.model.uri import split_file
from rpvalidator.objects.certificate import Certificate, read_any_certificate
from rpvalidator.objects.checklist import Checklist, decode_checklist
from rpvalidator.store.result import provenance
from rpvalidator.store.result.provenance import PublishedPoint, StoredFile
from rpvalidator.store.result.published import Published
from rpvalidator.validation import path
from rpvalidator.validation.clock import Clock

_NEAREST_TO_VALID = (Status.VALID, UNKNOWN, Status.INVALID)


class ChecklistVerdict(NamedTuple):
    assessment: Assessment
    checklist: Checklist | None = None  # only if it is valid


def validate_checklist(published: Published, name: str, data: bytes) -> ChecklistVerdict:
    """One valid path is enough, since anyone can certify the issuer's key."""
    explainer = Explainer(published)
    try:
        checklist = decode_checklist(data)
        path.check_deviations(checklist.signed.deviations, policy_of(published))
        certificate = checklist.signed.certificate
        path.check_validity(certificate.not_before, certificate.not_after, Clock(published.now))
    except Rejection as rejection:
        return ChecklistVerdict(invalid(name, rejection.reason))
    issuers = provenance.points_with_key(published, certificate.signature.authority_key_id or b"")
    if not issuers:
        return ChecklistVerdict(_without_issuer(explainer, certificate, data))
    assessments = (_assess_under(explainer, each, name, certificate) for each in issuers)
    best = min(assessments, key=lambda each: _NEAREST_TO_VALID.index(each.status))
    return ChecklistVerdict(best, checklist if best.status == Status.VALID else None)


def _without_issuer(explainer: Explainer, certificate: Certificate, data: bytes) -> Assessment:
    """The CRL's URI gives the issuer's directory, which may lead to a rejected certificate."""
    directory = split_file(certificate.crl_uris[0])[0]
    point, files = explainer.index.path_to(StoredFile(0, directory, "", False, data))
    summary = "its issuer is not in the validated tree"
    if point is None or len(files) == 1:
        return Assessment(UNKNOWN, summary)
    issuer = explainer.of_file(explainer.index.path_to(files[-2]), ())
    return Assessment(UNKNOWN, summary, None, issuer.causes, issuer.chain)


def _assess_under(
    explainer: Explainer, point: PublishedPoint, name: str, certificate: Certificate
) -> Assessment:
    """RFC 6487 7.2."""
    published, chain = explainer.published, explainer.chain_to(point)
    try:
        issuer = authority_of(explainer, point)
        path.check_issued_by(certificate.signature, issuer)
        path.check_resources(certificate.resources, issuer)
        check_constraints(published, point, certificate.resources)
        if not check_revocation(published, point, certificate.serial, certificate.crl_uris):
            causes = explainer.of_point(point).causes
            return Assessment(UNKNOWN, "its issuer has no usable CRL", None, causes, chain)
    except Rejection as rejection:
        return invalid(name, rejection.reason, chain)
    except InputError as error:
        return Assessment(UNKNOWN, str(error), None, (), chain)
    for authority, link in zip(explainer.index.lineage(point), chain, strict=True):
        try:
            _check_still_current(published, explainer.certificate(authority), link)
        except Rejection as rejection:
            cause = Cause.of_rule(rejection.rule, str(rejection), link.uri)
            cause = cause._replace(advice=f"Run `rpvalidator sync`. If this stays: {cause.advice}")
            summary = "its path is no longer current in the last result"
            return Assessment(UNKNOWN, summary, None, (cause,), chain)
    return Assessment(Status.VALID.value, "its path is valid", None, (), chain)


def _check_still_current(published: Published, data: bytes, link: Link) -> None:
    """A link has no `crl_next_update` if the operator's policy accepted its CRL as stale."""
    clock, certificate = Clock(published.now), read_any_certificate(data)
    path.check_validity(certificate.not_before, certificate.not_after, clock)
    updates = {Rule.CRL_STALE: link.crl_next_update}
    if published.run.manifest_policy == ManifestPolicy.RFC9286:
        updates[Rule.MANIFEST_STALE] = link.manifest_next_update
    for rule, due in updates.items():
        if due is not None and clock.after(due):
            raise Rejection(rule, f"it was due at {format_time(due)}")
