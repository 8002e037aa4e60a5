"""Validates a file that no run has seen, under the CAs of the last result (RFC 6487 7.2).

The last run's policy and constraints apply. The file need not be on its issuer's manifest.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, cast

from rpvalidator.explain.chain import Explainer
from rpvalidator.explain.explanation import Cause, ExplainedObject, Link
from rpvalidator.explain.result_index import content_at
from rpvalidator.explain.text import cause_lines, object_lines
from rpvalidator.model.constraints import Constraints
from rpvalidator.model.errors import InputError, reading
from rpvalidator.model.findings import Reason, Rejection, Status
from rpvalidator.model.limits import Limits
from rpvalidator.model.policy import ManifestPolicy, Policy
from rpvalidator.model.resources import Resources
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import format_time
from rpvalidator.model.uri import split_file
from rpvalidator.objects import lenient
from rpvalidator.objects.certificate import Certificate, read_any_certificate
from rpvalidator.objects.checklist import Checklist, decode_checklist
from rpvalidator.objects.crl import decode_crl
from rpvalidator.objects.keys import load_rsa_key
from rpvalidator.objects.manifest import decode_manifest
from rpvalidator.store.attempts import published_setup
from rpvalidator.store.result import provenance
from rpvalidator.store.result.provenance import PublishedPoint, StoredFile
from rpvalidator.store.result.published import Published
from rpvalidator.validation import path
from rpvalidator.validation.clock import Clock
from rpvalidator.validation.proofs import Proof, prove

UNKNOWN = "unknown"

_NEAREST_TO_VALID = (Status.VALID, UNKNOWN, Status.INVALID)


class Assessment(NamedTuple):
    status: str  # valid, invalid, ignored or unknown
    summary: str
    uri: str | None = None  # where the cache has exactly these bytes
    causes: tuple[Cause, ...] = ()
    chain: tuple[Link, ...] = ()

    def lines(self, file: str) -> Iterator[str]:
        if self.chain:
            explained = ExplainedObject(self.uri or file, (), self.chain, None, self.causes)
            return object_lines([explained])
        return ("  " + line for cause in self.causes for line in cause_lines(cause, "why", file))


def invalid(file: str, reason: Reason, chain: tuple[Link, ...] = ()) -> Assessment:
    cause = Cause.of_rule(Rule(reason.code), reason.message, file)
    return Assessment(Status.INVALID, reason.message, None, (cause,), chain)


def policy_of(published: Published | None) -> Policy:
    """What the last run tolerated."""
    options = published_setup(published.connection).options if published else {}
    tolerated = cast(list[str], options.get("tolerate", []))
    return Policy(strict=bool(options.get("strict")), tolerate=tuple(tolerated))


def issuers_of(published: Published, data: bytes) -> list[PublishedPoint]:
    return provenance.points_with_key(published, lenient.authority_key_id(data) or b"")


def validate_checklist(
    published: Published, name: str, data: bytes
) -> tuple[Assessment, Checklist | None]:
    """RFC 9323 5 and RFC 6488 3. The checklist is given only if it is valid."""
    try:
        checklist = decode_checklist(data)
        path.check_deviations(checklist.signed.deviations, policy_of(published))
        certificate = checklist.signed.certificate
        path.check_validity(certificate.not_before, certificate.not_after, Clock(published.now))
    except Rejection as rejection:
        return invalid(name, rejection.reason), None
    assessment = assess_by_issuer(published, name, "sig", data)
    return assessment, checklist if assessment.status == Status.VALID else None


def assess_by_issuer(published: Published, name: str, kind: str, data: bytes) -> Assessment:
    """Of a well-formed object. One valid path is enough: anyone can certify the issuer's key."""
    explainer = Explainer(published)
    found = [_under(explainer, each, name, kind, data) for each in issuers_of(published, data)]
    if not found:
        return _without_issuer(explainer, name, data)
    return min(found, key=lambda each: _NEAREST_TO_VALID.index(each.status))


def _without_issuer(explainer: Explainer, name: str, data: bytes) -> Assessment:
    """The CRL's URI gives the issuer's directory, which may lead to a rejected certificate."""
    summary = "well formed, but its issuer is not in the validated tree"
    own = lenient.certificate_in(data)
    if own and own.not_after is not None and own.not_after < explainer.published.now:
        ended = f"its notAfter is {format_time(own.not_after)}"
        return invalid(name, Reason(Rule.PATH_EXPIRED.code, ended))
    directory = split_file(own.crl_uris[0])[0] if own and own.crl_uris else ""
    point, files = explainer.index.path_to(StoredFile(0, directory, "", False, data))
    if point is None or len(files) == 1:
        return Assessment(UNKNOWN, summary)
    issuer = explainer.of_file(explainer.index.path_to(files[-2]), ())
    return Assessment(UNKNOWN, summary, None, issuer.causes, issuer.chain)


