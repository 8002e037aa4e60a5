"""A peering, and the rules for a received UPDATE that depend on who sent it.

Verifying and forwarding both apply them. If the sender is not known, only what is wrong from every
kind of peer is an error.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

from rpvalidator.bgpsec.messages import MalformedError
from rpvalidator.bgpsec.path import AsPath, BgpsecPath, Segment, algorithm_class
from rpvalidator.bgpsec.update import (
    BGPSEC_PATH,
    LARGE_COMMUNITY_LENGTH,
    Attribute,
    Code,
    Reach,
    Update,
    check_bgpsec_type,
)
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import MAX_ASN
from rpvalidator.model.text import counted

PeerKind = Literal["internal", "member", "external"]
"""In our AS, in another Member-AS of our confederation, or outside both."""

EXCHANGED_ONLY_WITH: dict[int, tuple[PeerKind, ...]] = {
    Code.LOCAL_PREF: ("internal", "member"),  # RFC 7606 7.5, RFC 5065 5.2
    Code.ORIGINATOR_ID: ("internal",),  # RFC 7606 7.9; another member is external (RFC 8205 4.3)
    Code.CLUSTER_LIST: ("internal",),  # RFC 7606 7.10
}


@dataclass(frozen=True, slots=True)
class Session:
    """In a confederation, `local_as` is the Member-AS and `confederation` the public AS."""

    local_as: int
    peer_as: int | None = None
    _: KW_ONLY
    confederation: int | None = None
    peer_in_confederation: bool = False
    allow_pcount_zero: bool = False
    extended_messages: bool = False
    attribute_type: int = BGPSEC_PATH

    def __post_init__(self) -> None:
        for asn in (self.local_as, self.peer_as, self.confederation):
            if asn is not None and not 1 <= asn <= MAX_ASN:  # RFC 7607 2
                raise InputError(f"no BGP speaker is in AS{asn}; use a number from 1 to {MAX_ASN}")
        if self.peer_in_confederation and self.confederation is None:
            raise InputError("--peer-in-confederation needs --confederation")
        check_bgpsec_type(self.attribute_type)

    @property
    def internal(self) -> bool:
        return self.peer_as == self.local_as

    @property
    def peer_kind(self) -> PeerKind:
        if self.internal:
            return "internal"
        return "member" if self.peer_in_confederation else "external"

    @property
    def within_confederation(self) -> bool:
        return self.confederation is not None and (self.peer_in_confederation or self.internal)

    @property
    def public_as(self) -> int:
        return self.confederation or self.local_as

    @property
    def announced_as(self) -> int:
        """The AS in our OPEN message (RFC 5065 4), which is the peer's Target AS."""
        return self.local_as if self.within_confederation else self.public_as


def without_discarded(update: Update, sender: PeerKind | None) -> Update:
    """`update` as a speaker keeps it. Raises MalformedError if its routes are to be withdrawn."""
    kept = [
        _without_duplicates(each) if each.type == Code.LARGE_COMMUNITY else each
        for each in update.attributes
        if _is_kept(each, update, sender)
    ]
    return Update(tuple(kept), update.nlri, update.withdrawn_routes)


def _is_kept(attribute: Attribute, update: Update, sender: PeerKind | None) -> bool:
    code = attribute.type
    if code in (
        Code.AS4_PATH,
        Code.AS4_AGGREGATOR,
    ):  # RFC 6793 4.1: both speakers have four-octet numbers
        return False
    if code == Code.NEXT_HOP:  # RFC 4760 3
        return bool(update.nlri)
    if sender and code in EXCHANGED_ONLY_WITH:
        if sender not in EXCHANGED_ONLY_WITH[code]:
            return False
        if error := attribute.error:
            raise MalformedError(error, update.prefixes)
    return not attribute.error  # RFC 7606 7.6 and 7.7


def _without_duplicates(attribute: Attribute) -> Attribute:
    """RFC 8092 3."""
    value, size = attribute.octets, LARGE_COMMUNITY_LENGTH
    distinct = dict.fromkeys(value[start : start + size] for start in range(0, len(value), size))
    return Attribute(attribute.flags, attribute.type, b"".join(distinct))


def check_path(update: Update, session: Session, sender: PeerKind | None) -> None:
    """The checks of RFC 8205 5.2 but 2, 6 and 7, or those of an AS_PATH (RFC 5065 5)."""
    inside = session.confederation is not None and sender != "external"
    if path := update.bgpsec_path:
        _check_bgpsec_path(update, path, session, inside=inside)
    elif as_path := update.value_of(AsPath):
        if not inside and as_path != as_path.outside_confederation():
            raise MalformedError(
                "the AS_PATH has a confederation's segment, outside our confederation (RFC 5065 5)"
            )
        if sender == "member" and not as_path.begins_in_confederation:
            raise MalformedError(
                "a member's AS_PATH does not begin with an AS_CONFED_SEQUENCE (RFC 5065 5)"
            )
    elif sender not in (None, "internal"):
        # Only a route that originates in our own AS may have no path at all (RFC 8205 4.1).
        raise MalformedError("an external peer sent neither a BGPsec_PATH nor an AS_PATH")


def _check_bgpsec_path(update: Update, path: BgpsecPath, session: Session, *, inside: bool) -> None:
    reach = update.value_of(Reach)
    if reach is None or len(reach.prefixes) != 1 or update.nlri:  # RFC 8205 4.1
        raise _failed_check(
            1, "a BGPsec UPDATE has exactly one IPv4 or IPv6 prefix, in MP_REACH_NLRI"
        )
    _check_blocks(path)
    if update.has(Code.AS_PATH):
        raise _failed_check(4, "there is an AS_PATH beside the BGPsec_PATH")
    own = session.local_as, session.confederation  # RFC 5065 4
    for segment in path.segments:
        if not inside and segment.confed_segment:
            raise _failed_check(5, f"AS{segment.asn} set Confed_Segment, outside our confederation")
        if segment.pcount and not segment.asn:  # the AS_PATH's rules apply (RFC 8205 5)
            raise MalformedError("AS0 is in the Secure_Path (RFC 7607 2)")
        if segment.pcount and segment.asn in own:
            raise _failed_check(8, f"our own AS{segment.asn} is in the path")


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


def check_peer(newest: Segment, session: Session) -> None:
    """An internal peer adds no segment, and may pass on a pCount of 0 (RFC 8206 5.3)."""
    if session.internal:
        return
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
