"""Originating and forwarding routes (RFC 8205 4)."""

from dataclasses import KW_ONLY, dataclass, replace
from ipaddress import ip_address

from cryptography.hazmat.primitives.asymmetric import ec

from rpvalidator.bgpsec.as_path import AsPath
from rpvalidator.bgpsec.attributes import (
    AS_PATH,
    EXTENDED_LENGTH,
    LOCAL_PREF,
    MP_REACH_NLRI,
    MP_UNREACH_NLRI,
    MULTI_EXIT_DISC,
    NEXT_HOP,
    OPTIONAL,
    ORIGIN,
    PARTIAL,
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
from rpvalidator.bgpsec.session import Session
from rpvalidator.bgpsec.update import Update, encode_update
from rpvalidator.bgpsec.validation import check_path
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import IPV4_WIDTH, IPV6_WIDTH, Prefix

_IGP = Attribute(TRANSITIVE, ORIGIN, b"\0")
_USUAL_LOCAL_PREF = Attribute(TRANSITIVE, LOCAL_PREF, (100).to_bytes(4))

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
) -> list[bytes]:
    """The messages to send to the peer. `update` need not be valid (RFC 8205 4.1).

    There is one message, unless an internal peer originated several prefixes in one UPDATE.
    """
    if session.peer_as is None:
        raise InputError("a route is signed for one peer; give the session a peer_as")
    if not 0 <= pcount <= 255:
        raise InputError(f"a pCount is from 0 to 255, not {pcount}")
    if path := update.bgpsec_path:
        check_path(update, path, session, inside=session.confederation is not None)

    if not update.announces:
        outgoing = [update]
    elif signer is None or update.has(AS_PATH) or (path and not path.supported_block):
        outgoing = [_with_path(update, _unsigned_path(update, session, pcount), session, pcount)]
    else:
        outgoing = [
            _with_path(each, _signed_path(each, session, signer, pcount), session, pcount)
            for each in ([update] if path else _one_prefix_each(update))
        ]
    if next_hop is not None:
        outgoing = [_with_next_hop(each, next_hop) for each in outgoing]
    return [encode_update(each, extended_messages=session.extended_messages) for each in outgoing]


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
    return Attribute(TRANSITIVE, AS_PATH, path)


def _with_path(update: Update, path: Attribute | None, session: Session, pcount: int) -> Update:
    """`update` with this path, and with those other attributes that the peer is to see."""
    kept = [
        each if each.name else each._replace(flags=each.flags | PARTIAL)
        for each in update.attributes
        # RFC 4271 5: only a transitive unknown attribute is passed on. It is marked as partial.
        if (each.name or each.flags & TRANSITIVE)
        and not isinstance(each.value, AsPath | BgpsecPath)
    ]
    if not session.internal and not session.within_confederation:
        kept = [each for each in kept if _leaves_the_as(each, transparent=pcount == 0)]
    elif not update.has(LOCAL_PREF):  # RFC 4271 5.1.5
        kept.append(_USUAL_LOCAL_PREF)
    if path:
        kept.append(path)
    kept.sort(key=lambda each: (each.type != MP_REACH_NLRI, each.type))  # RFC 7606 5.1
    return replace(update, attributes=tuple(kept))


def _leaves_the_as(attribute: Attribute, *, transparent: bool) -> bool:
    """RFC 4271 5. A route server passes on the MULTI_EXIT_DISC too (RFC 7947 2.2.3)."""
    if attribute.type == MULTI_EXIT_DISC:
        return transparent
    if attribute.type in (MP_REACH_NLRI, MP_UNREACH_NLRI):
        return True
    return attribute.type != LOCAL_PREF and bool(attribute.flags & TRANSITIVE)


def _one_prefix_each(update: Update) -> list[Update]:
    """A route without a path is from our own AS. Each prefix is signed separately (4.1)."""
    routes, others = [], []
    for attribute in update.attributes:
        if isinstance(attribute.value, Reach):
            routes.append(attribute.value)
        elif attribute.type == NEXT_HOP and isinstance(attribute.value, bytes):
            routes.append(Reach(AFI_OF_WIDTH[IPV4_WIDTH], UNICAST, attribute.value, update.nlri))
        elif attribute.type == MP_REACH_NLRI:
            raise InputError("only IPv4 and IPv6 prefixes can be signed")
        else:
            others.append(attribute)
    return [
        Update(
            (Attribute(OPTIONAL, MP_REACH_NLRI, reach._replace(prefixes=(prefix,))), *others),
            withdrawn_routes=update.withdrawn_routes,
        )
        for reach in routes
        for prefix in reach.prefixes
    ]


def _with_next_hop(update: Update, next_hop: str) -> Update:
    address = parse_next_hop(next_hop)
    attributes = []
    for attribute in update.attributes:
        if isinstance(reach := attribute.value, Reach):
            if reach.afi == AFI_OF_WIDTH[IPV6_WIDTH] and len(address) == 4:
                raise InputError(f"an IPv6 route needs an IPv6 next hop, not {next_hop}")
            attribute = attribute._replace(value=reach._replace(next_hop=address))
        elif attribute.type == NEXT_HOP and update.nlri:
            if len(address) != 4:
                raise InputError(f"a NEXT_HOP attribute needs an IPv4 next hop, not {next_hop}")
            attribute = attribute._replace(value=address)
        attributes.append(attribute)
    return replace(update, attributes=tuple(attributes))


def parse_next_hop(text: str) -> bytes:
    try:
        return ip_address(text.strip()).packed
    except ValueError:
        raise InputError(
            f"{text!r} is not an IP address; write it like 192.0.2.1 or 2001:db8::1"
        ) from None
