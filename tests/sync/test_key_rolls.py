"""Verifying a successor key, waiting for it, and switching to it (RFC 9691 4)."""

import shutil
import time

import pytest

from rpvalidator import NotPublishedError
from rpvalidator.lab.authority import trust_anchor
from rpvalidator.model.times import DAY, HOUR, format_time
from rpvalidator.store.key_rolls import AcceptanceTimer
from rpvalidator.sync import engine
from rpvalidator.sync.engine import Observer
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.inputs import load_inputs
from rpvalidator.sync.run import run_engine
from rpvalidator.sync.validator.walk import Walk
from tests.support.catalogue import provokes
from tests.support.kills import published
from tests.support.lab import EVERYTHING, read_result
from tests.support.outside import eventually
from tests.support.serving import serving

SEEN, FAILED, ACCEPTED = (f"ta.successor-{each}" for each in ("seen", "failed", "accepted"))
SWITCHED = "ta.key-switched"


class Roll:
    """Phase 2 of RFC 9691 6. The successor has a repository of its own, and one ROA more."""

    def __init__(self, lab):
        self.lab, self.old = lab, lab.anchor
        lab.practice.manifest_life = 90 * DAY
        self.isp = lab.ca("isp", "10.0.0.0/8")
        self.isp.roa(1, "10.0.0.0/8")
        self.new = trust_anchor("next", lab.practice, lab.new_repository("next"), *EVERYTHING)
        lab.anchors.append(self.new)
        self.new.certify(self.isp, "10.0.0.0/8")
        self.new.roa(2, "11.0.0.0/8")
        self.new.tak(predecessor=self.old.ta_key())
        self.announce()

    def announce(self, *more_uris):
        https = [f"{self.lab.server.url}next.cer"] if self.lab.server else []
        name = self.old.tak(successor=self.new.ta_key(*https, *more_uris))
        self.tak = self.old.directory + name

    def after(self, days, **options):
        """The trust anchor signs a manifest an hour before the sync."""
        self.lab.wait(days * DAY)
        self.old.changed = True
        return self.lab.validate(**options)


@pytest.fixture
def roll(lab):
    return Roll(lab)


@pytest.fixture
def due(lab):
    """The timer ends before the next sync, and that sync is at the real time."""
    lab.begin_ago(31 * DAY)
    made = Roll(lab)
    lab.validate()
    lab.wait(31 * DAY)
    made.old.changed = True
    return made


def status(cli):
    return cli("status", "--format", "json").json


@provokes(SEEN)
def test_a_verified_successor_is_announced_and_gives_nothing(lab, roll, cli):
    roll.new.ca("child", repository=lab.new_repository("child")).roa(3, "12.0.0.0/8")
    seen, end = lab.validate(switch_keys=True), format_time(int(lab.clock) + 30 * DAY)
    assert (seen.asns, seen.codes) == ({1}, {SEEN})
    assert not any("/next/" in each or "/child/" in each for each in seen.statuses)
    record = status(cli)
    (successor,) = (each["successor"] for each in record["key_rolls"])
    assert (successor["state"], successor["timer_ends"]) == ("waiting", end)
    assert successor["ski"] == roll.new.key.identifier.hex().upper()
    assert (record["health"]["state"], len(record["repositories"])) == ("ok", 1)
    assert end in cli("status", "--format", "table").out and end in cli("report").out


@provokes(ACCEPTED)
def test_without_the_option_the_operator_replaces_the_tal(lab, due, cli):
    seen = lab.validate()
    assert (seen.asns, seen.codes) == ({1}, {ACCEPTED})
    assert [each["code"] for each in status(cli)["health"]["problems"]] == [ACCEPTED]
    assert (cli("status", "--check").code, "--tal-of" in cli("report").out) == (1, True)
    assert cli("inspect", "--tal-of", "successor", due.tak, "-o", lab.tals / "test.tal").code == 0
    seen = lab.validate()
    assert (seen.asns, seen.codes, status(cli)["key_rolls"]) == ({1, 2}, set(), [])


