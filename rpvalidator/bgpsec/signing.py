"""Originating and forwarding routes (RFC 8205 4)."""

from dataclasses import KW_ONLY, dataclass, replace
from ipaddress import ip_address
from itertools import dropwhile
from typing import get_args

from cryptography.hazmat.primitives.asymmetric import ec

from rpvalidator.bgpsec.credentials import key_identifier
from rpvalidator.bgpsec.messages import MalformedError, TooLargeError
from rpvalidator.bgpsec.path import (
    CONFED_SEGMENT,
    ECDSA_P256,
    AsPath,
    BgpsecPath,
    Segment,
    Signature,
    SignatureBlock,
    signed_octets,
)
from rpvalidator.bgpsec.reception import (
    EXCHANGED_ONLY_WITH,
    PeerKind,
    Session,
    check_member_segment,
    check_path,
    without_discarded,
)
from rpvalidator.bgpsec.update import (
    AFI_OF_WIDTH,
    DISCARDED_IF_MALFORMED,
    EXTENDED_LENGTH,
    OPTIONAL,
    OPTIONAL_TRANSITIVE,
    PARTIAL,
    TRANSITIVE,
    UNICAST,
    Attribute,
    Code,
    Reach,
    Update,
    encode_update,
    is_next_hop,
)
from rpvalidator.bgpsec.validation import ECDSA_WITH_SHA256
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import IPV4_WIDTH, IPV6_WIDTH, Prefix

_IGP = Attribute(TRANSITIVE, Code.ORIGIN, b"\0")
_USUAL_LOCAL_PREF = Attribute(TRANSITIVE, Code.LOCAL_PREF, (100).to_bytes(4))
_FAMILY_LENGTH = 3  # the AFI and SAFI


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
    update = Update((Attribute(OPTIONAL, Code.MP_REACH_NLRI, reach), _IGP))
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
    outgoing = _withdrawals(update)  # before a discard can make it look like End-of-RIB
    update = _fit_to_forward(update, session, received_from)
    signer = None if came_unsigned(update) else signer
    routes = _announcements(update)
    if signer:
        routes = [single for each in routes for single in _one_prefix_each(each)]
    route_server = pcount == 0 and session.peer_kind == "external"
    for route in routes:
        if signer:
            path = _signed_path(route, session, signer, pcount)
        else:
            path = _unsigned_path(route, session, pcount)
        if next_hop is not None:
            route = _with_next_hop(route, next_hop)
        elif not route_server:  # RFC 7947 2.2.1
            route = _without_link_local(route)
        outgoing.append(_with_path(route, path, session, route_server=route_server))
    return [_encode_to_fit(each, session) for each in outgoing]


def came_unsigned(update: Update) -> bool:
    """Such a route has no signatures to add to, and goes on with an AS_PATH (4.1 and 4.2)."""
    path = update.bgpsec_path
    return update.has(Code.AS_PATH) or (path is not None and not path.signatures)


def _fit_to_forward(update: Update, session: Session, sender: PeerKind | None) -> Update:
    """Makes the checks of reception, as far as the sender is known (RFC 8205 4.4)."""
    if sender not in (None, *get_args(PeerKind)):
        raise InputError(f"a peer is internal, member or external, not {sender!r}")
    if sender == "member" and session.confederation is None:
        raise InputError("a route from a member needs a session with a confederation")
    if path := update.bgpsec_path:
        check_path(update, session, sender)
        if sender == "member":
            check_member_segment(path.segments[0])
    elif update.announces:
        check_path(update, session, sender)
        for asn in (session.local_as, session.confederation):
            if any(asn in segment.asns for segment in update.as_path.segments):
                raise InputError(f"our own AS{asn} is in the path (RFC 4271 9.1.2)")
        if not update.has(Code.AS_PATH):  # RFC 8205 4.1
            sender = "internal"
    return without_discarded(update, sender)


