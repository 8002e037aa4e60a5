"""Verifying an RSA signature (RFC 7935 2)."""

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.hashes import SHA256

from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule
from rpvalidator.objects.keys import RsaKey, load_rsa_key
from rpvalidator.objects.steps import Stepwise, next_step

Key = RsaKey | bytes
"""A loaded key, or the SubjectPublicKeyInfo of a key that is used only once."""

_PADDING = PKCS1v15()
_HASH = SHA256()


@Stepwise
async def verify(key: Key, signature: bytes, message: bytes, rule: Rule) -> None:
    await next_step()
    loaded = load_rsa_key(key) if isinstance(key, bytes) else key
    try:
        loaded.verify(signature, message, _PADDING, _HASH)
    except InvalidSignature:
        raise Rejection(rule) from None
    await next_step()
