"""RFC 8205 4, and the migration of RFC 8206."""

import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from rpvalidator.bgpsec import (
    MalformedError,
    Session,
    Signer,
    TooLargeError,
    decode_update,
    forward,
    originate,
    verify,
)
from rpvalidator.model.errors import InputError
from tests.support import updates as wire
from tests.support.updates import CONFED, ORIGIN, key_set, signed, signer

KEYS = key_set(*range(1, 10))
PREFIX = "10.0.0.0/16"


def passed(message, local, peer, pcount=1, sign=True, **peering):
    keys = signer(local, peering.get("confederation")) if sign else None
    (sent,) = forward(decode_update(message), Session(local, peer, **peering), keys, pcount=pcount)
    return sent


def state(message, *session, **peering):
    return verify(message, Session(*session, **peering), KEYS).state


def segments(message):
    return [
        (each.asn, each.pcount, each.flags) for each in decode_update(message).bgpsec_path.segments
    ]


def as_path(message):
    return str(decode_update(message).as_path)


def types(message):
    return [each.type for each in decode_update(message).attributes]


def test_origin_writes_what_the_figures_show():
    ours = originate(PREFIX, "192.0.2.1", Session(1, 2), signer(1), pcount=3)
    signature = decode_update(ours).bgpsec_path.blocks[0].signatures[0]
    encoded = wire.router_key(1).ski + bytes([0, len(signature.value)]) + signature.value
    path = wire.bgpsec_path([b"\3\0\0\0\0\1"], (1, [encoded]))
    assert ours == wire.update(wire.reach(PREFIX), ORIGIN, path)
    assert (state(ours, 2, 1), state(ours, 3, 1)) == ("valid", "not-valid")


def test_route_server_is_signed_and_unseen():
    sent = passed(signed([1], 2), 2, 3, pcount=0)
    assert (state(sent, 3, 2, allow_pcount_zero=True), as_path(sent)) == ("valid", "1")
    assert state(passed(sent, 3, 4), 4, 3) == "valid"


def test_migration_hides_one_as_in_each_direction():
    old, new = 5, 6
    outbound = passed(passed(signed([1], new), new, old, pcount=0), old, 2)
    assert (state(outbound, 2, old), as_path(outbound)) == ("valid", "5 1")
    inbound = passed(signed([2], old), old, new, pcount=0)
    assert state(inbound, new, new) == "valid"
    onward = passed(inbound, new, 1)
    assert (state(onward, 1, new), as_path(onward)) == ("valid", "6 2")


def test_route_enters_crosses_and_leaves_a_confederation():
    inside = {"confederation": 8, "peer_in_confederation": True}
    entered = passed(signed([1], 8), 5, 6, **inside)
    assert segments(entered) == [(5, 1, CONFED), (8, 0, CONFED), (1, 1, 0)]
    assert state(entered, 6, 5, **inside) == "valid"
    crossed = passed(entered, 6, 7, **inside)
    assert (state(crossed, 7, 6, **inside), as_path(crossed)) == ("valid", "(6 5) 1")
    left = passed(crossed, 7, 2, confederation=8)
    assert (state(left, 2, 8), segments(left)) == ("valid", [(8, 1, 0), (1, 1, 0)])
    assert as_path(passed(crossed, 7, 2, sign=False, confederation=8)) == "8 1"
    assert as_path(passed(crossed, 7, 4, sign=False, **inside)) == "(7 6 5) 1"


def test_route_enters_a_confederation_once_towards_an_internal_peer():
    entered = passed(signed([1], 8), 5, 5, confederation=8)
    assert segments(entered) == [(8, 0, CONFED), (1, 1, 0)]
    assert state(entered, 5, 5, confederation=8) == "valid"
    assert passed(entered, 5, 5, confederation=8) == entered


def test_route_born_in_a_confederation_leaves_as_its_own():
    session = Session(5, 6, confederation=8, peer_in_confederation=True)
    born = originate(PREFIX, "192.0.2.1", session, signer(5))
    assert (segments(born), decode_update(born).as_path.origin(8)) == ([(5, 1, CONFED)], 8)
    left = passed(born, 6, 2, confederation=8)
    assert (state(left, 2, 8), as_path(left)) == ("valid", "8")


def test_internal_peer_gets_the_path_untouched():
    message = signed([1], 2, suites=(247, 1))
    assert decode_update(passed(message, 2, 2)).bgpsec_path == decode_update(message).bgpsec_path