def _signed_path(update: Update, session: Session, signer: Signer, pcount: int) -> Attribute | None:
    """An internal peer gets the path unchanged. Others get only the signed block (4.2)."""
    path, reach = update.bgpsec_path or BgpsecPath((), ()), update.value_of(Reach)
    assert reach and session.peer_as
    route, outer_key = reach.signed_route(), signer.confederation_key or signer.key
    if session.within_confederation:  # 4.3
        if path.segments and not path.segments[0].confed_segment:
            entry = Segment(0, CONFED_SEGMENT, session.public_as)
            path = _signed(path, entry, session.local_as, route, outer_key)
        if not session.internal:
            own = Segment(pcount, CONFED_SEGMENT, session.local_as)
            path = _signed(path, own, session.peer_as, route, signer.key)
    elif not session.internal:
        own = Segment(pcount, 0, session.public_as)
        path = _signed(_leaving_confederation(path), own, session.peer_as, route, outer_key)
    flags = OPTIONAL | EXTENDED_LENGTH
    return Attribute(flags, session.attribute_type, path) if path.segments else None


def _signed(
    path: BgpsecPath,
    segment: Segment,
    target_as: int,
    route: bytes,
    key: ec.EllipticCurvePrivateKey,
) -> BgpsecPath:
    segments = segment, *path.segments
    octets = signed_octets(target_as, segments, path.signatures, route)[0]
    signature = Signature(key_identifier(key.public_key()), key.sign(octets, ECDSA_WITH_SHA256))
    return BgpsecPath(segments, (SignatureBlock(ECDSA_P256, (signature, *path.signatures)),))


def _leaving_confederation(path: BgpsecPath) -> BgpsecPath:
    outside = tuple(dropwhile(lambda segment: segment.confed_segment, path.segments))
    for segment in outside:
        if segment.confed_segment:
            raise MalformedError(f"AS{segment.asn} set Confed_Segment, outside our confederation")
    signatures = path.signatures[len(path.segments) - len(outside) :]
    return BgpsecPath(outside, (SignatureBlock(ECDSA_P256, signatures),))


def _unsigned_path(update: Update, session: Session, pcount: int) -> Attribute:
    """RFC 8205 4.4, then RFC 4271 5.1.2 and RFC 5065 4.1."""
    path = update.as_path
    if not session.internal:
        inside = session.within_confederation
        path = path if inside else path.outside_confederation()
        path = path.prepended([session.announced_as] * pcount, confed=inside)
        if inside and not path.begins_in_confederation:  # RFC 5065 5
            raise InputError("a member refuses an AS_PATH without our AS; give a pCount above 0")
    return Attribute(TRANSITIVE, Code.AS_PATH, path)


def _one_prefix_each(update: Update) -> list[Update]:
    """Each prefix is signed separately (4.1). Only a route from our own AS comes with others."""
    reach = update.value_of(Reach)
    if update.nlri:
        next_hop = next(each.octets for each in update.attributes if each.type == Code.NEXT_HOP)
        reach = Reach(AFI_OF_WIDTH[IPV4_WIDTH], UNICAST, next_hop, update.nlri)
    if reach is None:
        raise InputError("only IPv4 and IPv6 prefixes can be signed")
    others = update.without(Code.MP_REACH_NLRI, Code.NEXT_HOP).attributes
    return [
        Update(
            (Attribute(OPTIONAL, Code.MP_REACH_NLRI, reach._replace(prefixes=(prefix,))), *others)
        )
        for prefix in reach.prefixes
    ]


def _withdrawals(update: Update) -> list[Update]:
    """An UPDATE for each field that withdraws routes (RFC 7606 5.1)."""
    unreach = [
        _with_sent_flags(each) for each in update.attributes if each.type == Code.MP_UNREACH_NLRI
    ]
    if not update.nlri and not update.withdrawn_routes and len(unreach) == len(update.attributes):
        return [Update(tuple(unreach))]  # only this may withdraw nothing: it is End-of-RIB (5.2)
    found = [Update((each,)) for each in unreach if len(each.octets) > _FAMILY_LENGTH]
    if update.withdrawn_routes:
        found.append(Update((), withdrawn_routes=update.withdrawn_routes))
    return found


def _announcements(update: Update) -> list[Update]:
    """An UPDATE for each field that announces routes (RFC 7606 5.1)."""
    reach, found = update.value_of(Reach), []
    if reach.prefixes if reach else update.has(Code.MP_REACH_NLRI):
        found.append(Update(update.without(Code.MP_UNREACH_NLRI, Code.NEXT_HOP).attributes))
    if update.nlri:
        found.append(
            Update(update.without(Code.MP_UNREACH_NLRI, Code.MP_REACH_NLRI).attributes, update.nlri)
        )
    return found


