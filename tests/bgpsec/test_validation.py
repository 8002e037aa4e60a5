"""RFC 8205 5.2: each test has one defect."""

import pytest

from rpvalidator.bgpsec import (
    KeySet,
    Session,
    affected_routes,
    decode_update,
    encode_update,
    read_router_certificates,
    verify,
    verify_many,
)
from rpvalidator.model.errors import InputError
from tests.support import updates as wire
from tests.support.outside import data
from tests.support.updates import CONFED, ORIGIN, key_set, router_key, signed

KEYS = key_set(*range(1, 10))
PREFIX = "10.0.0.0/16"
SEGMENTS, SIGNATURES = wire.sign_hops([1, 2], 9, PREFIX)
PATH = wire.bgpsec_path(SEGMENTS, (1, SIGNATURES))
REACH = wire.reach(PREFIX)
MEMBER = {"confederation": 8, "peer_in_confederation": True}


def judged(message, keys=KEYS, **peering):
    return verify(message, Session(9, **peering), keys)


def verdicts(verdict):
    return [hop.verdict for hop in verdict.hops]


def with_path(*parts, **details):
    return wire.update(REACH, ORIGIN, wire.bgpsec_path(*parts, **details))


@pytest.mark.parametrize(("name", "next_hop"), [("ipv4", 4), ("ipv6", 16)])
def test_rfc_8608_example_is_valid_until_any_signed_bit_changes(name, next_hop):
    message = data(f"rfc8608/update-{name}.bin").read_bytes()
    certificates = [path.read_bytes() for path in data("rfc8608").glob("*.cer")]
    keys = KeySet(key for each in certificates for key in read_router_certificates(each))
    session = Session(65537, 65536, attribute_type=30)
    assert verdicts(verify(message, session, keys)) == ["valid", "valid"]
    assert encode_update(decode_update(message, 30)) == message
    assert verify(message, Session(65538, attribute_type=30), keys).state == "not-valid"

    family = message.index(b"\x80\x0e") + 3
    path = message.index(b"\x90\x1e") + 4
    route = [*range(family, family + 3), *range(family + 5 + next_hop, path - 4)]
    for place in (*route, *range(path, len(message))):
        for bit in range(8):
            changed = message[:place] + bytes([message[place] ^ 1 << bit]) + message[place + 1 :]
            assert verify(changed, session, keys).state != "valid", (place, bit)


MALFORMED = {
    "no segment": (with_path([], (1, [])), "whole segments"),
    "part of a segment": (with_path([*SEGMENTS, b"\0"], (1, SIGNATURES)), "whole segments"),
    "no block": (with_path(SEGMENTS), "0 Signature_Blocks"),
    "three blocks": (signed([1], 9, suites=(1, 2, 3)), "3 Signature_Blocks"),
    "one suite twice": (signed([1], 9, suites=(1, 1)), "check 1"),
    "short signature": (with_path(SEGMENTS, (1, [SIGNATURES[0], SIGNATURES[1][:-1]])), "runs past"),
    "transitive": (with_path(SEGMENTS, (1, SIGNATURES), flags=0xD0), "flags"),
    "too few signatures": (with_path(SEGMENTS, (1, SIGNATURES[:1])), "check 3"),
    "too many, unsupported": (with_path(SEGMENTS, (1, SIGNATURES), (2, SIGNATURES * 2)), "check 3"),
    "AS_PATH too": (signed([1], 9, others=[wire.as_path(1)]), "check 4"),
    "confederation flag": (signed([(1, 1, CONFED), 2], 9), "check 5"),
    "pCount 0": (signed([1, (2, 0, 0)], 9), "check 7"),
    "loop": (signed([1, 9, 2], 9), "check 8"),
    "suite 0": (signed([1], 9, suites=(0,)), "reserved"),
    "suite 255 beside 1": (signed([1], 9, suites=(1, 255)), "reserved"),
    "two prefixes": (wire.update(wire.reach(PREFIX, wire.nlri(PREFIX) * 2), ORIGIN, PATH), "one"),
    "prefix in NLRI": (wire.update(ORIGIN, wire.NEXT_HOP, PATH, nlri=wire.nlri(PREFIX)), "one"),
    "MP_REACH_NLRI twice": (wire.update(REACH, REACH, ORIGIN, PATH), "twice"),
    "no ORIGIN": (wire.update(REACH, PATH), "ORIGIN"),
    "undefined ORIGIN": (wire.update(wire.attribute(0x40, 1, b"\3"), REACH, PATH), "ORIGIN"),
    "odd community": (signed([1], 9, others=[wire.attribute(0xC0, 8, b"abc")]), "COMMUNITIES"),
    "unknown well-known": (signed([1], 9, others=[wire.attribute(0x40, 99, b"a")]), "well-known"),
    "attribute overrun": (wire.update(REACH, ORIGIN, PATH[:-1]), "runs past"),
    "no path at all": (wire.update(REACH, ORIGIN), "neither"),
    "empty AS_PATH segment": (wire.update(REACH, ORIGIN, wire.as_path()), "AS_PATH"),
    "type 30": (signed([1], 9, code=30), "--attribute-type 30"),
}


