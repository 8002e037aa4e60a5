"""RFC 7606 7, RFC 6793, 7607 and 8092: one attribute with one defect, from each kind of peer."""

import pytest

from rpvalidator.bgpsec import MalformedError, Session, decode_update, forward, verify
from tests.support import updates as wire
from tests.support.updates import CONFED, ORIGIN, attribute, key_set, signed, signer

KEYS = key_set(0, 1, 2, 8)
PREFIX = "10.0.0.0/16"
REACH = wire.reach(PREFIX)
SENDERS = {
    "internal": ([1], Session(9, 9)),
    "member": ([(1, 1, CONFED)], Session(9, 1, confederation=8, peer_in_confederation=True)),
    "external": ([1], Session(9, 1)),
}

# The outcomes from an internal peer, a member and an external peer.
KEPT = ("kept",) * 3
DISCARDED = ("discarded",) * 3
WITHDRAWN = ("withdrawn",) * 3
BAD_PREFERENCE = "withdrawn", "withdrawn", "discarded"
BAD_REFLECTION = "withdrawn", "discarded", "discarded"


def filled(flags, code, length):
    return attribute(flags, code, b"\1" * length)


def attr_set(*inner):
    return attribute(0xD0, 128, b"\0\0\0\1" + b"".join(inner))


CASES = {
    "NEXT_HOP of 5": (filled(0x40, 3, 5), WITHDRAWN),
    "NEXT_HOP with no NLRI": (wire.NEXT_HOP, DISCARDED),
    "MULTI_EXIT_DISC": (filled(0x80, 4, 4), KEPT),
    "MULTI_EXIT_DISC of 3": (filled(0x80, 4, 3), WITHDRAWN),
    "LOCAL_PREF": (filled(0x40, 5, 4), ("kept", "kept", "discarded")),
    "LOCAL_PREF of 0": (filled(0x40, 5, 0), BAD_PREFERENCE),
    "LOCAL_PREF of 5": (filled(0x40, 5, 5), BAD_PREFERENCE),
    "LOCAL_PREF optional": (filled(0xC0, 5, 4), BAD_PREFERENCE),
    "ATOMIC_AGGREGATE": (filled(0x40, 6, 0), KEPT),
    "ATOMIC_AGGREGATE of 1": (filled(0x40, 6, 1), DISCARDED),
    "ATOMIC_AGGREGATE optional": (filled(0xC0, 6, 0), WITHDRAWN),
    "AGGREGATOR": (filled(0xC0, 7, 8), KEPT),
    "AGGREGATOR of 6": (filled(0xC0, 7, 6), DISCARDED),
    "AGGREGATOR in AS 0": (attribute(0xC0, 7, bytes(4) + b"\1" * 4), DISCARDED),
    "AGGREGATOR well-known": (filled(0x40, 7, 8), WITHDRAWN),
    "COMMUNITIES of 0": (filled(0xC0, 8, 0), WITHDRAWN),
    "ORIGINATOR_ID": (filled(0x80, 9, 4), ("kept", "discarded", "discarded")),
    "ORIGINATOR_ID of 8": (filled(0x80, 9, 8), BAD_REFLECTION),
    "ORIGINATOR_ID transitive": (filled(0xC0, 9, 4), BAD_REFLECTION),
    "CLUSTER_LIST": (filled(0x80, 10, 8), ("kept", "discarded", "discarded")),
    "CLUSTER_LIST of 0": (filled(0x80, 10, 0), BAD_REFLECTION),
    "CLUSTER_LIST of 6": (filled(0x80, 10, 6), BAD_REFLECTION),
    "EXTENDED_COMMUNITIES": (filled(0xC0, 16, 16), KEPT),
    "EXTENDED_COMMUNITIES of 12": (filled(0xC0, 16, 12), WITHDRAWN),
    "AS4_PATH": (attribute(0xC0, 17, b"\2\1\0\0\0\7"), DISCARDED),
    "AS4_PATH with AS 0": (attribute(0xC0, 17, b"\2\1\0\0\0\0"), DISCARDED),
    "AS4_PATH well-known": (attribute(0x40, 17, b"\2\1\0\0\0\7"), DISCARDED),
    "AS4_AGGREGATOR": (filled(0xC0, 18, 8), DISCARDED),
    "AS4_AGGREGATOR of 6": (filled(0xC0, 18, 6), DISCARDED),
    "TRAFFIC_ENGINEERING": (filled(0x80, 24, 36), KEPT),
    "TRAFFIC_ENGINEERING of 0": (filled(0x80, 24, 0), WITHDRAWN),
    "IPV6_EXTENDED_COMMUNITIES": (filled(0xC0, 25, 20), KEPT),
    "IPV6_EXTENDED_COMMUNITIES of 8": (filled(0xC0, 25, 8), WITHDRAWN),
    "LARGE_COMMUNITY of AS 0": (attribute(0xC0, 32, bytes(12)), KEPT),
    "LARGE_COMMUNITY of 0": (filled(0xC0, 32, 0), WITHDRAWN),
    "LARGE_COMMUNITY of 16": (filled(0xC0, 32, 16), WITHDRAWN),
    "ATTR_SET": (attr_set(ORIGIN, wire.as_path(7)), KEPT),
    "ATTR_SET of 3": (filled(0xC0, 128, 3), WITHDRAWN),
    "ATTR_SET cut off": (attr_set(ORIGIN[:-1]), WITHDRAWN),
    "ATTR_SET with a route": (attr_set(REACH), WITHDRAWN),
    "ATTR_SET with a bad LOCAL_PREF": (attr_set(filled(0x40, 5, 3)), WITHDRAWN),
}


