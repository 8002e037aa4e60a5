"""One step of a certification path (RFC 6487 7.2): a certificate or CRL against its issuer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from rpvalidator.model.findings import Rejection
from rpvalidator.model.policy import Policy
from rpvalidator.model.resources import Resources
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import format_time
from rpvalidator.objects import keys, signatures
from rpvalidator.objects.certificate import Certificate
from rpvalidator.objects.names import same_name
from rpvalidator.objects.steps import Stepwise
from rpvalidator.validation.clock import Clock


class Subject(NamedTuple):
    """What a valid CA certificate says of the CA it certifies."""

    name: str
    key_id: bytes
    key_info: bytes
    resources: Resources
    directory: str
    manifests: tuple[str, ...]
    notify: str | None

    @classmethod
    def of(cls, certificate: Certificate) -> Self:
        assert certificate.publication is not None
        return cls(
            certificate.subject,
            certificate.key_id,
            certificate.key_info,
            certificate.resources,
            *certificate.publication,
        )


@dataclass(frozen=True, slots=True)
class Authority:
    """A CA as one particular path reaches it."""

    subject: Subject
    key: keys.RsaKey
    resources: Resources  # with inheritance resolved
    path: tuple[bytes, ...]  # key identifiers, from the trust anchor's to its own

    @classmethod
    def at_end_of(cls, lineage: Sequence[Subject], path: tuple[bytes, ...]) -> Self:
        """`lineage` runs upwards from the CA to the first certificate that inherits nothing."""
        resources = lineage[0].resources
        for ancestor in lineage[1:]:
            resources = resources.under(ancestor.resources)
        return cls(lineage[0], keys.load_rsa_key(lineage[0].key_info), resources, path)


@Stepwise
async def check_issued_by(signature: keys.IssuerSignature, issuer: Authority) -> None:
    """Conditions 1 and 7. Their outcome never changes, so it can be stored."""
    subject = issuer.subject
    if signature.authority_key_id not in (None, subject.key_id):
        raise Rejection(Rule.PATH_ISSUER_KEY, signature.authority_key_id, subject.key_id)
    if not same_name(signature.issuer, subject.name):
        raise Rejection(Rule.PATH_ISSUER_NAME, signature.issuer, subject.name)
    await signatures.verify.steps(
        issuer.key, signature.value, signature.signed_bytes, Rule.PATH_SIGNATURE
    )


def check_validity(not_before: int, not_after: int, clock: Clock) -> None:
    """Condition 2."""
    if clock.before(not_before):
        raise Rejection(Rule.PATH_NOT_YET_VALID, f"its notBefore is {format_time(not_before)}")
    if clock.after(not_after):
        raise Rejection(Rule.PATH_EXPIRED, f"its notAfter is {format_time(not_after)}")


def check_deviations(deviations: tuple[str, ...], policy: Policy) -> None:
    """The part of conditions 3 and 4 that the operator may waive."""
    for code in deviations:
        if policy.rejects(code):
            raise Rejection(Rule(code))


def check_resources(claimed: Resources, issuer: Authority) -> None:
    """Condition 6."""
    if not issuer.resources.encompasses(claimed):
        raise Rejection(Rule.RESOURCES_OVERCLAIM, claimed.beyond(issuer.resources))
