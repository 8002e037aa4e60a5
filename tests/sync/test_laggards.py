"""Nobody waits for a slow repository, for its turn at a slot, or for its turn at the writer."""

import threading
import time

import pytest

from rpvalidator import NoResultError
from rpvalidator.model.times import HOUR, MINUTE
from rpvalidator.store import database
from rpvalidator.store.cache.update import Update
from rpvalidator.sync import engine
from rpvalidator.sync.collector import slots
from tests.support.kills import published
from tests.support.lab import EVERYTHING, read_result
from tests.support.outside import eventually
from tests.support.servers import relay, tcp_server

SLOW = "/slow/notification.xml"


@pytest.fixture
def slow(lab, server, monkeypatch):
    monkeypatch.setattr(engine, "_PATIENCE", 0.2)
    made = lab.ca("slow", repository=lab.new_repository("slow"))
    made.roa(1, "10.0.0.0/8")
    return made


def test_the_others_are_published_and_exported_and_then_the_laggard(lab, server, slow, cli):
    lab.validate()
    slow.roa(2, "10.0.0.0/8")
    lab.anchor.roa(3, "11.0.0.0/8")
    lab.publish()
    export, meanwhile = lab.root / "vrps.csv", []

    def answer_once_published(to):
        eventually(lambda: export.exists() and "AS3," in export.read_text())
        meanwhile.append(published(lab))
        to.send_file()

    server.answers[SLOW] = answer_once_published
    assert cli("sync", *lab.arguments(), "--export", f"csv:{export}").code == 0
    assert (meanwhile, published(lab), "AS2," in export.read_text()) == ([{1, 3}], {1, 2, 3}, True)


def test_a_laggard_that_fails_adds_its_finding_to_the_same_run(lab, server, slow, cli):
    lab.validate()
    lab.anchor.roa(3, "11.0.0.0/8")
    server.answers[SLOW] = lambda to: (eventually(lambda: 3 in published(lab)), to.reply(500))
    run = lab.validate().summary.run
    assert [each["code"] for each in cli("warnings", "--new", "--format", "json").json] == [
        "fetch.status"
    ]
    assert (run.vrps_gained, "11.0.0.0/8" in cli("diff").out) == (1, True)


def test_a_first_result_waits_for_every_download(lab, server, slow):
    def answer_late(to):
        time.sleep(1.5)
        with pytest.raises(NoResultError):
            read_result(lab.data_dir)
        to.send_file()

    lab.anchor.roa(3, "11.0.0.0/8")
    server.answers[SLOW] = answer_late
    seen = lab.validate()
    assert (seen.asns, seen.codes, seen.summary.run.id) == ({1, 3}, set(), 1)


@pytest.mark.parametrize("names_a_stranger", [False, True])
def test_silent_servers_hold_no_slot_from_a_stranger(lab, server, monkeypatch, names_a_stranger):
    monkeypatch.setattr(slots, "SLOTS", 4)
    monkeypatch.setattr(slots, "_SPARE_SLOTS", 1)
    national, own, asked, waits = (
        lab.ca("national"),
        lab.new_repository("own"),
        threading.Event(),
        [],
    )
    rogue = national.ca("a-rogue")
    for number in range(12):
        rogue.ca(f"c{number}", repository=lab.new_repository(f"r{number}"))
        server.answers[f"/r{number}/notification.xml"] = lambda to: (
            waits.append(asked.wait(20)),
            to.send_file(),
        )
    if names_a_stranger:
        rogue.ca("z", repository=own)
    between = national.ca("x").ca("y", repository=lab.new_repository("between"))
    between.ca("honest", repository=own).roa(1, "10.0.0.0/8")
    server.answers["/own/notification.xml"] = lambda to: (asked.set(), to.send_file())
    seen = lab.validate()
    assert (seen.asns, seen.codes, all(waits)) == ({1}, set(), True)


