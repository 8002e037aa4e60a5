import struct
from functools import cache
from itertools import groupby, product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rpvalidator.model.errors import InputError
from rpvalidator.model.payloads import Aspa, RouterKeyRow
from rpvalidator.model.resources import Prefix
from rpvalidator.rtr import table as tables
from rpvalidator.rtr.payload_pdus import other_records
from rpvalidator.rtr.pdu import Timers, Type
from rpvalidator.rtr.session import Session, Terms
from rpvalidator.rtr.table import CacheVersion, Table
from tests.support import router
from tests.support.router import TERMS, Holdings, ask, exchange, loaded, reset_query, serial_query

VRP = (64496, "192.0.2.0/24", 24)

parse_prefix = cache(Prefix.parse)


def table(vrps=(), keys=(), aspas=None):
    families = {}
    for kind, width in ((Type.IPV4_PREFIX, 32), (Type.IPV6_PREFIX, 128)):
        rows = sorted(
            prefix.pack()[1:-1] + struct.pack("!BBI", most, prefix.length, asn)
            for asn, text, most in vrps
            if (prefix := parse_prefix(text)).width == width
        )
        parts = (b"".join(part) for _, part in groupby(rows, lambda row: (row[:-1], row[-1] // 16)))
        families[kind] = list(parts)
    others = other_records(
        [RouterKeyRow(*key) for key in keys],
        [Aspa(customer, providers, 100) for customer, providers in (aspas or {}).items()],
    )
    return Table(families, frozenset(others))


ONE = CacheVersion(table([VRP]), 0)


PREFIXES = "0.0.0.0/0", "10.0.0.0/8", "10.0.0.0/16", "10.1.0.0/16", "::/0", "2001:db8::/32"
STATES = st.tuples(
    st.sets(st.sampled_from(list(product((0, 256, 2**32 - 1), PREFIXES, (32,))))).flatmap(
        lambda vrps: st.sets(st.sampled_from(list(product((1, 256), PREFIXES[:4], (16, 24))))).map(
            vrps.union
        )
    ),
    st.sets(st.sampled_from(list(product((1, 256), (b"a" * 20, b"b" * 20), (b"z", b"aa", b"ab"))))),
    st.dictionaries(st.sampled_from((1, 2, 256)), st.sampled_from(((0,), (5,), (5, 2**32 - 1)))),
)


@settings(max_examples=60)
@given(st.lists(STATES, min_size=2, max_size=6), st.sampled_from((0, 2**32 - 2)), st.integers(0, 2))
def test_any_earlier_set_plus_its_delta_is_the_new_set(history, first_serial, version):
    cache_version, routers = CacheVersion(table(*history[0]), first_serial), []
    for vrps, keys, aspas in history:
        cache_version = cache_version.followed_by(table(vrps, keys, aspas))
        routers.append(loaded(cache_version, version))
    expected = vrps, keys if version >= 1 else set(), aspas if version >= 2 else {}

    for held in routers:
        fewest = len(held.vrps ^ expected[0]) + len(held.keys ^ expected[1])
        fewest += len({customer for customer, _ in held.aspas.items() ^ expected[2].items()})
        sent = held.take(ask(cache_version, serial_query(version, held.session_id, held.serial)))
        assert (held.vrps, held.keys, held.aspas) == expected
        assert (sent, held.serial) == (fewest, cache_version.serial)


@settings(max_examples=20)
@given(st.sets(st.integers(0, 1499), max_size=8), st.sets(st.integers(0, 1499), max_size=8))
def test_few_changes_are_found_among_many_vrps(lost, gained):
    def vrps(absent):
        return {(asn, "10.0.0.0/8", 8) for asn in range(1500) if asn not in absent}

    before = CacheVersion(table(vrps(gained)), 0)
    held = loaded(before)
    after = before.followed_by(table(vrps(lost)))
    assert held.take(ask(after, serial_query(2, held.session_id, 0))) == len(lost ^ gained)
    assert held.vrps == vrps(lost)


def test_an_answer_is_these_bytes():
    session = Session(Terms(0x1233))
    session.receive(bytes.fromhex("01020000 00000008"))
    assert b"".join(session.next_reply(ONE).pdus) == bytes.fromhex(
        "01031234 00000008"
        "01040000 00000014 01181800 c0000200 0000fbf0"
        "01071234 00000018 00000000 00000e10 00000258 00001c20"
    )


def test_input_may_come_a_byte_at_a_time_or_all_at_once():
    queries = reset_query(1) + serial_query(1, TERMS.session_id(1), 0)
    session = Session(TERMS)
    pdus = [pdu for byte in queries for pdu in exchange(session, ONE, bytes([byte]))[0]]
    assert pdus == ask(ONE, queries)
    assert [pdu.type for pdu in pdus] == [3, 4, 7, 3, 7]


def test_all_routers_are_sent_the_same_bytes_and_an_equal_table_changes_nothing():
    renewed = ONE.followed_by(table([VRP]))
    assert renewed.serial == ONE.serial
    assert renewed.everything(2) is ONE.everything(2)


def test_each_version_has_its_own_session_id():
    assert len({loaded(ONE, version).session_id for version in range(3)}) == 3


@pytest.mark.parametrize("query", [reset_query(1), serial_query(1, 7, 7)])
def test_no_data_is_not_an_empty_set_and_not_the_end(query):
    session = Session(TERMS)
    (report,), ended = exchange(session, None, query)
    assert (report.version, report.type, report.field, ended) == (1, router.ERROR, 2, None)
    assert report.body.startswith(len(query).to_bytes(4) + query)
    assert session.notify(ONE, 0)
    assert len(exchange(session, ONE, reset_query(1))[0]) == 3


@pytest.mark.parametrize(
    ("at_first", "query"), [(None, reset_query(2)), (ONE, serial_query(2, 4242, 0))]
)
def test_a_router_that_has_the_session_id_only_from_a_notify_gets_no_delta(at_first, query):
    session, later = Session(TERMS), ONE.followed_by(table([VRP, (1, "::/0", 0)]))
    exchange(session, at_first, query)
    session_id = int.from_bytes(session.notify(later, 0)[2:4])
    for serial in (0, 1):
        (answer,), ended = exchange(session, later, serial_query(2, session_id, serial))
        assert (answer.type, ended) == (router.CACHE_RESET, None)
    held = Holdings(2)
    assert held.take(exchange(session, later, reset_query(2))[0]) == 2
    assert held.take(exchange(session, later, serial_query(2, session_id, 1))[0]) == 0


def test_an_unknown_serial_or_an_earlier_session_gets_cache_reset():
    for query in (serial_query(2, TERMS.session_id(2), 9), serial_query(2, 4242, 0)):
        assert [pdu.type for pdu in ask(ONE, query)] == [router.CACHE_RESET]


@pytest.mark.parametrize(
    ("limit", "most", "kept"),
    [("MOST_SERIALS", 2, {2, 3}), ("MOST_CHANGES", 6, {1, 2, 3}), ("MOST_CHANGES", 0, set())],
)
def test_history_is_bounded(monkeypatch, limit, most, kept):
    monkeypatch.setattr(tables, limit, most)
    cache_version = CacheVersion(table(), 0)
    for count in range(1, 5):
        cache_version = cache_version.followed_by(
            table([(asn, "10.0.0.0/8", 8) for asn in range(count)])
        )
    answers = [ask(cache_version, serial_query(2, TERMS.session_id(2), each)) for each in range(4)]
    assert {serial for serial in range(4) if answers[serial][0].type == router.RESPONSE} == kept


def test_a_router_above_the_cap_may_try_again_lower():
    session = Session(TERMS._replace(highest_version=1))
    (report,), ended = exchange(session, ONE, reset_query(2))
    assert (report.version, report.field, ended) == (1, 4, None)
    assert not session.notify(ONE, 0)
    assert Holdings(1).take(exchange(session, ONE, reset_query(1))[0]) == 1


@pytest.mark.parametrize(
    ("before", "fault", "version", "code"),
    [
        (b"", reset_query(3), 2, 4),
        (b"", b"GET / HTTP/1.1\r\n", 2, 4),
        (b"", bytes.fromhex("01630000 00000008"), 1, 5),
        (b"", bytes.fromhex("00090000 00000008"), 0, 5),
        (b"", bytes.fromhex("01030000 00000008"), 1, 3),
        (b"", bytes.fromhex("01020000 ffffffff"), 1, 0),
        (b"", bytes.fromhex("01010000 00000000"), 1, 0),
        (reset_query(2), reset_query(1), 2, 8),
        (reset_query(0), reset_query(1), 0, 4),
        (reset_query(1), serial_query(1, 4242, 0), 1, 0),
    ],
)
def test_a_fault_is_reported_and_ends_the_session(before, fault, version, code):
    session = Session(TERMS)
    exchange(session, ONE, before)
    (report,), ended = exchange(session, ONE, fault + reset_query(version))
    assert (report.version, report.type, report.field) == (version, router.ERROR, code)
    assert ended and report.body[4:12] == fault[:8]


@pytest.mark.parametrize(
    ("report", "reason"),
    [
        ("010a0007 00000012 00000000 00000002 6869", "(duplicate announcement received): hi"),
        ("090a00ff 00000010 ffffffff 00000000", "error 255 (unknown)"),
        ("010a0000 ffffffff", "malformed"),
    ],
)
def test_an_error_report_is_never_answered(report, reason):
    pdus, ended = exchange(Session(TERMS), ONE, bytes.fromhex(report))
    assert not pdus and reason in ended


@given(st.lists(st.sampled_from([reset_query(1), b"\1\1", b"\1\12", b"\0\0"]) | st.binary()))
def test_whatever_comes_the_replies_are_well_formed(pieces):
    session = Session(TERMS)
    for piece in pieces:
        pdus, _ = exchange(session, ONE, piece)
        assert not pdus or pdus[-1].type in (router.END, router.CACHE_RESET, router.ERROR)


def test_notifies_are_a_minute_apart_and_only_for_news():
    session, second = Session(TERMS), ONE.followed_by(table())
    third = second.followed_by(ONE.table)
    assert not session.notify(ONE, 0)
    exchange(session, ONE, reset_query(2))
    assert not session.notify(ONE, 0)
    assert session.notify(second, 5) == struct.pack("!BBHII", 2, 0, TERMS.session_id(2), 12, 1)
    assert (session.notify(third, 64), session.notify_due(third)) == (b"", 65)
    assert session.notify(third, 65).endswith(b"\2")
    assert session.notify_due(third) is None


def test_an_aspa_that_openbgpd_would_ignore_is_left_out():
    aspas = {1: tuple(range(1, 10_001)), 2: tuple(range(1, 10_002))}
    assert loaded(CacheVersion(table(aspas=aspas))).aspas == {1: aspas[1]}


@pytest.mark.parametrize("timers", [(0, 1, 600), (1, 7201, 9000), (1, 1, 599), (900, 1, 900)])
def test_timers_outside_the_rules_are_refused(timers):
    with pytest.raises(InputError):
        Timers(*timers)


def test_a_server_does_not_begin_with_a_serial_that_a_router_may_hold():
    serials = {CacheVersion(table()).serial for _ in range(10)}
    assert len(serials) > 1 and 0 not in serials
