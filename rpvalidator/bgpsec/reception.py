"""The rules for a received UPDATE that depend on who sent it, and the attributes to discard."""

from operator import attrgetter

from rpvalidator.bgpsec.as_path import AsPath
from rpvalidator.bgpsec.attributes import (
    AS4_AGGREGATOR,
    AS4_PATH,
    CLUSTER_LIST,
    DISCARDED_IF_MALFORMED,
    LARGE_COMMUNITY,
    LARGE_COMMUNITY_LENGTH,
    LOCAL_PREF,
    NEXT_HOP,
    ORIGINATOR_ID,
    Attribute,
)
from rpvalidator.bgpsec.messages import MalformedError
from rpvalidator.bgpsec.session import PeerKind
from rpvalidator.bgpsec.update import Update

EXCHANGED_ONLY_WITH: dict[int, tuple[PeerKind, ...]] = {
    LOCAL_PREF: ("internal", "member"),  # RFC 7606 7.5, RFC 5065 5.2
    ORIGINATOR_ID: ("internal",),  # RFC 7606 7.9; another member is external (RFC 8205 4.3)
    CLUSTER_LIST: ("internal",),  # RFC 7606 7.10
}

_TYPES_WITH_A_RULE = DISCARDED_IF_MALFORMED.union(
    EXCHANGED_ONLY_WITH, (NEXT_HOP, AS4_PATH, AS4_AGGREGATOR, LARGE_COMMUNITY)
)
_TYPE = attrgetter("type")


def receive(update: Update, sender: PeerKind | None) -> Update:
    """`update` as a speaker keeps it. Raises MalformedError if its routes are to be withdrawn.

    If the sender is not known, only what is wrong from every kind of peer is an error.
    """
    # Most messages have no such attribute, and verification is quicker without a copy.
    if _TYPES_WITH_A_RULE.isdisjoint(map(_TYPE, update.attributes)):
        return update
    kept = [
        _without_duplicates(each) if each.type == LARGE_COMMUNITY else each
        for each in update.attributes
        if each.type not in _TYPES_WITH_A_RULE or _is_kept(each, update, sender)
    ]
    return Update(tuple(kept), update.nlri, update.withdrawn_routes)


def _is_kept(attribute: Attribute, update: Update, sender: PeerKind | None) -> bool:
    code = attribute.type
    if code in (AS4_PATH, AS4_AGGREGATOR):  # RFC 6793 4.1: both speakers have four-octet numbers
        return False
    if code == NEXT_HOP:  # RFC 4760 3
        return bool(update.nlri)
    if code in DISCARDED_IF_MALFORMED:  # RFC 7606 7.6 and 7.7
        return not attribute.error
    if code in EXCHANGED_ONLY_WITH:
        if sender is None:
            return not attribute.error
        if sender not in EXCHANGED_ONLY_WITH[code]:
            return False
        if error := attribute.error:
            raise MalformedError(error, update.prefixes)
    return True


def _without_duplicates(attribute: Attribute) -> Attribute:
    """RFC 8092 3."""
    value, size = attribute.octets, LARGE_COMMUNITY_LENGTH
    distinct = dict.fromkeys(value[start : start + size] for start in range(0, len(value), size))
    return Attribute(attribute.flags, attribute.type, b"".join(distinct))


def check_as_path(update: Update, sender: PeerKind | None, *, inside: bool) -> None:
    """For a route with no BGPsec_PATH. `inside` allows a confederation's segments (RFC 5065 5)."""
    path = update.value_of(AsPath)
    if path is None:
        # Only a route that originates in our own AS may have no path at all (RFC 8205 4.1).
        if sender not in (None, "internal"):
            raise MalformedError("an external peer sent neither a BGPsec_PATH nor an AS_PATH")
    elif not inside and path != path.outside_confederation():
        raise MalformedError(
            "the AS_PATH has a confederation's segment, outside our confederation (RFC 5065 5)"
        )
    elif sender == "member" and not path.begins_in_confederation:
        raise MalformedError(
            "a member's AS_PATH does not begin with an AS_CONFED_SEQUENCE (RFC 5065 5)"
        )
