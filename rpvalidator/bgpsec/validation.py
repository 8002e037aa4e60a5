"""Validates a received UPDATE (RFC 8205 5.2). A bad message gets a verdict and raises nothing."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Literal, NamedTuple, TypeVar

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import load_der_public_key

from rpvalidator.bgpsec.messages import MalformedError
from rpvalidator.bgpsec.path import SKI_LENGTH, Signature, algorithm_class, signed_octets
from rpvalidator.bgpsec.reception import Session, check_path, check_peer, without_discarded
from rpvalidator.bgpsec.update import Reach, Update, decode_update
from rpvalidator.model.payloads import RouterKey
from rpvalidator.model.resources import Prefix

Name = TypeVar("Name")
State = Literal["valid", "not-valid", "malformed", "unsigned"]
HopState = Literal["valid", "no-key", "bad-signature", "not-checked"]

ECDSA_WITH_SHA256 = ec.ECDSA(SHA256())
_MESSAGES_AT_ONCE = 100


class Hop(NamedTuple):
    """One signature: `asn` made it with the key `ski`, for `target_as`."""

    asn: int
    pcount: int
    confed_segment: bool
    target_as: int
    ski: bytes
    verdict: HopState


@dataclass(frozen=True, slots=True)
class Verdict:
    """`hops` are newest first, and empty unless signatures were verified."""

    state: State
    reason: str | None
    prefixes: tuple[Prefix, ...]
    update: Update | None = None  # None if it could not be decoded
    hops: tuple[Hop, ...] = ()


class KeySet:
    """Keys by AS and SKI. Anyone can certify any SKI, so a pair may have several keys."""

    def __init__(self, keys: Iterable[RouterKey]) -> None:
        self.encoded: dict[tuple[int, bytes], set[bytes]] = {}
        for key in keys:
            ski = key.ski[:SKI_LENGTH].ljust(SKI_LENGTH, b"\0")  # RFC 8205 6.2
            self.encoded.setdefault((key.asn, ski), set()).add(key.public_key)

    def check(self, asn: int, signature: Signature, octets: memoryview) -> HopState:
        state: HopState = "no-key"
        for key in filter(None, map(_load_p256_key, self.encoded.get((asn, signature.ski), ()))):
            try:
                key.verify(signature.value, octets, ECDSA_WITH_SHA256)
                return "valid"
            except InvalidSignature:
                state = "bad-signature"
        return state


@lru_cache(maxsize=1 << 18)  # a few keys for each AS in the world
def _load_p256_key(key_info: bytes) -> ec.EllipticCurvePublicKey | None:
    """None if this is not a P-256 key. No other key can verify a signature of suite 1."""
    with suppress(ValueError, UnsupportedAlgorithm):
        key = load_der_public_key(key_info)
        if isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, ec.SECP256R1):
            return key
    return None


def affected_routes(routes: Mapping[Name, Update], before: KeySet, after: KeySet) -> list[Name]:
    """The routes with a signature whose keys were added, removed or changed (RFC 8205 5)."""
    old, new = before.encoded, after.encoded
    if old == new:
        return []
    return [
        name
        for name, update in routes.items()
        if any(old.get(pair) != new.get(pair) for pair in _keys_used(update))
    ]


def _keys_used(update: Update) -> Iterator[tuple[int, bytes]]:
    if path := update.bgpsec_path:
        for segment, signature in zip(path.segments, path.signatures, strict=False):
            yield segment.asn, signature.ski


def verify(message: bytes, session: Session, keys: KeySet) -> Verdict:
    return next(verify_many([message], session, keys))


def verify_many(messages: Iterable[bytes], session: Session, keys: KeySet) -> Iterator[Verdict]:
    """Works in batches: it decodes many messages, and then verifies all their signatures.

    That is quicker than alternating between the interpreter and the curve arithmetic.
    """
    remaining = iter(messages)
    while batch := [_received(each, session) for each in islice(remaining, _MESSAGES_AT_ONCE)]:
        yield from [
            _verified(each, session, keys) if isinstance(each, Update) else each for each in batch
        ]


def _received(message: bytes, session: Session) -> Update | Verdict:
    """Decodes and checks the message. Returns a verdict if no signature needs verifying."""
    try:
        update = decode_update(message, session.attribute_type)
    except MalformedError as error:
        return Verdict("malformed", str(error), error.prefixes)
    try:
        update = without_discarded(update, session.peer_kind)
        path = update.bgpsec_path
        if not path and not update.announces:
            return Verdict("unsigned", "the message announces no route", (), update)
        check_path(update, session, session.peer_kind)
        if not path:
            return Verdict("unsigned", "there is no BGPsec_PATH", update.prefixes, update)
        check_peer(path.segments[0], session)
    except MalformedError as error:
        return Verdict("malformed", str(error), update.prefixes, update)
    if path.signatures:
        return update
    suites = ", ".join(f"{suite} ({algorithm_class(suite)})" for suite, _ in path.blocks)
    reason = f"no algorithm suite is supported: {suites}"
    return Verdict("unsigned", reason, update.prefixes, update)


def _verified(update: Update, session: Session, keys: KeySet) -> Verdict:
    """Steps 2 to 4, from the newest signature as far as the first that fails."""
    path, reach = update.bgpsec_path, update.value_of(Reach)
    assert path and reach
    target_as, signatures = session.announced_as, path.signatures
    sequences = signed_octets(target_as, path.segments, signatures[1:], reach.signed_route())
    hops, reason = [], None
    for segment, signature, octets in zip(path.segments, signatures, sequences, strict=True):
        asn, ski = segment.asn, signature.ski
        state: HopState = "not-checked" if reason else keys.check(asn, signature, octets)
        if state == "no-key":
            reason = f"AS{asn} has no router key with the SKI {ski.hex().upper()}"
        elif state == "bad-signature":
            reason = f"the signature of AS{asn} does not match this route as sent to AS{target_as}"
        hops.append(Hop(asn, segment.pcount, segment.confed_segment, target_as, ski, state))
        target_as = asn
    return Verdict("not-valid" if reason else "valid", reason, reach.prefixes, update, tuple(hops))