@pytest.mark.parametrize("slow", ["/next.cer", "/next/notification.xml"])
def test_a_replaced_tal_is_waited_for_like_a_new_one(lab, server, roll, monkeypatch, slow):
    monkeypatch.setattr(engine, "_PATIENCE", 0.1)
    monkeypatch.setattr(engine, "_LONGEST_GATHERING", 0.1)
    lab.new_anchor("other").roa(9, "12.0.0.0/8")
    roll.old.withdraw("test.tak")
    lab.validate()
    (lab.tals / "test.tal").write_text(roll.new.tal(f"{server.url}next.cer"))
    server.answers[slow] = lambda to: (time.sleep(1), to.send_file())
    observer, results = Observer(), []
    observer.published = lambda summary: results.append(published(lab))
    lab.sync(observer=observer)
    assert results and all(each == {1, 2, 9} for each in results)


def test_the_timer_outlasts_revalidation_and_offline_runs(lab, roll):
    message = lab.validate().finding(SEEN).message
    assert roll.after(10, revalidate=True).finding(SEEN).message == message
    assert lab.sync(offline=True, revalidate=True).finding(SEEN).message == message
    assert roll.after(19.99, switch_keys=True).finding(SEEN).message == message
    assert roll.after(0.02).codes == lab.sync(offline=True, switch_keys=True).codes == {ACCEPTED}


@pytest.mark.parametrize("change", ["withdrawn", "no TAK", "failed", "new URIs"])
def test_the_timer_starts_again(lab, roll, change):
    lab.validate()
    match change:
        case "withdrawn":
            roll.old.tak()
        case "no TAK":
            roll.old.withdraw("test.tak")
        case "failed":
            roll.new.tak()
        case "new URIs":
            roll.announce("rsync://127.0.0.1:9/next/copy.cer")
    assert roll.after(10).codes == {"failed": {FAILED}, "new URIs": {SEEN}}.get(change, set())
    roll.announce()
    roll.new.tak(predecessor=roll.old.ta_key())
    assert roll.after(1).codes == roll.after(29, switch_keys=True).codes == {SEEN}
    assert roll.after(1.1).codes == {ACCEPTED}


def test_a_run_in_which_the_anchor_fails_leaves_the_timer(lab, roll):
    lab.new_anchor("other")
    roll.old.publish(next_update=lab.now + DAY)
    lab.validate()
    lab.wait(2 * DAY)
    assert lab.sync(accept_drop=True).summary.unusable_anchors == ["test"]
    assert roll.after(29).codes == {ACCEPTED}


@provokes(FAILED)
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda roll: roll.new.withdraw("next.tak"), "its manifest lists none"),
        (lambda roll: roll.new.revoke("next.tak"), "revoked"),
        (lambda roll: roll.new.tak(), "names no predecessor"),
        (lambda roll: roll.new.tak(predecessor=roll.isp.ta_key()), "names the predecessor"),
        (lambda roll: roll.new.tak(roll.old.ta_key(), roll.old.ta_key()), "current key"),
        (lambda roll: roll.new.publish(next_update=roll.lab.now + 1), "nextUpdate"),
        (lambda roll: roll.new.self_sign("AS1", not_after=roll.lab.now + 1), "expired"),
        (lambda roll: setattr(roll.new, "key", roll.isp.key) or roll.announce(), "not the key"),
    ],
)
def test_a_successor_that_fails_verification_harms_nothing(lab, roll, cli, spoil, cause):
    spoil(roll)
    seen = lab.validate()
    assert (seen.asns, seen.codes, status(cli)["health"]["state"]) == ({1}, {FAILED}, "ok")
    assert cause in seen.finding(FAILED).message and FAILED in cli("report").out


def test_a_clock_that_leaps_does_not_run_the_timer_out(lab, roll):
    message = lab.validate().finding(SEEN).message
    for leap in (40 * DAY, 0, -40 * DAY, 40 * DAY, -40 * DAY):
        lab.clock += leap
        seen = lab.sync(switch_keys=True)
        assert (seen.asns, seen.codes) == ({1}, {SEEN})
    assert seen.finding(SEEN).message == message


def test_daily_syncs_need_no_new_manifest():
    timer, expired = AcceptanceTimer(0, 0), []
    for day in range(1, 31):
        timer = timer.moved_to(day * DAY + day % 2 * HOUR, signed_at=0)
        expired.append(timer.has_expired)
    assert expired == [False] * 29 + [True]


def test_an_ended_timer_keeps_its_end(lab, due):
    message = lab.validate().finding(ACCEPTED).message
    lab.wait(7 * DAY)
    assert lab.sync().finding(ACCEPTED).message == message


