"""Originating and forwarding routes (RFC 8205 4)."""

from dataclasses import KW_ONLY, dataclass
from typing import get_args

from cryptography.hazmat.primitives.asymmetric import ec

from rpvalidator.bgpsec import sending
from rpvalidator.bgpsec.attributes import (
    AS_PATH,
    EXTENDED_LENGTH,
    MP_REACH_NLRI,
    NEXT_HOP,
    OPTIONAL,
    ORIGIN,
    TRANSITIVE,
    Attribute,
)
from rpvalidator.bgpsec.credentials import key_identifier
from rpvalidator.bgpsec.key_set import ECDSA_WITH_SHA256
from rpvalidator.bgpsec.messages import MalformedError
from rpvalidator.bgpsec.nlri import AFI_OF_WIDTH, UNICAST, Reach
from rpvalidator.bgpsec.path import (
    CONFED_SEGMENT,
    ECDSA_P256,
    BgpsecPath,
    Segment,
    Signature,
    SignatureBlock,
    signed_octets,
)
from rpvalidator.bgpsec.reception import check_as_path, receive
from rpvalidator.bgpsec.session import PeerKind, Session
from rpvalidator.bgpsec.update import Update
from rpvalidator.bgpsec.validation import check_member_segment, check_path
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import IPV4_WIDTH, Prefix

_IGP = Attribute(TRANSITIVE, ORIGIN, b"\0")

SignedSegments = list[tuple[Segment, Signature]]


@dataclass(frozen=True, slots=True)
class Signer:
    """A router's keys. `confederation_key` signs for the public AS, if `key` does not."""

    key: ec.EllipticCurvePrivateKey
    _: KW_ONLY
    confederation_key: ec.EllipticCurvePrivateKey | None = None

    def __post_init__(self) -> None:
        for key in filter(None, (self.key, self.confederation_key)):
            if not isinstance(key.curve, ec.SECP256R1):
                raise InputError(f"a router key is on the curve P-256, not {key.curve.name}")


def originate(
    prefix: str, next_hop: str, session: Session, signer: Signer | None, *, pcount: int = 1
) -> bytes:
    """The UPDATE that announces our own prefix. No `signer` means a peer without BGPsec."""
    route = Prefix.parse(prefix)
    reach = Reach(AFI_OF_WIDTH[route.width], UNICAST, b"", (route,))
    update = Update((Attribute(OPTIONAL, MP_REACH_NLRI, reach), _IGP))
    (message,) = forward(update, session, signer, pcount=pcount, next_hop=next_hop)
    return message


def forward(
    update: Update,
    session: Session,
    signer: Signer | None,
    *,
    pcount: int = 1,
    next_hop: str | None = None,
    received_from: PeerKind | None = None,
) -> list[bytes]:
    """The messages to send to the peer. `update` need not be valid (RFC 8205 4.1).

    Withdrawals come first. No message mixes fields of routes (RFC 7606 5.1).
    """
    if session.peer_as is None:
        raise InputError("a route is signed for one peer; give the session a peer_as")
    if not 0 <= pcount <= 255:
        raise InputError(f"a pCount is from 0 to 255, not {pcount}")
    outgoing = sending.withdrawals(update)  # before a discard can make it look like End-of-RIB
    update = _fit_to_forward(update, session, received_from)
    routes = sending.announcements(update)
    paths: list[tuple[Update, Attribute | None]]
    if signer is None or came_unsigned(update):
        paths = [(each, _unsigned_path(each, session, pcount)) for each in routes]
    else:
        routes = [single for each in routes for single in _one_prefix_each(each)]
        paths = [(each, _signed_path(each, session, signer, pcount)) for each in routes]

    route_server = pcount == 0 and session.peer_kind == "external"
    for route, attribute in paths:
        if next_hop is not None:
            route = sending.with_next_hop(route, next_hop)
        elif not route_server:  # RFC 7947 2.2.1
            route = sending.without_link_local(route)
        outgoing.append(sending.with_path(route, attribute, session, route_server=route_server))
    return [sending.encode_to_fit(each, session) for each in outgoing]


def came_unsigned(update: Update) -> bool:
    """Such a route has no signatures to add to, and goes on with an AS_PATH (4.1 and 4.2)."""
    path = update.bgpsec_path
    return update.has(AS_PATH) or (path is not None and not path.supported_block)


