"""Validating a received UPDATE (RFC 8205 5.2). A bad message is a verdict, never an exception."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Literal, NamedTuple

from cryptography.exceptions import InvalidSignature

from rpvalidator.bgpsec.attributes import AS_PATH
from rpvalidator.bgpsec.checks import check_received
from rpvalidator.bgpsec.keys import ECDSA_WITH_SHA256, KeySet
from rpvalidator.bgpsec.messages import MalformedError
from rpvalidator.bgpsec.path import BgpsecPath, Segment, Signature, algorithm_class, signed_octets
from rpvalidator.bgpsec.session import Session
from rpvalidator.bgpsec.update import Update, decode_update
from rpvalidator.model.resources import Prefix

State = Literal["valid", "not-valid", "malformed", "unsigned"]
HopState = Literal["valid", "no-key", "bad-signature", "not-checked"]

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
    """`hops` are newest first, and empty unless signatures were looked at."""

    state: State
    reason: str | None
    prefixes: tuple[Prefix, ...]
    update: Update | None = None  # None if it could not be decoded
    hops: tuple[Hop, ...] = ()


class _Signed(NamedTuple):
    """A well-formed message. Each hop has its signature, and the octets that this should cover."""

    update: Update
    prefixes: tuple[Prefix, ...]
    hops: list[tuple[Segment, Signature, memoryview]]


def verify(message: bytes, session: Session, keys: KeySet) -> Verdict:
    return next(verify_many([message], session, keys))


def verify_many(messages: Iterable[bytes], session: Session, keys: KeySet) -> Iterator[Verdict]:
    """Each stage runs over many messages before the next begins.

    That is quicker than one message at a time: the interpreter and the curve arithmetic each run
    slower just after the other.
    """
    remaining = iter(messages)
    while batch := [_examine(each, session) for each in islice(remaining, _MESSAGES_AT_ONCE)]:
        checked = [_check_block(each, keys) if isinstance(each, _Signed) else [] for each in batch]
        for each, verdicts in zip(batch, checked, strict=True):
            yield _conclude(each, verdicts, session) if isinstance(each, _Signed) else each


def _examine(message: bytes, session: Session) -> _Signed | Verdict:
    """The verdict, if it needs no signature checked."""
    try:
        update = decode_update(message, session.attribute_type)
    except MalformedError as error:
        return Verdict("malformed", str(error), error.prefixes)
    path = update.bgpsec_path
    if path is None:
        return _without_bgpsec_path(update, session)
    try:
        reach = check_received(update, path, session)
    except MalformedError as error:
        return Verdict("malformed", str(error), update.prefixes, update)
    block = path.supported_block
    if block is None:
        return Verdict("unsigned", _unsupported(path), reach.prefixes, update)
    sequences = signed_octets(
        session.announced_as, path.segments, block.signatures[1:], reach.signed_route()
    )
    hops = zip(path.segments, block.signatures, sequences, strict=True)
    return _Signed(update, reach.prefixes, list(hops))


def _check_block(signed: _Signed, keys: KeySet) -> list[HopState]:
    """Steps 2 to 4, from the newest signature as far as the first that fails."""
    verdicts: list[HopState] = []
    for segment, signature, octets in signed.hops:
        candidates = keys.find(segment.asn, signature.ski)
        for key in candidates:
            try:
                key.verify(signature.value, octets, ECDSA_WITH_SHA256)
            except InvalidSignature:
                continue
            verdicts.append("valid")
            break
        else:
            return [*verdicts, "bad-signature" if candidates else "no-key"]
    return verdicts


def _conclude(signed: _Signed, verdicts: list[HopState], session: Session) -> Verdict:
    target_as, remaining, hops = session.announced_as, iter(verdicts), []
    for segment, (ski, _), _ in signed.hops:
        verdict: HopState = next(remaining, "not-checked")
        hops.append(
            Hop(segment.asn, segment.pcount, segment.confed_segment, target_as, ski, verdict)
        )
        target_as = segment.asn
    if hops[-1].verdict == "valid":  # checking reaches the origin only past valid signatures
        return Verdict("valid", None, signed.prefixes, signed.update, tuple(hops))
    reason = _fault_of(hops[len(verdicts) - 1])
    return Verdict("not-valid", reason, signed.prefixes, signed.update, tuple(hops))


def _fault_of(hop: Hop) -> str:
    if hop.verdict == "no-key":
        return f"AS{hop.asn} has no router key with the SKI {hop.ski.hex().upper()}"
    return f"the signature of AS{hop.asn} is not over this route as sent to AS{hop.target_as}"


def _unsupported(path: BgpsecPath) -> str:
    suites = (f"{block.algorithm} ({algorithm_class(block.algorithm)})" for block in path.blocks)
    return f"no algorithm suite is supported: {', '.join(suites)}"


def _without_bgpsec_path(update: Update, session: Session) -> Verdict:
    if not update.announces:
        return Verdict("unsigned", "the message announces no route", (), update)
    # Only a route that originates in our own AS may have no path at all (RFC 8205 4.1).
    if update.has(AS_PATH) or session.internal:
        return Verdict("unsigned", "there is no BGPsec_PATH", update.prefixes, update)
    reason = "an external peer sent neither a BGPsec_PATH nor an AS_PATH"
    return Verdict("malformed", reason, update.prefixes, update)
