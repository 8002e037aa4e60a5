"""RSA signatures (RFC 7935 2), checked at once or some hundreds together.

RSA and the interpreter push each other out of the processor's caches, so a run of signatures
after a run of decoding takes a seventh less time than the same work interleaved.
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
"""A key that is used once is given as its SubjectPublicKeyInfo, and loaded only then."""

Item = TypeVar("Item")
Result = TypeVar("Result")

_PADDING = PKCS1v15()
_HASH = SHA256()
_BYTES_AT_ONCE = 1 << 19


class _Backlog:
    def __init__(self) -> None:
        self.item = 0
        self.spoilt: set[int] = set()
        self._waiting: list[tuple[int, Key, bytes, bytes]] = []
        self._bytes = 0

    def add(self, key: Key, signature: bytes, message: bytes) -> None:
        self._waiting.append((self.item, key, signature, message))
        self._bytes += len(signature) + len(message)
        if self._bytes > _BYTES_AT_ONCE:
            self.settle()

    def settle(self) -> None:
        for item, key, signature, message in self._waiting:
            try:
                _verify(key, signature, message)
            except Exception:  # whatever it was, it will be met again in its proper place
                self.spoilt.add(item)
        self._waiting, self._bytes = [], 0


_backlog: ContextVar[_Backlog | None] = ContextVar("backlog", default=None)


def verify(key: Key, signature: bytes, message: bytes, rule: Rule) -> None:
    if backlog := _backlog.get():
        backlog.add(key, signature, message)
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

    Each item is first worked out as if its signatures were good. That result is kept only once
    they all have verified; otherwise the item is worked out again, with each checked in its turn.
    """
    backlog, results = _Backlog(), []
    token = _backlog.set(backlog)
    try:
        for index, item in enumerate(items):
            backlog.item = index
            results.append(pure(item))
    finally:
        _backlog.reset(token)
    backlog.settle()
    for index in backlog.spoilt:
        results[index] = pure(items[index])
    return results
