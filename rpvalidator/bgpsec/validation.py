"""Validating a received UPDATE (RFC 8205 5.2). A bad message is a verdict, never an exception."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from cryptography.exceptions import InvalidSignature

from rpvalidator.bgpsec.attributes import AS_PATH
from rpvalidator.bgpsec.checks import check_received
from rpvalidator.bgpsec.keys import ECDSA_WITH_SHA256, KeySet
from rpvalidator.bgpsec.messages import MalformedError
from rpvalidator.bgpsec.path import BgpsecPath, Signature, algorithm_class, signed_octets
from rpvalidator.bgpsec.session import Session
from rpvalidator.bgpsec.update import Update, decode_update
from rpvalidator.model.resources import Prefix

State = Literal["valid", "not-valid", "malformed", "unsigned"]
HopVerdict = Literal["valid", "no-key", "bad-signature", "not-checked"]


class Hop(NamedTuple):
    """One signature: `asn` made it with the key `ski`, for `target_as`."""

    asn: int
    pcount: int
    confed_segment: bool
    target_as: int
    ski: bytes
    verdict: HopVerdict


@dataclass(frozen=True, slots=True)
class Verdict:
    """`hops` are newest first, and empty unless signatures were looked at."""

    state: State
    reason: str | None
    prefixes: tuple[Prefix, ...]
    update: Update | None = None  # None if it could not be decoded
    hops: tuple[Hop, ...] = ()


def verify(message: bytes, session: Session, keys: KeySet) -> Verdict:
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
    target_as, reason, hops = session.announced_as, None, []
    sequences = signed_octets(target_as, path.segments, block.signatures[1:], reach.signed_route())
    for segment, signature, octets in zip(path.segments, block.signatures, sequences, strict=True):
        verdict = "not-checked" if reason else _check(segment.asn, signature, octets, keys)
        hop = Hop(
            segment.asn, segment.pcount, segment.confed_segment, target_as, signature.ski, verdict
        )
        if verdict != "valid" and not reason:
            reason = _fault_of(hop)
        hops.append(hop)
        target_as = segment.asn
    return Verdict("not-valid" if reason else "valid", reason, reach.prefixes, update, tuple(hops))


def _check(asn: int, signature: Signature, octets: bytes, keys: KeySet) -> HopVerdict:
    """Steps 2 to 4."""
    candidates = keys.find(asn, signature.ski)
    for key in candidates:
        try:
            key.verify(signature.value, octets, ECDSA_WITH_SHA256)
        except InvalidSignature:
            continue
        return "valid"
    return "bad-signature" if candidates else "no-key"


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