@pytest.mark.parametrize("sender", SENDERS)
@pytest.mark.parametrize("case", CASES)
def test_attribute_has_one_outcome_in_verify_and_in_forward(case, sender):
    (octets, outcomes), (hops, session) = CASES[case], SENDERS[sender]
    outcome = outcomes[list(SENDERS).index(sender)]
    message = signed(hops, 9, others=[octets])
    verdict = verify(message, session, KEYS)
    onward = Session(9, 9, confederation=session.confederation)

    if outcome == "withdrawn":
        assert (verdict.state, *map(str, verdict.prefixes)) == ("malformed", PREFIX)
        assert case.split()[0] in verdict.reason
    else:
        assert (verdict.state, verdict.update.has(octets[1])) == ("valid", outcome == "kept")
    for keys in (signer(9), None):
        if outcome == "withdrawn":
            with pytest.raises(MalformedError, match=case.split()[0]):
                forward(decode_update(message), onward, keys, received_from=sender)
        else:
            (sent,) = forward(decode_update(message), onward, keys, received_from=sender)
            assert (octets in sent) == (outcome == "kept")


@pytest.mark.parametrize("case", [name for name in CASES if "kept" not in CASES[name][1]])
def test_bad_attribute_of_an_unknown_sender_is_never_passed_on(case):
    octets, outcomes = CASES[case]
    message = wire.update(REACH, ORIGIN, wire.as_path(1), octets)
    if outcomes == WITHDRAWN:
        with pytest.raises(MalformedError):
            decode_update(message)
    else:
        clean = decode_update(wire.update(REACH, ORIGIN, wire.as_path(1)))
        for session in (Session(9, 9), Session(9, 2)):
            assert forward(decode_update(message), session, None) == forward(clean, session, None)


def test_route_with_no_path_is_from_an_internal_peer():
    update = decode_update(wire.update(REACH, ORIGIN, filled(0x40, 5, 3)))
    with pytest.raises(MalformedError, match="LOCAL_PREF"):
        forward(update, Session(9, 2), signer(9))


def test_member_gets_the_preference_and_nothing_of_route_reflection():
    others = [filled(0x40, 5, 4), filled(0x80, 9, 4), filled(0x80, 10, 4)]
    update = decode_update(signed([1], 8, others=others))
    (sent,) = forward(update, SENDERS["member"][1], None)
    assert [each in sent for each in others] == [True, False, False]


def test_repeated_large_community_is_removed():
    first, second = b"\1" * 12, b"\2" * 12
    message = signed([1], 9, others=[attribute(0xC0, 32, first + second + first)])
    assert verify(message, Session(9), KEYS).state == "valid"
    (sent,) = forward(decode_update(message), Session(9, 2), signer(9))
    assert attribute(0xC0, 32, first + second) in sent


def test_deeply_nested_attr_set_gets_a_verdict():
    nested = b""
    for _ in range(2000):
        nested = attr_set(nested)
    assert verify(signed([1], 9, others=[nested]), Session(9), KEYS).state == "valid"


def plain(*attributes):
    return wire.update(REACH, ORIGIN, *attributes)


def via(next_hop):
    attributes = ORIGIN, wire.as_path(1), attribute(0x40, 3, bytes(next_hop))
    return wire.update(*attributes, nlri=wire.nlri(PREFIX))


BAD_ROUTES = {
    "AS 0 in a sequence": (plain(wire.as_path(1, 0, 2)), "external", "AS0"),
    "AS 0 in a set": (plain(wire.as_path(0, kind=1)), "internal", "AS0"),
    "AS 0 in the Secure_Path": (signed([0, 1], 9), "external", "AS0"),
    "AS_CONFED_SEQUENCE from outside": (plain(wire.as_path(1, kind=3)), "external", "RFC 5065"),
    "AS_CONFED_SET in no confederation": (plain(wire.as_path(1, kind=4)), "internal", "RFC 5065"),
    "AS_SEQUENCE from a member": (plain(wire.as_path(1)), "member", "RFC 5065"),
    "empty AS_PATH from a member": (plain(attribute(0x40, 2, b"")), "member", "RFC 5065"),
    "no flag from a member": (signed([1], 9), "member", "check 6"),
    "no path from outside": (plain(), "external", "neither"),
    "NEXT_HOP unspecified": (via([0, 0, 0, 0]), "external", "NEXT_HOP"),
    "NEXT_HOP multicast": (via([224, 0, 0, 5]), "external", "NEXT_HOP"),
}


@pytest.mark.parametrize(("message", "sender", "words"), BAD_ROUTES.values(), ids=BAD_ROUTES)
def test_bad_route_is_withdrawn_and_not_forwarded(message, sender, words):
    session = SENDERS[sender][1]
    verdict = verify(message, session, KEYS)
    assert (verdict.state, *map(str, verdict.prefixes)) == ("malformed", PREFIX)
    assert words in verdict.reason
    onward = Session(9, 3, confederation=session.confederation)
    for keys in (signer(9), None):
        with pytest.raises(MalformedError, match=words):
            forward(decode_update(message), onward, keys, received_from=sender)


def test_as_path_of_a_member_is_accepted():
    assert verify(plain(wire.as_path(1, kind=3)), SENDERS["member"][1], KEYS).state == "unsigned"
