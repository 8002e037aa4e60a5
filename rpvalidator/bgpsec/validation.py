"""Validates a received UPDATE (RFC 8205 5.2). A bad message gets a verdict and raises nothing."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Literal, NamedTuple

from cryptography.exceptions import InvalidSignature

from rpvalidator.bgpsec.attributes import AS_PATH
from rpvalidator.bgpsec.key_set import ECDSA_WITH_SHA256, KeySet
from rpvalidator.bgpsec.messages import MalformedError
from rpvalidator.bgpsec.nlri import Reach
from rpvalidator.bgpsec.path import BgpsecPath, Segment, Signature, algorithm_class, signed_octets
from rpvalidator.bgpsec.reception import check_as_path, receive
from rpvalidator.bgpsec.session import Session
from rpvalidator.bgpsec.update import Update, decode_update
from rpvalidator.model.resources import Prefix
from rpvalidator.model.text import counted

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
    """`hops` are newest first, and empty unless signatures were verified."""

    state: State
    reason: str | None
    prefixes: tuple[Prefix, ...]
    update: Update | None = None  # None if it could not be decoded
    hops: tuple[Hop, ...] = ()


class _SignedUpdate(NamedTuple):
    """A well-formed message. Each hop has its signature and the octets that it must cover."""

    update: Update
    prefixes: tuple[Prefix, ...]
    hops: list[tuple[Segment, Signature, memoryview]]


def verify(message: bytes, session: Session, keys: KeySet) -> Verdict:
    return next(verify_many([message], session, keys))


def verify_many(messages: Iterable[bytes], session: Session, keys: KeySet) -> Iterator[Verdict]:
    """Works in batches: it decodes many messages, and then verifies all their signatures.

    That is quicker than alternating between the interpreter and the curve arithmetic.
    """
    remaining = iter(messages)
    while batch := [_prepare(each, session) for each in islice(remaining, _MESSAGES_AT_ONCE)]:
        checked = [
            _verify_signatures(each, keys) if isinstance(each, _SignedUpdate) else []
            for each in batch
        ]
        for each, states in zip(batch, checked, strict=True):
            yield _verdict_from(each, states, session) if isinstance(each, _SignedUpdate) else each


def _prepare(message: bytes, session: Session) -> _SignedUpdate | Verdict:
    """Decodes and checks the message. Returns a verdict if no signature needs verifying."""
    try:
        update = decode_update(message, session.attribute_type)
    except MalformedError as error:
        return Verdict("malformed", str(error), error.prefixes)
    try:
        update = receive(update, session.peer_kind)
        path = update.bgpsec_path
        if path is None:
            return _without_bgpsec_path(update, session)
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
    return _SignedUpdate(update, reach.prefixes, list(hops))


def _verify_signatures(signed: _SignedUpdate, keys: KeySet) -> list[HopState]:
    """Steps 2 to 4, from the newest signature as far as the first that fails."""
    states: list[HopState] = []
    for segment, signature, octets in signed.hops:
        candidates = keys.find(segment.asn, signature.ski)
        for key in candidates:
            try:
                key.verify(signature.value, octets, ECDSA_WITH_SHA256)
            except InvalidSignature:
                continue
            states.append("valid")
            break
        else:
            return [*states, "bad-signature" if candidates else "no-key"]
    return states


def _verdict_from(signed: _SignedUpdate, states: list[HopState], session: Session) -> Verdict:
    target_as, remaining, hops = session.announced_as, iter(states), []
    for segment, (ski, _), _ in signed.hops:
        state: HopState = next(remaining, "not-checked")
        hops.append(Hop(segment.asn, segment.pcount, segment.confed_segment, target_as, ski, state))
        target_as = segment.asn
    if hops[-1].verdict == "valid":  # the origin is checked only if all the others are valid
        return Verdict("valid", None, signed.prefixes, signed.update, tuple(hops))
    reason = _why_not_valid(hops[len(states) - 1])
    return Verdict("not-valid", reason, signed.prefixes, signed.update, tuple(hops))


def _why_not_valid(hop: Hop) -> str:
    if hop.verdict == "no-key":
        return f"AS{hop.asn} has no router key with the SKI {hop.ski.hex().upper()}"
    return f"the signature of AS{hop.asn} does not match this route as sent to AS{hop.target_as}"


def _unsupported(path: BgpsecPath) -> str:
    suites = (f"{block.algorithm} ({algorithm_class(block.algorithm)})" for block in path.blocks)
    return f"no algorithm suite is supported: {', '.join(suites)}"


def _without_bgpsec_path(update: Update, session: Session) -> Verdict:
    if not update.announces:
        return Verdict("unsigned", "the message announces no route", (), update)
    check_as_path(update, session.peer_kind, inside=session.within_confederation)
    return Verdict("unsigned", "there is no BGPsec_PATH", update.prefixes, update)


def check_received(update: Update, path: BgpsecPath, session: Session) -> Reach:
    """Makes all eight checks of RFC 8205 5.2. Returns the route that the signatures cover."""
    reach = check_path(update, path, session, inside=session.within_confederation)
    # An internal peer adds no segment, and may pass on a pCount of 0 (RFC 8206 5.3).
    if not session.internal:
        _check_peer(path.segments[0], session)
    return reach


def check_path(update: Update, path: BgpsecPath, session: Session, *, inside: bool) -> Reach:
    """The checks that do not depend on the peer. `inside` allows Confed_Segment flags."""
    reach = update.value_of(Reach)
    if reach is None or len(reach.prefixes) != 1 or update.nlri:  # RFC 8205 4.1
        raise _failed_check(
            1, "a BGPsec UPDATE has exactly one IPv4 or IPv6 prefix, in MP_REACH_NLRI"
        )
    _check_blocks(path)
    if update.has(AS_PATH):
        raise _failed_check(4, "there is an AS_PATH beside the BGPsec_PATH")
    own = session.local_as, session.confederation  # RFC 5065 4
    for segment in path.segments:
        if not inside and segment.confed_segment:
            raise _failed_check(5, f"AS{segment.asn} set Confed_Segment, outside our confederation")
        if segment.pcount and not segment.asn:  # the AS_PATH's rules apply (RFC 8205 5)
            raise MalformedError("AS0 is in the Secure_Path (RFC 7607 2)")
        if segment.pcount and segment.asn in own:
            raise _failed_check(8, f"our own AS{segment.asn} is in the path")
    return reach


def _check_blocks(path: BgpsecPath) -> None:
    if len(path.blocks) == 2 and path.blocks[0].algorithm == path.blocks[1].algorithm:  # 3
        raise _failed_check(
            1, f"both Signature_Blocks are of algorithm suite {path.blocks[0].algorithm}"
        )
    for algorithm, signatures in path.blocks:
        if algorithm_class(algorithm) == "reserved":
            raise MalformedError(f"algorithm suite {algorithm} is reserved (RFC 8608 2.1)")
        if len(signatures) != len(path.segments):
            raise _failed_check(
                3,
                f"the block of algorithm suite {algorithm} has "
                f"{counted(len(signatures), 'signature')} "
                f"for {counted(len(path.segments), 'segment')}",
            )


def _check_peer(newest: Segment, session: Session) -> None:
    if session.peer_as not in (None, newest.asn):
        raise _failed_check(2, f"the newest segment is AS{newest.asn}'s, not AS{session.peer_as}'s")
    if session.peer_in_confederation:
        check_member_segment(newest)
    if not newest.pcount and not session.allow_pcount_zero:
        raise _failed_check(7, f"AS{newest.asn} set pCount to 0, which is not allowed of this peer")


def check_member_segment(newest: Segment) -> None:
    if not newest.confed_segment:
        raise _failed_check(
            6, f"AS{newest.asn} is in our confederation, and did not set Confed_Segment"
        )


def _failed_check(number: int, found: str) -> MalformedError:
    return MalformedError(f"{found} (RFC 8205 5.2, check {number})")