@pytest.mark.parametrize(("message", "words"), MALFORMED.values(), ids=MALFORMED)
def test_malformed_comes_before_signatures_and_names_what_to_withdraw(message, words):
    verdict = judged(message, key_set())
    assert (verdict.state, verdict.hops) == ("malformed", ())
    assert words in verdict.reason
    assert set(map(str, verdict.prefixes)) == {PREFIX}


def test_every_truncation_is_malformed():
    message = signed([1, 2], 9)
    for end in range(len(message)):
        assert judged(message[:end]).state == "malformed"
        assert judged(wire.framed(message[19:end])).state == "malformed"


def test_newest_segment_is_the_peers():
    assert judged(signed([1, 2], 9), peer_as=2).state == "valid"
    assert "check 2" in judged(signed([1, 2], 9), peer_as=1).reason


def test_member_peer_sets_the_flag():
    assert judged(signed([1, (8, 0, CONFED), (2, 1, CONFED)], 9), **MEMBER).state == "valid"
    assert "check 6" in judged(signed([1, 2], 9), **MEMBER).reason


def test_outsider_signs_to_the_confederation_and_may_not_set_its_flag():
    assert judged(signed([1], 8), confederation=8).state == "valid"
    assert judged(signed([1], 9), confederation=8).state == "not-valid"
    assert "check 5" in judged(signed([(1, 1, CONFED)], 8), confederation=8).reason
    assert "check 8" in judged(signed([8, 1], 8), confederation=8).reason


def test_pcount_zero_matters_only_in_the_newest_segment_and_makes_no_loop():
    assert judged(signed([1, (2, 0, 0)], 9), allow_pcount_zero=True).state == "valid"
    assert judged(signed([1, (9, 0, 0), 2], 9)).state == "valid"


def test_internal_peer_adds_no_segment():
    assert judged(signed([1, (2, 0, 0)], 9), peer_as=9).state == "valid"
    assert judged(wire.update(REACH, ORIGIN), peer_as=9).state == "unsigned"


def test_unassigned_flags_are_ignored_but_signed():
    assert judged(signed([(1, 1, 0x7F)], 9)).state == "valid"


def test_checking_stops_at_the_first_bad_signature():
    message = signed([1, 2, 3], 9)
    assert verdicts(judged(message, key_set(3))) == ["valid", "no-key", "not-checked"]
    impostor = router_key(2)._replace(public_key=router_key(5).public_key)
    verdict = judged(message, KeySet([router_key(3), impostor]))
    assert verdicts(verdict) == ["valid", "bad-signature", "not-checked"]
    assert (verdict.state, "AS2" in verdict.reason) == ("not-valid", True)


def test_many_messages_get_the_verdicts_that_each_gets_alone():
    messages = [signed([1, 2], 9), b"junk", signed([10, 2], 9), signed([1], 9, suites=(2,))] * 60
    found = list(verify_many(iter(messages), Session(9), KEYS))
    assert [each.state for each in found] == ["valid", "malformed", "not-valid", "unsigned"] * 60
    assert found[-4:] == list(map(judged, messages[:4]))