def _with_path(
    update: Update, path: Attribute | None, session: Session, *, route_server: bool
) -> Update:
    """`update` with this path, and with those other attributes that the peer is to see."""
    kept = [
        # RFC 4271 5 marks an unknown attribute as partial, but RFC 7947 2.2 changes nothing.
        each if each.name or route_server else each._replace(flags=each.flags | PARTIAL)
        for each in update.attributes
        if not isinstance(each.value, AsPath | BgpsecPath)
        and each.type != session.attribute_type
        and _is_passed_on(each, session.peer_kind, route_server=route_server)
    ]
    if session.peer_kind != "external" and not update.has(Code.LOCAL_PREF):  # RFC 4271 5.1.5
        kept.append(_USUAL_LOCAL_PREF)
    if path:
        kept.append(path)
    kept.sort(key=lambda each: (each.type != Code.MP_REACH_NLRI, each.type))  # RFC 7606 5.1
    return replace(update, attributes=tuple(map(_with_sent_flags, kept)))


def _is_passed_on(attribute: Attribute, peer: PeerKind, *, route_server: bool) -> bool:
    if attribute.type in EXCHANGED_ONLY_WITH:
        return peer in EXCHANGED_ONLY_WITH[attribute.type]
    if attribute.flags & TRANSITIVE or attribute.type == Code.MP_REACH_NLRI:
        return True
    if peer == "external":  # such as the MULTI_EXIT_DISC (RFC 4271 5.1.4, RFC 7947 2.2)
        return route_server
    return attribute.name is not None  # RFC 4271 5, RFC 5065 5.2


def _with_sent_flags(attribute: Attribute) -> Attribute:
    """RFC 4271 4.3: unused bits are zero, and only an optional transitive attribute is partial."""
    allowed = OPTIONAL_TRANSITIVE | EXTENDED_LENGTH
    if attribute.flags & OPTIONAL_TRANSITIVE == OPTIONAL_TRANSITIVE:
        allowed |= PARTIAL
    return attribute._replace(flags=attribute.flags & allowed)


def parse_next_hop(text: str) -> bytes:
    try:
        address = ip_address(text.strip()).packed
    except ValueError:
        raise InputError(
            f"{text!r} is not an IP address; write it like 192.0.2.1 or 2001:db8::1"
        ) from None
    if not is_next_hop(address):
        raise InputError(
            f"{text!r} cannot be a next hop; give a host's address (a global one for IPv6)"
        )
    return address


def _with_next_hop(update: Update, next_hop: str) -> Update:
    address = parse_next_hop(next_hop)
    attributes = []
    for attribute in update.attributes:
        if isinstance(reach := attribute.value, Reach):
            if reach.afi == AFI_OF_WIDTH[IPV6_WIDTH] and len(address) == 4:
                raise InputError(f"an IPv6 route needs an IPv6 next hop, not {next_hop}")
            attribute = attribute._replace(value=reach._replace(next_hop=address))
        elif attribute.type == Code.MP_REACH_NLRI:
            raise InputError("only an IPv4 or IPv6 route can be given another next hop")
        elif attribute.type == Code.NEXT_HOP:
            if len(address) != 4:
                raise InputError(f"a NEXT_HOP attribute needs an IPv4 next hop, not {next_hop}")
            attribute = attribute._replace(value=address)
        attributes.append(attribute)
    return replace(update, attributes=tuple(attributes))


def _without_link_local(update: Update) -> Update:
    """RFC 2545 3: that address is only for a peer on the next hop's own subnet."""
    reach = update.value_of(Reach)
    if reach is None or len(reach.next_hop) != 32:
        return update
    if not is_next_hop(reach.next_hop[:16]):
        raise InputError("the route has no global next hop to pass on; give it one with --next-hop")
    return _with_next_hop(update, str(ip_address(reach.next_hop[:16])))


def _encode_to_fit(update: Update, session: Session) -> bytes:
    """RFC 8654 4: attributes that may be discarded are given up before the route is."""
    try:
        return encode_update(update, extended_messages=session.extended_messages)
    except TooLargeError:
        smaller = update.without(*DISCARDED_IF_MALFORMED)
        return encode_update(smaller, extended_messages=session.extended_messages)
