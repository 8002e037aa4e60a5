"""A TAK's fields, and the checks that need no trust anchor."""

from base64 import b64encode

from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule
from rpvalidator.objects import signatures
from rpvalidator.objects.tak import TaKey, decode_tak, read_keys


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
