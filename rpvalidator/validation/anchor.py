"""Trust anchor certificates (RFC 8630 3, as RFC 10097 updates it)."""

from rpvalidator.model.findings import Rejection
from rpvalidator.model.policy import Policy
from rpvalidator.model.rules import Rule
from rpvalidator.objects.certificate import Certificate, Role, decode_certificate
from rpvalidator.objects.keys import rsa_key_identifier
from rpvalidator.objects.tal import Tal
from rpvalidator.validation.clock import Clock
from rpvalidator.validation.path import (
    Authority,
    Subject,
    check_deviations,
    check_issued_by,
    check_validity,
)


def check_anchor(data: bytes, tal: Tal, policy: Policy, clock: Clock) -> Certificate:
    """Steps 2 and 3: a current, self-signed CA certificate with the TAL's key."""
    certificate = decode_certificate(data, Role.TRUST_ANCHOR)
    if certificate.key_info != tal.key_info:
        raise Rejection(Rule.TA_KEY_MISMATCH, certificate.key_id, rsa_key_identifier(tal.key_info))
    check_issued_by(certificate.signature, Authority.at_end_of([Subject.of(certificate)], ()))
    check_deviations(certificate.deviations, policy)
    check_validity(certificate.not_before, certificate.not_after, clock)
    return certificate


def displaces(fetched: Certificate, held: Certificate) -> bool:
    """Steps 4 to 6: the later notBefore wins, then the shorter life, then the one fetched."""
    return (fetched.not_before, -fetched.not_after) >= (held.not_before, -held.not_after)
