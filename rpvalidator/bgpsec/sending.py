"""All of an outgoing UPDATE but its path: the other attributes, the next hop and the size."""

from dataclasses import replace
from ipaddress import ip_address

from rpvalidator.bgpsec.as_path import AsPath
from rpvalidator.bgpsec.attributes import (
    DISCARDED_IF_MALFORMED,
    EXTENDED_LENGTH,
    LOCAL_PREF,
    MP_REACH_NLRI,
    MP_UNREACH_NLRI,
    NEXT_HOP,
    OPTIONAL,
    PARTIAL,
    TRANSITIVE,
    Attribute,
)
from rpvalidator.bgpsec.messages import TooLargeError
from rpvalidator.bgpsec.nlri import AFI_OF_WIDTH, Reach, is_next_hop
from rpvalidator.bgpsec.path import BgpsecPath
from rpvalidator.bgpsec.reception import EXCHANGED_ONLY_WITH
from rpvalidator.bgpsec.session import PeerKind, Session
from rpvalidator.bgpsec.update import Update, encode_update
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import IPV6_WIDTH

_USUAL_LOCAL_PREF = Attribute(TRANSITIVE, LOCAL_PREF, (100).to_bytes(4))
_FAMILY_LENGTH = 3  # the AFI and SAFI


def withdrawals(update: Update) -> list[Update]:
    """An UPDATE for each field that withdraws routes (RFC 7606 5.1)."""
    unreach = [_with_sent_flags(each) for each in update.attributes if each.type == MP_UNREACH_NLRI]
    if not update.nlri and not update.withdrawn_routes and len(unreach) == len(update.attributes):
        return [Update(tuple(unreach))]  # only this may withdraw nothing: it is End-of-RIB (5.2)
    found = [Update((each,)) for each in unreach if len(each.octets) > _FAMILY_LENGTH]
    if update.withdrawn_routes:
        found.append(Update((), withdrawn_routes=update.withdrawn_routes))
    return found


def announcements(update: Update) -> list[Update]:
    """An UPDATE for each field that announces routes (RFC 7606 5.1)."""
    reach, found = update.value_of(Reach), []
    if reach.prefixes if reach else update.has(MP_REACH_NLRI):
        found.append(Update(update.without(MP_UNREACH_NLRI, NEXT_HOP).attributes))
    if update.nlri:
        found.append(Update(update.without(MP_UNREACH_NLRI, MP_REACH_NLRI).attributes, update.nlri))
    return found


def with_path(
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
    if session.peer_kind != "external" and not update.has(LOCAL_PREF):  # RFC 4271 5.1.5
        kept.append(_USUAL_LOCAL_PREF)
    if path:
        kept.append(path)
    kept.sort(key=lambda each: (each.type != MP_REACH_NLRI, each.type))  # RFC 7606 5.1
    return replace(update, attributes=tuple(map(_with_sent_flags, kept)))


def _is_passed_on(attribute: Attribute, peer: PeerKind, *, route_server: bool) -> bool:
    if attribute.type in EXCHANGED_ONLY_WITH:
        return peer in EXCHANGED_ONLY_WITH[attribute.type]
    if attribute.flags & TRANSITIVE or attribute.type == MP_REACH_NLRI:
        return True
    if peer == "external":  # such as the MULTI_EXIT_DISC (RFC 4271 5.1.4, RFC 7947 2.2)
        return route_server
    return attribute.name is not None  # RFC 4271 5, RFC 5065 5.2


def _with_sent_flags(attribute: Attribute) -> Attribute:
    """RFC 4271 4.3: unused bits are zero, and only an optional transitive attribute is partial."""
    allowed = OPTIONAL | TRANSITIVE | EXTENDED_LENGTH
    if attribute.flags & OPTIONAL and attribute.flags & TRANSITIVE:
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


def with_next_hop(update: Update, next_hop: str) -> Update:
    address = parse_next_hop(next_hop)
    attributes = []
    for attribute in update.attributes:
        if isinstance(reach := attribute.value, Reach):
            if reach.afi == AFI_OF_WIDTH[IPV6_WIDTH] and len(address) == 4:
                raise InputError(f"an IPv6 route needs an IPv6 next hop, not {next_hop}")
            attribute = attribute._replace(value=reach._replace(next_hop=address))
        elif attribute.type == MP_REACH_NLRI:
            raise InputError("only an IPv4 or IPv6 route can be given another next hop")
        elif attribute.type == NEXT_HOP:
            if len(address) != 4:
                raise InputError(f"a NEXT_HOP attribute needs an IPv4 next hop, not {next_hop}")
            attribute = attribute._replace(value=address)
        attributes.append(attribute)
    return replace(update, attributes=tuple(attributes))


def without_link_local(update: Update) -> Update:
    """RFC 2545 3: that address is only for a peer on the next hop's own subnet."""
    reach = update.value_of(Reach)
    if reach is None or len(reach.next_hop) != 32:
        return update
    if not is_next_hop(reach.next_hop[:16]):
        raise InputError("the route has no global next hop to pass on; give it one with --next-hop")
    return with_next_hop(update, str(ip_address(reach.next_hop[:16])))


def encode_to_fit(update: Update, session: Session) -> bytes:
    """RFC 8654 4: attributes that may be discarded are given up before the route is."""
    try:
        return encode_update(update, extended_messages=session.extended_messages)
    except TooLargeError:
        smaller = update.without(*DISCARDED_IF_MALFORMED)
        return encode_update(smaller, extended_messages=session.extended_messages)
