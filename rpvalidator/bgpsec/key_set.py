"""The router keys that validation looks up, and the routes that a change of keys affects."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import load_der_public_key

from rpvalidator.bgpsec.path import SKI_LENGTH
from rpvalidator.bgpsec.update import Update
from rpvalidator.model.payloads import RouterKey

ECDSA_WITH_SHA256 = ec.ECDSA(SHA256())

Name = TypeVar("Name")


def fit_ski(ski: bytes) -> bytes:
    """RFC 8205 6.2: the leftmost 20 octets, or zeros added on the right."""
    return ski[:SKI_LENGTH].ljust(SKI_LENGTH, b"\0")


class KeySet:
    """Keys by AS and SKI. Anyone can certify any SKI, so a pair may have several keys."""

    def __init__(self, keys: Iterable[RouterKey]) -> None:
        self._encoded: dict[tuple[int, bytes], set[bytes]] = {}
        self._loaded: dict[tuple[int, bytes], list[ec.EllipticCurvePublicKey]] = {}
        for key in keys:
            self._encoded.setdefault((key.asn, fit_ski(key.ski)), set()).add(key.public_key)

    def find(self, asn: int, ski: bytes) -> list[ec.EllipticCurvePublicKey]:
        pair = asn, ski
        if pair not in self._loaded:
            if pair not in self._encoded:
                return []
            self._loaded[pair] = list(filter(None, map(load_p256_key, self._encoded[pair])))
        return self._loaded[pair]

    def differences(self, other: "KeySet") -> set[tuple[int, bytes]]:
        ours, theirs = self._encoded, other._encoded
        return {pair for pair in ours.keys() | theirs.keys() if ours.get(pair) != theirs.get(pair)}


def load_p256_key(key_info: bytes) -> ec.EllipticCurvePublicKey | None:
    """None if this is not a P-256 key. No other key can verify a signature of suite 1."""
    try:
        key = load_der_public_key(key_info)
    except (ValueError, UnsupportedAlgorithm):
        return None
    if isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, ec.SECP256R1):
        return key
    return None


def affected_routes(routes: Mapping[Name, Update], before: KeySet, after: KeySet) -> list[Name]:
    """The routes with a signature whose keys were added, removed or changed (RFC 8205 5)."""
    changed = before.differences(after)
    if not changed:
        return []
    return [name for name, update in routes.items() if not changed.isdisjoint(_keys_used(update))]


def _keys_used(update: Update) -> list[tuple[int, bytes]]:
    path = update.bgpsec_path
    if path is None or (block := path.supported_block) is None:
        return []
    pairs = zip(path.segments, block.signatures, strict=False)
    return [(segment.asn, signature.ski) for segment, signature in pairs]