def test_no_timer_runs_under_at(lab, roll):
    for days in (0, 31):
        seen = roll.after(days, at=int(lab.clock) + days * DAY, switch_keys=True)
        assert (seen.asns, "under --at" in seen.finding(SEEN).message) == ({1}, True)
    assert lab.sync(switch_keys=True).codes == {SEEN}


@provokes(SWITCHED)
def test_the_switch_lasts_until_the_tal_changes(lab, due, cli):
    tal, results = lab.tals / "test.tal", []
    (lab.tals / "test.constraints").write_text("deny 12.0.0.0/8\n")
    due.new.roa(3, "12.0.0.0/8")
    text, observer = tal.read_text(), Observer()
    observer.published = lambda summary: results.append(published(lab))
    seen = lab.validate(switch_keys=True, observer=observer)
    assert (seen.asns, seen.codes) == ({1, 2}, {SWITCHED, "ta.constraints"})
    assert all(1 in each for each in results) and tal.read_text() == text
    assert {vrp.ta for vrp in seen.full_vrps} == {"test"}
    (row,) = (each for each in cli("settings", "-f", "json").json if each["name"] == "switched-key")
    assert row["value"] == ["test", due.new.key.identifier.hex().upper(), due.new.certificate_uri]
    shown = cli("inspect", "-f", "json", due.new.certificate_uri).json
    assert shown["ski"] == row["value"][1]

    shutil.rmtree(lab.mirror / "127.0.0.1:9/main/test")
    tal.write_text(f"# a comment is no change\n{text}")
    for options in ({}, {"revalidate": True}, {"offline": True}):
        again = lab.sync(**options)
        assert (again.full_vrps, again.codes) == (seen.full_vrps, seen.codes)
    tal.write_text(due.old.tal("rsync://127.0.0.1:9/main/copy.cer"))
    seen = lab.validate(switch_keys=True)
    assert (seen.asns, seen.codes) == ({1}, {SEEN})


def test_a_last_good_copy_outlasts_the_switch(lab, due):
    lab.publish()
    (lab.mirror / "127.0.0.1:9/main/isp/isp.mft").unlink()
    assert lab.sync(switch_keys=True).asns == {1, 2}


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda roll: roll.new.withdraw("isp.cer"), "does not certify 1 CA"),
        (lambda roll: roll.new.certify(roll.isp, "10.0.0.0/9"), "does not certify 1 CA"),
        (lambda roll: roll.old.roa(1, "12.0.0.0/8"), "lacks 1 payload"),
        (lambda roll: roll.new.self_sign("0.0.0.0/0", "::/0"), "lacks AS1"),
        (lambda roll: roll.new.repository.files.pop(roll.new.certificate_uri), "not there"),
    ],
)
def test_a_switch_that_would_lose_something_is_held_back(lab, due, spoil, cause):
    spoil(due)
    seen = lab.validate(switch_keys=True)
    assert (seen.asns, cause in seen.finding(ACCEPTED).message) == ({1}, True)


def test_half_a_switch_is_not_published(lab, due, monkeypatch):
    def stall_below_the_successor(walk, point):
        if point.parent and point.parent.key_id == due.new.key.identifier:
            monkeypatch.setattr(engine, "_JUDGING_SHARE", 0)
            walk._planner.submit = lambda *arguments, **options: None

    real = Walk._request
    monkeypatch.setattr(engine, "_LAST_CHANCE", 0)
    monkeypatch.setattr(
        Walk,
        "_request",
        lambda *given, **more: (stall_below_the_successor(*given[:2]), real(*given, **more)),
    )
    with pytest.raises(NotPublishedError, match="over a hundredth"):
        lab.validate(switch_keys=True)
    assert published(lab) == {1}


def test_a_withdrawal_is_fetched_before_the_stored_tak_is_obeyed(lab, roll):
    lab.validate()
    roll.after(29.9)
    roll.old.tak()
    seen = roll.after(0.2, switch_keys=True)
    assert (seen.asns, seen.codes) == ({1}, set())


