"""A TAK's fields, the checks that need no trust anchor, and its keys as TALs (RFC 9691 7)."""

import time
from base64 import b64encode

from rpvalidator.explain.outside_file import Assessment
from rpvalidator.model.errors import InputError
from rpvalidator.model.findings import Rejection, Status
from rpvalidator.model.policy import Policy
from rpvalidator.model.rules import Rule
from rpvalidator.objects import lenient, signatures
from rpvalidator.objects.tak import TaKey, decode_tak, read_keys
from rpvalidator.store.result import provenance
from rpvalidator.store.result.published import Published
from rpvalidator.validation.clock import Clock
from rpvalidator.validation.path import check_validity


def tak_fields(content: bytes) -> dict[str, object]:
    return {role: key and _key_fields(key) for role, key in read_keys(content)._asdict().items()}


def _key_fields(key: TaKey) -> dict[str, object]:
    pubkey = b64encode(key.key_info).decode()
    return {"comments": key.comments, "uris": key.uris, "ski": key.key_id, "pubkey": pubkey}


def check_tak_alone(data: bytes) -> tuple[str, ...]:
    """Returns its deviations. A TAK holds its issuer's key, so that signature needs no cache."""
    signed, keys = decode_tak(data)
    issued = signed.certificate.signature
    if (issued.authority_key_id or b"").hex().upper() != keys.current.key_id:
        raise Rejection(Rule.TAK_CURRENT_KEY, keys.current.key_id, issued.authority_key_id)
    signatures.verify(keys.current.key_info, issued.value, issued.signed_bytes, Rule.PATH_SIGNATURE)
    return signed.deviations


def tal_from_tak(
    data: bytes, role: str, assessment: Assessment, published: Published | None
) -> str:
    """Unless the assessment is `valid`, the caller must say that no trust anchor vouches for it.

    If the last run reached the TAK's issuer, that run must have used the TAK (RFC 9691 2.3).
    """
    issuer = lenient.authority_key_id(data)
    is_reached = published and issuer and provenance.points_with_key(published, issuer)
    if assessment.status == Status.INVALID or (is_reached and assessment.status != Status.VALID):
        raise InputError(assessment.summary)
    if is_reached and assessment.uri is None:
        raise InputError("its trust anchor's manifest does not list it; if it is new, sync first")
    try:
        for code in () if is_reached else filter(Policy().rejects, check_tak_alone(data)):
            raise Rejection(Rule(code))
        signed, keys = decode_tak(data)
        clock = Clock(published.now if published else int(time.time()))
        check_validity(signed.certificate.not_before, signed.certificate.not_after, clock)
    except Rejection as rejection:
        raise InputError(str(rejection)) from None
    key: TaKey | None = getattr(keys, role)
    if key is None:
        raise InputError(f"it names no {role}")
    return key.as_tal()