def _fit_to_forward(update: Update, session: Session, sender: PeerKind | None) -> Update:
    """Makes the checks of reception, as far as the sender is known (RFC 8205 4.4)."""
    if sender not in (None, *get_args(PeerKind)):
        raise InputError(f"a peer is internal, member or external, not {sender!r}")
    if sender == "member" and session.confederation is None:
        raise InputError("a route from a member needs a session with a confederation")
    inside = session.confederation is not None and sender != "external"
    if path := update.bgpsec_path:
        check_path(update, path, session, inside=inside)
        if sender == "member":
            check_member_segment(path.segments[0])
    elif update.announces:
        check_as_path(update, sender, inside=inside)
        for asn in (session.local_as, session.confederation):
            if any(asn in segment.asns for segment in update.as_path.segments):
                raise InputError(f"our own AS{asn} is in the path (RFC 4271 9.1.2)")
        if not update.has(AS_PATH):  # RFC 8205 4.1
            sender = "internal"
    return receive(update, sender)


def _signed_path(update: Update, session: Session, signer: Signer, pcount: int) -> Attribute | None:
    path, reach = update.bgpsec_path, update.value_of(Reach)
    assert reach and session.peer_as
    route, outer_key = reach.signed_route(), signer.confederation_key or signer.key
    block = path and path.supported_block
    received = list(zip(path.segments, block.signatures, strict=True)) if path and block else []

    hops = received
    if session.within_confederation:  # 4.3
        if hops and not hops[0][0].confed_segment:
            entry = Segment(0, CONFED_SEGMENT, session.public_as)
            hops = _signed(hops, entry, session.local_as, route, outer_key)
        if not session.internal:
            own = Segment(pcount, CONFED_SEGMENT, session.local_as)
            hops = _signed(hops, own, session.peer_as, route, signer.key)
    elif not session.internal:
        own = Segment(pcount, 0, session.public_as)
        hops = _signed(_leaving_confederation(hops), own, session.peer_as, route, outer_key)

    # An internal peer gets the attribute unchanged. Others get only the signed block (4.2).
    if hops is not received:
        segments, signatures = zip(*hops, strict=True)
        path = BgpsecPath(segments, (SignatureBlock(ECDSA_P256, signatures),))
    return Attribute(OPTIONAL | EXTENDED_LENGTH, session.attribute_type, path) if path else None


def _signed(
    hops: SignedSegments,
    segment: Segment,
    target_as: int,
    route: bytes,
    key: ec.EllipticCurvePrivateKey,
) -> SignedSegments:
    segments = [segment, *(older for older, _ in hops)]
    octets = signed_octets(target_as, segments, [signature for _, signature in hops], route)[0]
    ski = key_identifier(key.public_key())
    return [(segment, Signature(ski, key.sign(octets, ECDSA_WITH_SHA256))), *hops]


def _leaving_confederation(hops: SignedSegments) -> SignedSegments:
    inside = next((n for n, (each, _) in enumerate(hops) if not each.confed_segment), len(hops))
    for segment, _ in hops[inside:]:
        if segment.confed_segment:
            raise MalformedError(f"AS{segment.asn} set Confed_Segment, outside our confederation")
    return hops[inside:]


def _unsigned_path(update: Update, session: Session, pcount: int) -> Attribute:
    """RFC 8205 4.4, then RFC 4271 5.1.2 and RFC 5065 4.1."""
    path = update.as_path
    if not session.internal:
        inside = session.within_confederation
        path = path if inside else path.outside_confederation()
        path = path.prepended([session.announced_as] * pcount, confed=inside)
        if inside and not path.begins_in_confederation:  # RFC 5065 5
            raise InputError("a member refuses an AS_PATH without our AS; give a pCount above 0")
    return Attribute(TRANSITIVE, AS_PATH, path)


def _one_prefix_each(update: Update) -> list[Update]:
    """Each prefix is signed separately (4.1). Only a route from our own AS comes with others."""
    reach = update.value_of(Reach)
    if update.nlri:
        next_hop = next(each.octets for each in update.attributes if each.type == NEXT_HOP)
        reach = Reach(AFI_OF_WIDTH[IPV4_WIDTH], UNICAST, next_hop, update.nlri)
    if reach is None:
        raise InputError("only IPv4 and IPv6 prefixes can be signed")
    others = update.without(MP_REACH_NLRI, NEXT_HOP).attributes
    return [
        Update((Attribute(OPTIONAL, MP_REACH_NLRI, reach._replace(prefixes=(prefix,))), *others))
        for prefix in reach.prefixes
    ]
