"""RRDP when all goes well, or needs only the snapshot, over real TLS."""

import threading
from contextlib import suppress

import pytest

from rpvalidator import NotPublishedError
from rpvalidator.fetch.rrdp_xml import parse_changes, parse_notification
from rpvalidator.model.times import HOUR
from tests.support.catalogue import provokes
from tests.support.outside import data

NOTIFY = "/main/notification.xml"


@pytest.fixture
def isp(lab, server):
    made = lab.ca("isp")
    made.roa(1, "10.0.0.0/8", file="1.roa")
    assert lab.validate().asns == {1}
    server.requests.clear()
    return made


def fetched(server):
    return [path.rpartition("/")[2] for path, _ in server.requests if "/main/" in path][1:]


def advance(lab, isp, *asns):
    for asn in asns:
        isp.roa(asn, "10.0.0.0/8")
        lab.publish()


def test_an_unchanged_repository_costs_one_conditional_request(lab, server, isp):
    seen = lab.sync()
    assert [each for each in server.requests if "/main/" in each[0]] == [(NOTIFY, 304)]
    assert (seen.asns, seen.summary.points_judged) == ({1}, 0)


def test_requests_name_us_accept_gzip_and_are_conditional(lab, server, isp):
    headers = []
    server.answers[NOTIFY] = lambda to: (headers.append(to.headers), to.send_file())
    lab.sync()
    assert headers[0]["User-Agent"].startswith("rpvalidator/")
    assert headers[0]["Accept-Encoding"] == "gzip"
    assert headers[0]["If-Modified-Since"].endswith("GMT")


def test_deltas_are_applied_in_order(lab, server, isp):
    isp.withdraw("1.roa")
    advance(lab, isp, 2, 3, 4)
    seen = lab.sync()
    assert (seen.asns, seen.codes) == ({2, 3, 4}, set())
    assert fetched(server) == ["delta-2.xml", "delta-3.xml", "delta-4.xml"]


def test_a_new_session_brings_the_snapshot(lab, server, isp):
    lab.repository.new_session()
    isp.withdraw("1.roa")
    advance(lab, isp, 2)
    seen = lab.sync()
    assert (seen.asns, seen.codes, fetched(server)) == ({2}, set(), ["snapshot-1.xml"])
    assert seen.summary.points_judged == 1


def test_a_gap_brings_the_snapshot(lab, server, isp):
    advance(lab, isp, 2, 3)
    del lab.repository.deltas[3]
    advance(lab, isp, 4)
    assert (lab.sync().asns, fetched(server)) == ({1, 2, 3, 4}, ["snapshot-4.xml"])


def test_too_many_deltas_bring_the_snapshot(lab, server, isp):
    advance(lab, isp, 2, 3, 4)
    assert (lab.sync(limits={"deltas": 2}).asns, fetched(server)) == (
        {1, 2, 3, 4},
        ["snapshot-4.xml"],
    )


@provokes("rrdp.hash")
def test_a_delta_with_a_bad_hash_brings_the_snapshot(lab, server, isp):
    advance(lab, isp, 2)
    (server.root / f"main/{lab.repository.session}/delta-2.xml").write_text("<changed/>")
    seen = lab.sync()
    assert (seen.asns, seen.finding("rrdp.hash").action) == ({1, 2}, "fetched the snapshot")


@provokes("rrdp.delta-rewritten")
def test_a_rewritten_delta_brings_the_snapshot(lab, server, isp):
    advance(lab, isp, 2)
    lab.sync()
    lab.repository.deltas[2] = "0" * 64
    advance(lab, isp, 3)
    server.requests.clear()
    seen = lab.sync()
    assert (seen.asns, seen.codes) == ({1, 2, 3}, {"rrdp.delta-rewritten"})
    assert fetched(server) == ["snapshot-3.xml"]


def test_a_redirect_within_the_origin_is_followed(lab, server, isp):
    advance(lab, isp, 2)
    (server.root / NOTIFY[1:]).rename(server.root / "moved.xml")
    server.answers[NOTIFY] = lambda to: to.reply(302, headers={"Location": "../moved.xml"})
    assert (lab.sync().asns, lab.sync().codes) == ({1, 2}, set())