@pytest.mark.parametrize("ending", ["whole", "broken"])
def test_a_long_update_gives_way_and_is_never_seen_in_part(lab, server, slow, monkeypatch, ending):
    lab.validate()
    slow.roa(2, "10.0.0.0/8")
    slow.publish()
    slow.repository.files.update({f"{slow.directory}{n}.bin": bytes(1 << 20) for n in range(4)})
    slow.repository.files[f"{slow.directory}last.bin"] = b""
    lab.anchor.roa(3, "11.0.0.0/8")
    publish, is_storing, meanwhile = Update.publish, threading.Event(), []

    def publish_until_the_other_is_out(self, uri, content):
        if uri.endswith("last.bin"):
            is_storing.set()
            eventually(lambda: self.hash_at(uri) or 3 in published(lab))
            meanwhile.append(read_result(lab.data_dir))
            assert ending == "whole"
        publish(self, uri, content)

    with monkeypatch.context() as patch:
        patch.setattr(database, "LONGEST_TURN", 0.05)
        patch.setattr(Update, "publish", publish_until_the_other_is_out)
        patch.setitem(
            server.answers,
            "/main/notification.xml",
            lambda to: (is_storing.wait(20), to.send_file()),
        )
        lab.publish()
        seen = lab.sync(revalidate=True)
    assert (meanwhile[0].asns, meanwhile[0].codes) == ({1, 3}, set())
    assert seen.asns == ({1, 2, 3} if ending == "whole" else {1, 3})
    assert lab.sync(offline=True, revalidate=True).statuses == seen.statuses
    assert lab.sync().asns == {1, 2, 3}


class Counting(engine.Observer):
    def __init__(self):
        self.vrps = []

    def published(self, summary):
        self.vrps.append(summary.run.counts.vrps)


def test_a_ca_that_moves_to_a_slow_server_is_waited_for(lab, server, slow):
    lab.validate()
    new = slow.repository = lab.new_repository("new")
    slow.directory, slow.published = f"{new.module}slow/", set()
    slow.products.clear()
    slow.roa(1, "10.0.0.0/8")
    lab.anchor.certify(slow)
    server.answers["/new/notification.xml"] = lambda to: (time.sleep(1), to.send_file())
    lab.validate(observer=(observer := Counting()))
    assert observer.vrps == [1]


@pytest.mark.parametrize("keeps_directory", [False, True])
def test_a_trust_anchor_that_moves_is_waited_for_too(lab, server, slow, keeps_directory):
    lab.new_anchor("other").roa(2, "11.0.0.0/8")
    lab.validate()
    lab.wait(MINUTE)
    anchor, new = lab.anchor, lab.new_repository("new")
    anchor.repository, anchor.published = new, set()
    if not keeps_directory:
        anchor.directory = f"{new.module}test/"
    anchor.self_sign(*EVERYTHING)
    anchor.certify(slow)
    server.answers["/new/notification.xml"] = lambda to: (time.sleep(1), to.send_file())
    lab.validate(observer=(observer := Counting()))
    assert observer.vrps == [2]


def test_a_new_trust_anchor_comes_whole(lab, server, slow):
    lab.validate()
    second = lab.new_anchor("second")
    second.roa(2, "11.0.0.0/8")
    second.ca("late", repository=lab.new_repository("late")).roa(3, "11.0.0.0/16")
    server.answers["/late/notification.xml"] = lambda to: (time.sleep(1), to.send_file())
    lab.validate(observer=(observer := Counting()))
    assert observer.vrps == [3]


def test_tidying_spares_the_fetch_of_a_slow_anchor(lab, daemon, monkeypatch):
    monkeypatch.setattr(engine, "_PATIENCE", 0.2)
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.validate()
    with tcp_server(lambda client: (time.sleep(1.5), relay(client, daemon.port))) as port:
        tal = lab.tals / "test.tal"
        tal.write_text(f"rsync://127.0.0.1:{port}/main/gone.cer\n{tal.read_text()}")
        assert lab.sync().asns == {1}


def test_the_fallback_does_not_wait_while_a_ca_rolls_its_key(lab, server, daemon):
    elsewhere = lab.new_repository("other")
    lab.ca("old", repository=elsewhere).roa(1, "10.0.0.0/8")
    lab.validate()
    server.answers["/other/notification.xml"] = lambda to: to.reply(500)
    lab.ca("new", repository=elsewhere).roa(1, "10.0.0.0/8")
    lab.anchor.withdraw("old.cer")
    assert lab.validate(rsync_fallback=HOUR).asns == {1}


def test_the_fallback_does_not_wait_for_a_copy_that_lapsed_long_ago(lab, server, daemon):
    lab.anchor.roa(2, "11.0.0.0/8")
    isp = lab.ca("isp", repository=lab.new_repository("other"))
    isp.roa(1, "10.0.0.0/8")
    isp.publish(next_update=lab.now + 3 * HOUR)
    lab.validate()
    server.answers["/other/notification.xml"] = lambda to: to.reply(500)
    lab.wait(12 * HOUR)
    isp.publish()
    assert lab.validate(rsync_fallback=48 * HOUR).asns == {1, 2}
