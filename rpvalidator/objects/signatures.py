"""Verifying RSA signatures (RFC 7935 2), singly or in batches of some hundreds.

RSA and the interpreter evict each other from the processor's caches. Decoding many objects and
then verifying their signatures takes a seventh less time than alternating between the two.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import TypeVar

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.hashes import SHA256

from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule
from rpvalidator.objects.keys import RsaKey, load_rsa_key

Key = RsaKey | bytes
"""A loaded key, or the SubjectPublicKeyInfo of a key that is used only once."""

Item = TypeVar("Item")
Result = TypeVar("Result")

_PADDING = PKCS1v15()
_HASH = SHA256()
_BYTES_AT_ONCE = 1 << 19


class _Batch:
    def __init__(self) -> None:
        self.item = 0
        self.failed_items: set[int] = set()
        self._waiting: list[tuple[int, Key, bytes, bytes]] = []
        self._bytes = 0

    def add(self, key: Key, signature: bytes, message: bytes) -> None:
        self._waiting.append((self.item, key, signature, message))
        self._bytes += len(signature) + len(message)
        if self._bytes > _BYTES_AT_ONCE:
            self.verify_waiting()

    def verify_waiting(self) -> None:
        for item, key, signature, message in self._waiting:
            try:
                _verify(key, signature, message)
            except Exception:  # the item is run again, and that run raises the same error
                self.failed_items.add(item)
        self._waiting, self._bytes = [], 0


_batch: ContextVar[_Batch | None] = ContextVar("batch", default=None)


def verify(key: Key, signature: bytes, message: bytes, rule: Rule) -> None:
    if batch := _batch.get():
        batch.add(key, signature, message)
        return
    try:
        _verify(key, signature, message)
    except InvalidSignature:
        raise Rejection(rule) from None


def _verify(key: Key, signature: bytes, message: bytes) -> None:
    loaded = load_rsa_key(key) if isinstance(key, bytes) else key
    loaded.verify(signature, message, _PADDING, _HASH)


def map_verifying_together(pure: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The same as `list(map(pure, items))`.

    `pure` first runs on each item as if all its signatures were valid. The signatures are then
    verified. An item with a bad signature is run again, with each signature verified at once.
    """
    batch, results = _Batch(), []
    token = _batch.set(batch)
    try:
        for index, item in enumerate(items):
            batch.item = index
            results.append(pure(item))
    finally:
        _batch.reset(token)
    batch.verify_waiting()
    for index in batch.failed_items:
        results[index] = pure(items[index])
    return results
