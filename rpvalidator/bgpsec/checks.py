"""The checks of RFC 8205 5.2 that come before any signature, under their numbers there."""

from rpvalidator.bgpsec.attributes import AS_PATH
from rpvalidator.bgpsec.messages import MalformedError
from rpvalidator.bgpsec.nlri import Reach
from rpvalidator.bgpsec.path import BgpsecPath, Segment, algorithm_class
from rpvalidator.bgpsec.session import Session
from rpvalidator.bgpsec.update import Update
from rpvalidator.model.text import counted


def check_received(update: Update, path: BgpsecPath, session: Session) -> Reach:
    """All eight. Returns the one route that the signatures cover."""
    reach = check_held(update, path, session, inside=session.within_confederation)
    # An internal peer adds no segment, and may pass on a pCount of 0 (RFC 8206 5.3).
    if not session.internal:
        _check_peer(path.segments[0], session)
    return reach


def check_held(update: Update, path: BgpsecPath, session: Session, *, inside: bool) -> Reach:
    """Those that hold whichever peer sent the route. `inside` allows Confed_Segment flags."""
    reach = update.value_of(Reach)
    if reach is None or len(reach.prefixes) != 1 or update.nlri:  # RFC 8205 4.1
        raise _failed(1, "a BGPsec UPDATE has exactly one IPv4 or IPv6 prefix, in MP_REACH_NLRI")
    _check_blocks(path)
    if update.has(AS_PATH):
        raise _failed(4, "there is an AS_PATH beside the BGPsec_PATH")
    own = session.local_as, session.confederation  # RFC 5065 4
    for segment in path.segments:
        if not inside and segment.confed_segment:
            raise _failed(5, f"AS{segment.asn} set Confed_Segment, outside our confederation")
        if segment.pcount and segment.asn in own:
            raise _failed(8, f"our own AS{segment.asn} is in the path")
    return reach


def _check_blocks(path: BgpsecPath) -> None:
    if len(path.blocks) == 2 and path.blocks[0].algorithm == path.blocks[1].algorithm:  # 3
        raise _failed(1, f"both Signature_Blocks are of algorithm suite {path.blocks[0].algorithm}")
    for algorithm, signatures in path.blocks:
        if algorithm_class(algorithm) == "reserved":
            raise MalformedError(f"algorithm suite {algorithm} is reserved (RFC 8608 2.1)")
        if len(signatures) != len(path.segments):
            raise _failed(
                3,
                f"the block of algorithm suite {algorithm} has "
                f"{counted(len(signatures), 'signature')} "
                f"for {counted(len(path.segments), 'segment')}",
            )


def _check_peer(newest: Segment, session: Session) -> None:
    if session.peer_as not in (None, newest.asn):
        raise _failed(2, f"the newest segment is AS{newest.asn}'s, not AS{session.peer_as}'s")
    if session.peer_in_confederation and not newest.confed_segment:
        raise _failed(6, f"AS{newest.asn} is in our confederation, and did not set Confed_Segment")
    if not newest.pcount and not session.allow_pcount_zero:
        raise _failed(7, f"AS{newest.asn} set pCount to 0, which is not allowed of this peer")


def _failed(number: int, found: str) -> MalformedError:
    return MalformedError(f"{found} (RFC 8205 5.2, check {number})")
