"""RFC 8205 4, and the migration of RFC 8206."""

from ipaddress import ip_address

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
    assert types(passed(message, 2, 2)) == [14, 1, 4, 5, 8, 33, 99]


def test_route_server_passes_on_optional_attributes_unchanged():
    others = [wire.attribute(*each, bytes(4)) for each in [(0x80, 4), (0x80, 98), (0xC0, 99)]]
    sent = passed(signed([1], 2, others=[wire.attribute(0x40, 5, bytes(4)), *others]), 2, 3, 0)
    assert types(sent) == [14, 1, 4, 33, 98, 99]
    assert all(each in sent for each in others)


def test_unused_flags_and_a_misplaced_partial_flag_are_cleared():
    def flagged(origin, med, communities, *path):
        return wire.update(
            wire.reach(PREFIX),
            wire.attribute(origin, 1, b"\0"),
            wire.as_path(*path),
            wire.attribute(med, 4, bytes(4)),
            wire.attribute(communities, 8, bytes(4)),
        )

    assert passed(flagged(0x6F, 0xA1, 0xE8, 1), 2, 3, pcount=0) == flagged(0x40, 0x80, 0xE0, 1)


def forwarded(message, **options):
    return forward(decode_update(message), Session(2, 3), signer(2), **options)


UNREACH = wire.attribute(0x80, 15, wire.family("::/0") + wire.nlri("2001:db8::/32"))
END_OF_RIB = wire.attribute(0x80, 15, wire.family("::/0"))


def test_each_field_of_routes_gets_a_message_of_its_own():
    old, new, reach = wire.nlri("10.8.0.0/16"), wire.nlri("10.9.0.0/16"), wire.reach(PREFIX)
    attributes = ORIGIN, wire.as_path(1), wire.NEXT_HOP, reach, UNREACH
    assert forwarded(wire.update(*attributes, nlri=new, withdrawn=old)) == [
        wire.update(UNREACH),
        wire.update(withdrawn=old),
        wire.update(reach, ORIGIN, wire.as_path(2, 1)),
        wire.update(ORIGIN, wire.as_path(2, 1), wire.NEXT_HOP, nlri=new),
    ]


def test_withdrawal_takes_no_attribute_with_it():
    local_pref = wire.attribute(0x40, 5, bytes(4))
    assert forwarded(wire.update(UNREACH, local_pref)) == [wire.update(UNREACH)]


def test_end_of_rib_is_passed_on_and_never_made_up():
    for marker in (wire.update(), wire.update(END_OF_RIB)):
        assert forwarded(marker) == [marker]
    for attributes in ([ORIGIN], [END_OF_RIB, ORIGIN], [wire.attribute(0xC0, 7, b"bad")]):
        assert forwarded(wire.update(*attributes)) == []


def with_next_hops(*addresses):
    hops = b"".join(ip_address(each).packed for each in addresses)
    value = wire.family("::/0") + bytes([len(hops)]) + hops + b"\0" + wire.nlri("2001:db8::/32")
    return wire.update(wire.attribute(0x80, 14, value), ORIGIN, wire.as_path(1))


def test_only_a_route_server_passes_on_a_link_local_next_hop():
    message = with_next_hops("2001:db8::1", "fe80::1")
    assert passed(message, 2, 3, pcount=0) == message
    assert passed(message, 2, 3) == passed(with_next_hops("2001:db8::1"), 2, 3)


def test_route_with_only_a_link_local_next_hop_needs_another():
    message = with_next_hops("::", "fe80::1")
    with pytest.raises(InputError, match="no global next hop"):
        forwarded(message)
    assert forwarded(message, next_hop="2001:db8::1") == forwarded(with_next_hops("2001:db8::1"))


@pytest.mark.parametrize("address", ["0.0.0.0", "224.0.0.1", "255.255.255.255", "::", "fe80::1"])
def test_next_hop_is_a_host(address):
    with pytest.raises(InputError, match="cannot be a next hop"):
        originate(PREFIX, address, Session(1, 2), signer(1))


def test_next_hop_of_another_family_is_not_silently_kept():
    vpn = wire.attribute(0x80, 14, bytes([0, 1, 128, 12]) + bytes(14))
    with pytest.raises(InputError, match="another next hop"):
        forwarded(wire.update(vpn, ORIGIN, wire.as_path(1)), next_hop="192.0.2.1")


def test_unsigned_loop_is_not_forwarded():
    with pytest.raises(InputError, match="our own AS2"):
        forwarded(wire.update(wire.reach(PREFIX), ORIGIN, wire.as_path(1, 2, 4)))


def test_member_gets_no_as_path_that_it_must_refuse():
    with pytest.raises(InputError, match="pCount above 0"):
        passed(signed([1], 8), 5, 6, 0, False, confederation=8, peer_in_confederation=True)


def test_aggregator_is_given_up_to_make_a_message_fit():
    def padded(size, *others):
        filler = wire.attribute(0xD0, 99, bytes(size))
        return wire.update(wire.reach(PREFIX), ORIGIN, wire.as_path(1), *others, filler)

    room = 4096 - len(passed(padded(0), 2, 3))
    message = padded(room, wire.attribute(0xC0, 7, b"\1" * 8))
    assert types(passed(message, 2, 3)) == [14, 1, 2, 99]
    assert types(passed(message, 2, 3, extended_messages=True)) == [14, 1, 2, 7, 99]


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
        lambda: forwarded(signed([1], 2), received_from="member"),
        lambda: forwarded(signed([1], 2), received_from="ibgp"),
        lambda: Signer(ec.generate_private_key(ec.SECP384R1())),
    ],
)
def test_impossible_request_is_refused(attempt):
    with pytest.raises(InputError):
        attempt()