def test_own_route_has_no_path_until_it_leaves_the_as():
    internal = originate(PREFIX, "192.0.2.1", Session(1, 1), signer(1))
    assert types(internal) == [14, 1, 5]
    assert state(passed(internal, 1, 2), 2, 1) == "valid"
    assert wire.attribute(0x40, 2, b"") in originate(PREFIX, "192.0.2.1", Session(1, 1), None)


def test_own_prefixes_are_signed_one_to_a_message():
    both = wire.nlri(PREFIX) + wire.nlri("10.1.0.0/16")
    update = decode_update(wire.update(ORIGIN, wire.NEXT_HOP, nlri=both))
    verdicts = [
        verify(each, Session(2), KEYS) for each in forward(update, Session(1, 2), signer(1))
    ]
    assert [(each.state, *map(str, each.prefixes)) for each in verdicts] == [
        ("valid", PREFIX),
        ("valid", "10.1.0.0/16"),
    ]


def test_unsupported_block_is_dropped():
    sent = passed(signed([1], 2, suites=(247, 1)), 2, 3)
    assert [block.algorithm for block in decode_update(sent).bgpsec_path.blocks] == [1]
    assert state(sent, 3) == "valid"


@pytest.mark.parametrize(
    "message",
    [signed([1], 2, suites=(247,)), wire.update(wire.reach(PREFIX), ORIGIN, wire.as_path(1))],
)
def test_what_came_unsigned_goes_on_unsigned(message):
    assert passed(message, 2, 3) == wire.update(wire.reach(PREFIX), ORIGIN, wire.as_path(2, 1))


def test_path_that_is_not_valid_is_still_forwarded():
    verdict = verify(passed(signed([1], 7), 2, 3), Session(3), KEYS)
    assert [hop.verdict for hop in verdict.hops] == ["valid", "bad-signature"]


@pytest.mark.parametrize("sign", [True, False])
@pytest.mark.parametrize(
    "message",
    [signed([1], 2, others=[wire.as_path(1)]), signed([2, 1], 2), signed([(1, 1, CONFED)], 2)],
)
def test_malformed_path_is_not_forwarded(message, sign):
    with pytest.raises(MalformedError):
        passed(message, 2, 3, sign=sign)


def test_flag_from_beyond_the_confederation_does_not_leave_it():
    with pytest.raises(MalformedError, match="AS1 set Confed_Segment"):
        passed(signed([(1, 1, CONFED), 3, (4, 1, CONFED)], 5), 5, 2, confederation=8)


def test_attributes_of_the_as_stay_in_it():
    others = [(0x80, 4), (0x40, 5), (0xC0, 8), (0x80, 98), (0xC0, 99)]
    message = signed([1], 2, others=[wire.attribute(*each, bytes(4)) for each in others])
    assert types(passed(message, 2, 3)) == [14, 1, 8, 33, 99]
    assert wire.attribute(0xE0, 99, bytes(4)) in passed(message, 2, 3)
    assert types(passed(message, 2, 3, pcount=0)) == [14, 1, 4, 8, 33, 99]
    assert types(passed(message, 2, 2)) == [14, 1, 4, 5, 8, 33, 99]


def test_size_limit_is_exact_unless_messages_are_extended():
    def padded(size):
        filler = wire.attribute(0xD0, 99, bytes(size))
        return wire.update(wire.reach(PREFIX), ORIGIN, wire.as_path(1), filler)

    room = 4096 - len(passed(padded(0), 2, 3))
    assert len(passed(padded(room), 2, 3)) == 4096
    with pytest.raises(TooLargeError, match="4,097"):
        passed(padded(room + 1), 2, 3)
    long = signed([1, 3] * 21, 2)
    with pytest.raises(TooLargeError):
        passed(long, 2, 4)
    assert state(passed(long, 2, 4, extended_messages=True), 4) == "valid"


def test_as_path_past_255_begins_another_segment():
    sent = passed(signed([(1, 200, 0), (2, 255, 0), (3, 100, 0)], 4), 4, 5, sign=False)
    found = decode_update(sent).as_path.segments
    assert [len(each.asns) for each in found] == [46, 255, 255]
    assert sum((each.asns for each in found), ()) == (4,) + (3,) * 100 + (2,) * 255 + (1,) * 200


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: originate("2001:db8::/32", "192.0.2.1", Session(1, 2), signer(1)),
        lambda: originate(PREFIX, "router", Session(1, 2), signer(1)),
        lambda: originate(PREFIX, "192.0.2.1", Session(1), signer(1)),
        lambda: originate(PREFIX, "192.0.2.1", Session(1, 2), signer(1), pcount=256),
        lambda: Signer(ec.generate_private_key(ec.SECP384R1())),
    ],
)
def test_impossible_request_is_refused(attempt):
    with pytest.raises(InputError):
        attempt()
