import io
import struct

import pytest

from rpvalidator.routes.readers.mrt_dumps import Dump, is_dump
from tests.routes.speakers import attribute, mrt_update, packed_path, packed_prefix, update
from tests.support.outside import data
from tests.support.routers import mrt_record, output_of

PATH = attribute(2, packed_path([[64500, 1]]))
TRANS = 23456


def read(content):
    """The routes, how many more could not be decoded, and how many records had no unicast."""
    dump = Dump(io.BytesIO(content))
    return (
        [(str(prefix), path) for _, prefix, _, path, _ in dump],
        dump.undecoded,
        dump.other_records,
    )


def reach(afi, safi, prefix):
    return attribute(14, struct.pack("!HBB5x", afi, safi, 4) + packed_prefix(prefix))


@pytest.mark.parametrize(
    "name", ["bird6-mrtdump_rib", "openbgpd_rib_table-v2", "quagga_bgp", "quagga_rib"]
)
def test_real_dumps_as_bgpdump_reads_them(name):
    path = data(f"mrt/{name}")
    rows = [line.split("|") for line in output_of("bgpdump", "-m", path).splitlines()]
    theirs = [
        (row[3], row[4], row[5], row[7 if row[0].endswith("_AP") else 6])
        for row in rows
        if row[2] in ("A", "B")
    ]
    dump = Dump(io.BytesIO(path.read_bytes()))
    ours = [(peer.address, str(peer.asn), str(prefix), each) for _, prefix, _, each, peer in dump]
    assert (ours, dump.undecoded, dump.damage) == (theirs, 0, None)


@pytest.mark.parametrize(
    ("prefixes", "path_id", "subtype"),
    [
        (["0.0.0.0/0", "10.1.0.0/16", "192.0.2.0/24"], b"", 4),
        (["0.0.0.0/0"], b"", 4),
        (["0.0.0.0/0", "10.0.0.0/8"], b"\1\0\0\1", 9),
        (["10.0.0.0/8"], b"\0\0\0\1", 4),
        (["192.0.2.0/24"], b"\0\0\0\1", 4),
    ],
)
def test_a_default_route_and_a_path_identifier_are_told_apart(prefixes, path_id, subtype):
    nlri = b"".join(path_id + packed_prefix(prefix) for prefix in prefixes)
    assert read(mrt_update(PATH, nlri, subtype)) == ([(each, "64500 1") for each in prefixes], 0, 0)


@pytest.mark.parametrize(
    ("as_path", "as4_path", "merged"),
    [
        ([5, [6, TRANS]], [[6, 70000]], "5 6 70000"),
        ([[5, 6, TRANS]], [6, 70000], "5 6 70000"),
        ([5, {6, 7}, TRANS], [70000], "5 {6,7} 70000"),
        ([5, {TRANS}], [{70000}], "5 {70000}"),
        ([(8, 9), TRANS], [(70001,), 70000], "(8 9) 70000"),
        ([TRANS], [[6, 70000]], "23456"),
        ([TRANS], [[]], "23456"),
    ],
)
def test_as4_path_from_an_old_speaker(as_path, as4_path, merged):
    attributes = attribute(2, packed_path(as_path, "H")) + attribute(17, packed_path(as4_path))
    assert read(mrt_update(attributes, subtype=1)) == ([("10.0.0.0/8", merged)], 0, 0)


@pytest.mark.parametrize(("aggregator", "path"), [(TRANS, "70000"), (5, "23456")])
def test_as4_path_is_void_after_an_old_speaker_aggregates(aggregator, path):
    attributes = attribute(2, packed_path([TRANS], "H")) + attribute(17, packed_path([70000]))
    attributes += attribute(7, struct.pack("!H4x", aggregator)) + attribute(18, bytes(8))
    assert read(mrt_update(attributes, subtype=1))[0] == [("10.0.0.0/8", path)]


def test_as4_path_from_a_new_speaker_is_discarded():
    assert read(mrt_update(PATH + attribute(17, packed_path([70000]))))[0][0][1] == "64500 1"


def test_only_unicast_routes_count():
    assert read(mrt_update(PATH + reach(2, 1, "::/0"), b"")) == ([("::/0", "64500 1")], 0, 0)
    assert read(mrt_update(PATH + reach(1, 2, "192.0.2.0/24"))) == (
        [("10.0.0.0/8", "64500 1")],
        0,
        1,
    )


@pytest.mark.parametrize("attributes", [b"", PATH[:-1], attribute(2, b"\5\1\0\0\0\1")])
def test_an_unreadable_update_is_counted(attributes):
    assert read(mrt_update(attributes)) == ([], 1, 0)


def test_the_first_table_format_and_extended_timestamps():
    path = attribute(2, packed_path([[5, 1]], "H"))
    entry = struct.pack("!4x4BB9xHH", 10, 0, 0, 0, 8, 5, len(path)) + path
    timed = mrt_record(17, 4, bytes(4) + mrt_update(PATH)[12:])
    routes = [("10.0.0.0/8", "5 1"), ("10.0.0.0/8", "64500 1")]
    assert read(mrt_record(12, 1, entry) + timed) == (routes, 0, 0)


@pytest.mark.parametrize(("kind", "size"), [(5, 4), (9, 16), (10, 16)])
def test_the_obsolete_types_of_bgp_messages(kind, size):
    ends = struct.pack(f"!H{size}sH{size}x", 5, b"\x7f\0\0\1", 7)
    contents = update(attribute(2, packed_path([[5, 1]], "H")), packed_prefix("10.0.0.0/8"))[19:]
    dump = mrt_record(kind, 7, ends) + mrt_record(kind, 1, ends + contents)
    assert is_dump(dump) and read(dump) == ([("10.0.0.0/8", "5 1")], 0, 0)
    assert read(mrt_record(kind, 1, ends + contents[:-1])) == ([], 1, 0)
    assert read(mrt_record(kind, 1, ends[:3])) == ([], 1, 0)


@pytest.mark.parametrize(("kind", "lost"), [(1, 0), (2, 1), (3, 0), (4, 0)])
def test_only_a_damaged_update_is_a_lost_route(kind, lost):
    ends, message = mrt_update(PATH)[12:32], b"\xff" * 16 + struct.pack("!HB10x", 29, kind)
    for body in (
        ends + message[:-3],
        ends + message + b"x",
        ends[:8] + message,
        bytes(20) + message,
    ):
        assert read(mrt_record(16, 4, body)) == ([], lost, 0)