def test_only_the_uris_change(lab):
    lab.practice.manifest_life = 90 * DAY
    lab.anchor.roa(1, "10.0.0.0/8")
    old, old_uri = lab.anchor.ta_key(), lab.anchor.certificate_uri
    moved = lab.anchor.certificate_uri = old_uri.replace("test.cer", "moved.cer")
    lab.anchor.tak(old, old, lab.anchor.ta_key())
    assert lab.validate().codes == {FAILED}  # the certificate of the key in use does not count
    lab.repository.files[moved] = lab.repository.files[old_uri]
    assert lab.validate().codes == {SEEN}
    lab.wait(31 * DAY)
    lab.anchor.changed = True
    assert lab.validate(switch_keys=True).codes == {SWITCHED}
    del lab.repository.files[old_uri]
    seen = lab.validate()
    assert (seen.asns, seen.codes) == ({1}, {SWITCHED})


@pytest.mark.parametrize("slow", ["/next.cer", "/next/notification.xml"])
def test_not_even_a_first_result_waits_for_the_successor(lab, server, roll, slow):
    meanwhile = []

    def answer(to):
        eventually(lambda: observer.publications)
        meanwhile.append(read_result(lab.data_dir).asns)
        to.send_file()

    observer, server.answers[slow] = Observer(), answer
    seen = lab.validate(observer=observer)
    assert (meanwhile, seen.codes, seen.summary.run.id) == ([{1}], {SEEN}, 1)


def test_a_dead_successor_is_one_finding(lab, server, roll):
    server.answers["/next/notification.xml"] = lambda to: to.reply(500)
    seen = lab.validate()
    assert (seen.asns, seen.codes, "500" in seen.finding(FAILED).message) == ({1}, {FAILED}, True)


def test_a_successor_that_answers_hides_no_outage(lab, server, roll, cli):
    lab.validate()
    server.answers["/main/notification.xml"] = lambda to: to.reply(500)
    assert SEEN in lab.sync().codes
    assert [each["code"] for each in status(cli)["health"]["problems"]] == ["unreachable"]


def test_the_successor_meets_the_address_guard_and_offline_fetches_nothing(lab, server, roll):
    lab.publish()
    lab.repository.write_tree(lab.mirror)
    lab.sync(mirror=lab.mirror)
    assert "none has been fetched" in lab.sync(offline=True).finding(FAILED).message
    seen = lab.sync(allow_dubious_hosts=False)
    assert "not on the public Internet" in seen.finding(FAILED).message
    assert (seen.asns, server.requests) == ({1}, [])


def test_serve_switches_and_then_follows_the_new_key(lab, server, due):
    lab.publish()
    with serving(*lab.arguments(), "--switch-keys", "--interval", "1") as running:
        eventually(lambda: published(lab) == {1, 2})
        assert SWITCHED in read_result(lab.data_dir).codes
        due.new.roa(3, "12.0.0.0/8")
        lab.wait(1)
        lab.publish()
        eventually(lambda: published(lab) == {1, 2, 3})
        assert running.get("/healthz").status_code == 200


@pytest.mark.parametrize(
    ("code", "spoil"),
    [
        (SEEN, lambda roll: roll.announce("rsync://127.0.0.1:9/next/copy.cer")),
        (FAILED, lambda roll: roll.new.tak()),
        (ACCEPTED, lambda roll: roll.new.withdraw("isp.cer")),
    ],
)
def test_a_continuous_engine_tells_what_a_sync_tells_and_then_rests(lab, server, due, code, spoil):
    spoil(due)
    lab.publish()
    observer, turns, told = Observer(), [], []
    earlier = read_result(lab.data_dir).finding(SEEN).message

    def note(summary):
        if not told and summary.own_findings[0].reason.message != earlier:
            told.extend([time.monotonic(), observer.publications, len(server.requests), len(turns)])

    observer.patience, observer.published, observer.progress = 0.1, note, turns.append
    give_up = time.monotonic() + 30
    observer.wants_to_stop = lambda: time.monotonic() > (told[0] + 1 if told else give_up)
    inputs = load_inputs(lab.settings(switch_keys=True))
    run_engine(inputs, observer, SystemClock(lambda: lab.clock), continuous=True)
    assert [observer.publications, len(server.requests)] == told[1:3]
    assert len(turns) < told[3] + 10
    message = read_result(lab.data_dir).finding(code).message
    lab.wait(HOUR)
    assert lab.sync(switch_keys=True).finding(code).message == message
