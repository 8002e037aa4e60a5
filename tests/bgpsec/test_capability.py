from dataclasses import replace

import pytest

from rpvalidator.bgpsec import Capabilities, MalformedError, negotiate
from rpvalidator.model.errors import InputError
from tests.support.updates import framed, open_message

BOTH = frozenset({1, 2})
FULL = Capabilities(64496, BOTH, send=BOTH, receive=BOTH)


def test_capability_is_as_figure_1_shows():
    ours = Capabilities(64496, frozenset({2}), frozenset({2}), frozenset({2}), True)
    octets = bytes.fromhex("010400020001 0600 0703080002 0703000002 41040000fbf0")
    assert ours.encode() == octets
    assert Capabilities.decode(octets) == ours
    assert Capabilities.from_open(open_message(octets[:8], octets[8:])) == ours
    extended = bytes(9) + b"\xff\xff\x00\x1b\x02\x00\x18" + octets
    assert Capabilities.from_open(framed(extended, 1)) == ours


def test_unassigned_bits_other_versions_and_other_codes_are_ignored():
    found = Capabilities.decode(bytes.fromhex("07030f0001 0703070002 0703180002 0200"))
    assert (found.send, found.receive) == ({1}, {2})


@pytest.mark.parametrize("octets", ["07020800", "070408000100", "07030800", "07"])
def test_wrong_length_is_malformed(octets):
    with pytest.raises(MalformedError):
        Capabilities.decode(bytes.fromhex(octets))


FIXED = bytes.fromhex("04 fbf0 005a c0000201")
BAD_OPEN = {
    "AS 0": (framed(b"\4\0\0" + FIXED[3:] + b"\0", 1), "AS0"),
    "four-octet AS 0": (open_message(bytes.fromhex("410400000000")), "AS0"),
    "capability across parameters": (open_message(b"\x41\4\0\0", b"\0\1"), "runs past"),
    "half an extended length": (framed(FIXED + b"\xff\xff\0", 1), "extended length"),
    "no length": (framed(FIXED, 1), "28 octets"),
    "over 4,096": (framed(FIXED + b"\xff\xff\x10\3\2\x10\0" + bytes(4096), 1), "4,131 octets"),
}


@pytest.mark.parametrize(("message", "words"), BAD_OPEN.values(), ids=BAD_OPEN)
def test_bad_open_is_malformed(message, words):
    with pytest.raises(MalformedError, match=words):
        Capabilities.from_open(message)


@pytest.mark.parametrize(
    ("sender", "receiver", "agreed"),
    [
        ({}, {}, {1, 2}),
        ({"receive": frozenset()}, {"send": frozenset()}, {1, 2}),
        ({"send": frozenset({1})}, {}, {1}),
        ({}, {"receive": frozenset({2})}, {2}),
        ({"multiprotocol": frozenset({1})}, {}, {1}),
        ({}, {"multiprotocol": frozenset({2})}, {2}),
        ({"four_octet_as": None}, {}, set()),
        ({}, {"four_octet_as": None}, set()),
    ],
)
def test_negotiation(sender, receiver, agreed):
    assert negotiate(replace(FULL, **sender), replace(FULL, **receiver)) == agreed


@pytest.mark.parametrize(
    "change",
    [
        {"four_octet_as": None},
        {"four_octet_as": 0},
        {"multiprotocol": frozenset({1})},
        {"send": frozenset({3}), "multiprotocol": frozenset({1, 2, 3})},
    ],
)
def test_forbidden_announcement_is_refused(change):
    with pytest.raises(InputError):
        replace(FULL, **change).encode()