def test_repositories_are_fetched_side_by_side(lab, server):
    together = threading.Barrier(5, timeout=20)
    for asn in range(5):
        lab.ca(f"ca{asn}", repository=lab.new_repository(f"r{asn}")).roa(asn, "10.0.0.0/8")
        server.answers[f"/r{asn}/notification.xml"] = lambda to: (together.wait(), to.send_file())
    assert lab.validate().asns == set(range(5))


def test_a_slow_repository_holds_up_only_its_own_points(lab, server):
    deepest_fetched = threading.Event()
    lab.ca("slow", repository=lab.new_repository("slow")).roa(1, "10.0.0.0/8")
    lab.ca("a").ca("b", repository=lab.new_repository("b")).ca(
        "c", repository=lab.new_repository("c")
    )
    server.answers["/c/notification.xml"] = lambda to: (deepest_fetched.set(), to.send_file())
    server.answers["/slow/notification.xml"] = lambda to: (
        deepest_fetched.wait(20) and to.send_file()
    )
    assert lab.validate().asns == {1}


def test_offline_uses_what_is_held_and_asks_nothing(lab, server, isp):
    advance(lab, isp, 2)
    assert (lab.sync(offline=True, revalidate=True).asns, server.requests) == ({1}, [])


def test_a_repository_that_stays_dead_is_tried_less_often(lab, server, isp):
    lab.new_anchor("healthy")
    lab.publish()
    server.answers[NOTIFY] = lambda to: to.reply(503)
    tried = []
    for minutes in [10] * 7 + [330] + [20] * 10:
        lab.wait(minutes * 60)
        server.requests.clear()
        assert lab.sync().codes == {"fetch.status"}
        tried.append((NOTIFY, 503) in server.requests)
    assert all(tried[:7])
    assert 1 <= sum(tried[-10:]) <= 3
    del server.answers[NOTIFY]
    lab.wait(4 * HOUR)
    assert lab.sync().codes == set()


def test_after_an_outage_of_our_own_every_repository_is_tried_at_once(lab, server, isp):
    server.answers[NOTIFY] = lambda to: to.reply(503)
    for _ in range(5):
        lab.wait(5 * HOUR)
        lab.sync()
    del server.answers[NOTIFY]
    assert lab.sync().codes == set()


@pytest.mark.parametrize("clock_step", [0, -240 * HOUR])
def test_a_failure_before_an_outage_of_our_own_starts_no_pause_in_it(lab, server, isp, clock_step):
    other = lab.new_repository("other")
    lab.ca("far", repository=other).roa(2, "11.0.0.0/8")
    lab.validate()
    server.answers["/other/notification.xml"] = lambda to: to.reply(503)
    for _ in range(2):
        lab.wait(HOUR)
        lab.sync()
    server.answers[NOTIFY] = lambda to: to.reply(503)
    lab.clock += clock_step
    with suppress(NotPublishedError):  # under a wrong clock, no trust anchor is valid
        lab.sync()
    lab.clock -= clock_step
    for _ in range(2):
        lab.wait(5 * HOUR)
        lab.sync()
    server.answers.clear()
    assert lab.sync().codes == set()


@pytest.mark.parametrize("size", [1, 1 << 20])
def test_real_files_parse_however_they_arrive(size):
    def chunks(name):
        whole = data(f"rrdp/ripe-{name}.xml").read_bytes()
        return (whole[start : start + size] for start in range(0, len(whole), size))

    notification = parse_notification(chunks("notification"))
    assert notification == parse_notification(chunks("notification-unsorted"))
    assert (
        parse_notification(chunks("notification-with-gaps")).deltas.keys()
        < notification.deltas.keys()
    )
    for kind in ("snapshot", "delta"):
        header, changes = parse_changes(chunks(kind), kind, 1 << 20)
        text = data(f"rrdp/ripe-{kind}.xml").read_text()
        assert len(list(changes)) == text.count("<publish") + text.count("<withdraw")
        assert header.session == notification.header.session
