"""A router that cannot read our ASPA PDU gets all else in its next session."""

import struct
import time

import pytest

from rpvalidator.rtr import listener as adapter
from rpvalidator.rtr.pdu import Timers
from rpvalidator.rtr.session import Session
from rpvalidator.rtr.settings import RouterSettings
from rpvalidator.rtr.table import CacheVersion
from tests.rtr.test_protocol import VRP, table
from tests.server.test_connections import listening
from tests.support import router, serving
from tests.support.outside import eventually
from tests.support.router import TERMS, Router, exchange, reset_query, serial_query
from tests.support.serving import following

HEADER = struct.pack("!BBHI", 2, router.ASPA, 256, 16)
PREFIX = struct.pack("!BBHI", 2, router.IPV4, 0, 20)


def report(code, enclosed, text):
    body = len(enclosed).to_bytes(4) + enclosed + len(text).to_bytes(4) + text
    return struct.pack("!BBHI", 2, router.ERROR, code, 8 + len(body)) + body


def reject_the_first_aspa(port, source="127.0.0.1"):
    """As OpenBGPD does. It closes at once, so what it has not read causes a reset."""
    with Router(port, source=source) as old:
        old.socket.sendall(reset_query(2))
        if not any(pdu.type == router.ASPA for pdu in iter(old.read, None)):
            pytest.fail("no ASPA came")
        old.socket.sendall(report(0, HEADER, b"bad session_id"))


@pytest.mark.parametrize(
    ("sent", "is_about_aspa"),
    [
        (report(0, HEADER, b"bad session_id"), True),
        (report(0, HEADER + bytes(8), b"aspa: bad length"), True),
        (report(6, HEADER + bytes(8), b""), True),
        (report(5, HEADER, b""), True),
        (report(9, b"", b""), True),
        (report(0, b"", b"ASPA: too short"), True),
        (report(7, PREFIX + bytes(12), b"duplicate"), False),
        (report(1, b"", b"out of memory"), False),
    ],
)
def test_which_reports_are_about_an_aspa(sent, is_about_aspa):
    for version, aspas in ((2, {1: (2,)}), (2, {}), (1, {1: (2,)})):
        session, held = Session(TERMS), CacheVersion(table([VRP], aspas=aspas))
        exchange(session, held, reset_query(version))
        session.receive(sent)
        was_sent_one = version == 2 and bool(aspas)
        assert session.next_reply(held).rejects_aspa == (is_about_aspa and was_sent_one)


def test_the_next_session_gets_all_else_and_other_routers_lose_nothing(lab, isp, monkeypatch):
    no_pause = f"import {adapter.__name__} as it; it._PAUSE_AFTER_REJECTION = 0"
    monkeypatch.setattr(serving, "PROGRAM", serving.program_after(no_pause))
    isp.router(1)
    isp.aspa(1, 2, 3)
    lab.validate()
    with following(lab) as server, Router(server.rtr) as before:
        before.reset()
        reject_the_first_aspa(server.rtr)
        server.logs("bad session_id; its next session gets no ASPAs")
        with Router(server.rtr) as old, Router(server.rtr, source="127.0.0.2") as other:
            # What a router holds from a session with ASPAs cannot be updated without them.
            (answer,) = old.ask(serial_query(2, before.held.session_id, before.held.serial))
            assert answer.type == router.CACHE_RESET
            held = old.reset()
            assert (held.vrps, len(held.keys), held.aspas) == ({(1, "10.0.0.0/8", 8)}, 1, {})
            assert other.reset().aspas == {1: (2, 3)}

            isp.aspa(4, 5)
            isp.roa(4, "11.0.0.0/8")
            lab.validate()
            assert (eventually(old.update), other.update(), before.update()) == (1, 2, 2)
            metrics = server.get("/metrics").text
        server.logs(r"warning: router 127.0.0.1:\d+ gets no ASPAs")
    assert "rpvalidator_rtr_aspa_rejections_total 1.0" in metrics
    assert 'rpvalidator_router_aspas_withheld{address="127.0.0.1"} 1.0' in metrics
    assert 'rpvalidator_router_aspas_withheld{address="127.0.0.2"} 0.0' in metrics


def test_a_report_counts_although_the_connection_is_reset_in_mid_answer(caplog, monkeypatch):
    monkeypatch.setattr(adapter, "_PAUSE_AFTER_REJECTION", 0)
    aspas = dict.fromkeys(range(1, 3000), tuple(range(5000, 5100)))
    with listening() as (port, offer):
        offer(CacheVersion(table([VRP], aspas=aspas)))
        for number in range(1, 21):  # the reset may meet a read or a write
            reject_the_first_aspa(port, f"127.0.0.{number}")
            eventually(lambda: caplog.text.count("is dropped") == number)  # noqa: B023
            with Router(port, source=f"127.0.0.{number}") as old:
                assert (old.reset().vrps, old.held.aspas) == ({VRP}, {})


def test_the_next_answer_waits_until_openbgpd_has_freed_its_lock(caplog, monkeypatch):
    routers = adapter.Routers(RouterSettings(2, Timers(), (), 2, None))
    routers.withhold_aspas("a")
    assert (routers.pause_for("a") > 60, routers.pause_for("b")) == (True, 0)

    monkeypatch.setattr(adapter, "_PAUSE_AFTER_REJECTION", 0.5)
    with listening() as (port, offer):
        offer(CacheVersion(table([VRP], aspas={1: (2,)})))
        began = time.monotonic()
        reject_the_first_aspa(port)
        eventually(lambda: "is dropped" in caplog.text)
        with Router(port) as old:
            assert old.reset().vrps == {VRP}
        assert time.monotonic() - began >= 0.5


def test_few_addresses_are_remembered_and_not_for_ever(monkeypatch):
    routers = adapter.Routers(RouterSettings(2, Timers(), (), 2, None))
    for address in "abac":
        routers.withhold_aspas(address)
    assert [routers.terms_for(each).has_aspas for each in "abc"] == [False, True, False]
    monkeypatch.setattr(adapter, "_WITHOUT_ASPAS_FOR", 0)
    routers.withhold_aspas("a")
    assert routers.terms_for("a").has_aspas