def test_key_of_another_as_does_not_serve():
    assert verdicts(judged(signed([1], 9), KeySet([router_key(1)._replace(asn=2)]))) == ["no-key"]


def test_every_key_under_an_as_and_ski_is_tried():
    others = [router_key(1)._replace(public_key=router_key(n).public_key) for n in range(2, 30)]
    junk, second = router_key(1)._replace(public_key=b"junk"), router_key(2)._replace(asn=1)
    assert judged(signed([1], 9), KeySet([*others, junk, second])).state == "not-valid"
    assert judged(signed([1], 9), KeySet([*others, router_key(1), junk, second])).state == "valid"


def test_ski_is_cut_or_padded_to_twenty_octets():
    key, message = router_key(1), signed([1], 9)
    assert judged(message, KeySet([key._replace(ski=key.ski + b"more")])).state == "valid"
    short = KeySet([key._replace(ski=key.ski[:8])])
    assert judged(message.replace(key.ski, key.ski[:8] + bytes(12)), short).state == "valid"
    assert judged(message, short).state == "not-valid"


def test_trailing_bits_are_not_signed():
    segments, signatures = wire.sign_hops([1], 9, "10.0.0.0/9")
    path = wire.bgpsec_path(segments, (1, signatures))
    verdict = judged(wire.update(wire.reach("10.0.0.0/9", b"\x09\x0a\x7f"), ORIGIN, path))
    assert (verdict.state, str(verdict.prefixes[0])) == ("valid", "10.0.0.0/9")


@pytest.mark.parametrize(
    ("suite", "word"),
    [
        *[(suite, "unassigned") for suite in (2, 246)],
        *[(suite, "experimentation") for suite in (247, 250)],
        *[(suite, "documentation") for suite in (251, 254)],
    ],
)
def test_unsupported_block_is_not_considered(suite, word):
    alone = judged(signed([1, 2], 9, suites=(suite,)))
    assert (alone.state, str(alone.update.as_path)) == ("unsigned", "2 1")
    assert word in alone.reason
    for suites in ((1, suite), (suite, 1)):
        assert judged(signed([1, 2], 9, suites=suites)).state == "valid"
        assert judged(signed([1, 2], 7, suites=suites)).state == "not-valid"


def test_only_the_first_of_two_paths_counts():
    other = wire.bgpsec_path(SEGMENTS, (1, SIGNATURES[::-1]))
    assert judged(wire.update(REACH, ORIGIN, PATH, other)).state == "valid"
    assert judged(wire.update(REACH, ORIGIN, other, PATH)).state == "not-valid"


def test_ordinary_updates_are_unsigned():
    assert judged(wire.update(REACH, ORIGIN, wire.as_path(2, 1))).state == "unsigned"
    assert judged(wire.update(withdrawn=wire.nlri(PREFIX))).state == "unsigned"


def test_routes_affected_by_a_change_of_keys():
    routes = {
        "a": decode_update(signed([1, 2], 9)),
        "b": decode_update(signed([3, 2], 9)),
        "unsupported": decode_update(signed([1, 2], 9, suites=(2,))),
        "plain": decode_update(wire.update(REACH, ORIGIN, wire.as_path(2, 1))),
    }
    held = [router_key(1), router_key(2)]

    def affected(*keys):
        return affected_routes(routes, KeySet(held), KeySet(keys))

    assert affected(held[1]) == ["a"]
    assert affected(*held, router_key(3)) == ["b"]
    assert affected(held[0], held[1]._replace(public_key=held[0].public_key)) == ["a", "b"]
    assert affected(*held, router_key(3)._replace(asn=2), held[0]._replace(asn=3)) == []
    assert affected(*(key._replace(expires=1) for key in held)) == []


@pytest.mark.parametrize(
    "peering", [{"peer_as": 0}, {"peer_in_confederation": True}, {"attribute_type": 2}]
)
def test_impossible_session_is_refused(peering):
    with pytest.raises(InputError):
        Session(9, **peering)
