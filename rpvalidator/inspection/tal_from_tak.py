"""Converts a key of a TAK into a TAL (RFC 9691 7)."""

from rpvalidator.inspection.reading import InspectedFile
from rpvalidator.inspection.verdict import UNKNOWN, Assessment
from rpvalidator.model.errors import InputError
from rpvalidator.model.findings import Rejection, Status
from rpvalidator.objects.tak import TaKey, decode_tak
from rpvalidator.validation.clock import Clock
from rpvalidator.validation.path import check_validity


def tal_from_tak(inspected: InspectedFile, assessment: Assessment, role: str, now: int) -> str:
    """If the assessment is `unknown`, the caller must tell the user that nothing vouches for it."""
    refusal = f"{inspected.file} gives no TAL"
    if inspected.decoded.type != "tak":
        raise InputError(f"{refusal}: it is not a TAK")
    if assessment.status not in (Status.VALID, UNKNOWN):
        raise InputError(f"{refusal}: {assessment.summary}")
    try:
        signed, keys = decode_tak(inspected.data)
        check_validity(signed.certificate.not_before, signed.certificate.not_after, Clock(now))
    except Rejection as rejection:
        raise InputError(f"{refusal}: {rejection}") from None
    key: TaKey | None = getattr(keys, role)
    if key is None:
        raise InputError(f"{refusal}: it names no {role}")
    return key.as_tal()