def _under(
    explainer: Explainer, point: PublishedPoint, name: str, kind: str, data: bytes
) -> Assessment:
    chain = explainer.chain_to(point)
    try:
        has_crl = _check_under(explainer, point, kind, data)
    except Rejection as rejection:
        return invalid(name, rejection.reason, chain)
    except InputError as error:  # the constraints cannot be read
        return Assessment(UNKNOWN, str(error), None, (), chain)
    if not has_crl:
        summary = "its signature is valid, but its issuer has no usable CRL"
        return Assessment(UNKNOWN, summary, None, explainer.of_point(point).causes, chain)
    if kind != "sig":
        summary = "its path is valid, but it is not published, so it gives no payload yet"
        return Assessment(Status.VALID, summary, None, (), chain)
    if cause := _lapse_on_path(explainer, point):  # no sync will ever check a checklist
        summary = "its path is no longer current in the last result"
        return Assessment(UNKNOWN, summary, None, (cause,), chain)
    return Assessment(Status.VALID, "its path is valid", None, (), chain)


def _check_under(explainer: Explainer, point: PublishedPoint, kind: str, data: bytes) -> bool:
    """Returns whether there was a CRL to consult."""
    published, now = explainer.published, explainer.published.now
    subject = path.Subject.of(read_any_certificate(explainer.certificate(point)))
    issuer = path.Authority(subject, load_rsa_key(subject.key_info), explainer.resources(point), ())
    own: Certificate | Proof | Reason
    if kind == "tak" and point.parent_id is not None:
        raise Rejection(Rule.TAK_ISSUER)
    if kind == "crl":
        crl = decode_crl(data)
        path.check_issued_by(crl.signature, issuer)
        _check_updates(crl.this_update, crl.next_update, now, Rule.CRL_PREMATURE, Rule.CRL_STALE)
        return True
    if kind == "mft":
        manifest = decode_manifest(data, Limits().manifest_entries)
        own, dates = manifest.signed.certificate, (manifest.this_update, manifest.next_update)
        path.check_issued_by(own.signature, issuer)
        _check_updates(*dates, now, Rule.MANIFEST_PREMATURE, Rule.MANIFEST_STALE)
    elif kind == "sig":
        own = decode_checklist(data).signed.certificate
        path.check_issued_by(own.signature, issuer)
    else:
        own = prove(f".{kind}", data, issuer)
    if isinstance(own, Reason):
        raise Rejection.of(own)
    path.check_validity(own.not_before, own.not_after, Clock(now))
    path.check_resources(own.resources, issuer)
    is_ca = isinstance(own, Proof) and isinstance(own.statement, path.Subject)
    if not is_ca and kind != "mft":
        _check_constraints(published, point, own.resources)
    return _check_revocation(published, point, own)


def _check_updates(start: int, end: int, now: int, premature: Rule, stale: Rule) -> None:
    if now < start:
        raise Rejection(premature, f"its thisUpdate is {format_time(start)}")
    if now > end:
        raise Rejection(stale, f"it was due at {format_time(end)}")


def _check_constraints(published: Published, point: PublishedPoint, claimed: Resources) -> None:
    """The result has only the file's path. A file that has gone must not lift the constraints."""
    for file in published_setup(published.connection).files:
        if (file.kind, file.name) == ("constraints", point.ta):
            with reading(file.path, "constraints file"):
                constraints = Constraints.parse(Path(file.path).read_bytes())
            constraints.check(claimed)


def _check_revocation(
    published: Published, point: PublishedPoint, own: Certificate | Proof
) -> bool:
    """Returns whether there was a CRL to consult. A point on its last good copy may have two."""
    names = provenance.valid_names(published, point.id, ".crl") if point.usable else []
    if not names:
        return False
    name = next((each for each in names if point.directory + each in own.crl_uris), None)
    if name is None:
        expected = ", ".join(point.directory + each for each in names)
        raise Rejection(Rule.PATH_CRL, own.crl_uris[0], expected)
    crl = content_at(published, point.id, name)
    if crl and own.serial in decode_crl(crl).revoked:
        raise Rejection(Rule.PATH_REVOKED, f"serial {own.serial}")
    return bool(crl)


def _lapse_on_path(explainer: Explainer, point: PublishedPoint) -> Cause | None:
    """Time has passed since the last run, so the dates of the whole path are checked again.

    A link has no `crl_next_update` if the operator's policy accepted its CRL as stale.
    """
    clock, policy = Clock(explainer.published.now), explainer.published.run.manifest_policy
    for ca, link in zip(explainer.index.lineage(point), explainer.chain_to(point), strict=True):
        updates = {Rule.CRL_STALE: link.crl_next_update}
        if policy == ManifestPolicy.RFC9286:
            updates[Rule.MANIFEST_STALE] = link.manifest_next_update
        try:
            certificate = read_any_certificate(explainer.certificate(ca))
            path.check_validity(certificate.not_before, certificate.not_after, clock)
            for rule, due in updates.items():
                if due is not None and clock.after(due):
                    raise Rejection(rule, f"it was due at {format_time(due)}")
        except Rejection as rejection:
            cause = Cause.of_rule(rejection.rule, str(rejection), link.uri)
            return cause._replace(advice=f"Run `rpvalidator sync`. If this stays: {cause.advice}")
    return None
