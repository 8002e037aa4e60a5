"""A result has one instant, and the clock is judged by the evidence about the clock."""

import pytest

from rpvalidator import NotPublishedError
from rpvalidator.model.times import DAY, HOUR, MINUTE
from rpvalidator.store.result.published import open_published
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.run import synchronise
from rpvalidator.sync.workers import jobs
from tests.support.lab import read_result

NOTIFY = "/far/notification.xml"


@pytest.fixture
def far(lab):
    """A CA in a repository of its own, that signs by the validator's clock."""
    lab.practice.now = int(lab.clock)
    return lab.ca("far", repository=lab.new_repository("far"))


@pytest.mark.parametrize("run", ["the first", "a later one"])
def test_a_ca_that_signs_after_the_run_began(lab, server, far, run):
    def sign_and_answer(to):
        lab.wait(10 * MINUTE)
        far.roa(1, "10.0.0.0/8", file="1.roa")
        lab.publish()
        to.send_file()

    far.roa(1, "10.0.0.0/8", file="1.roa")
    lab.validate() if run == "a later one" else lab.publish()
    server.answers[NOTIFY] = sign_and_answer
    seen = lab.sync()
    assert (seen.asns, seen.codes, seen.summary.run.validated_at) == ({1}, set(), int(lab.clock))


def test_what_time_changes_during_a_run_is_judged_again(lab, server, far):
    lab.anchor.roa(1, "10.0.0.0/8", not_after=lab.now + MINUTE)
    lab.anchor.roa(2, "10.0.0.0/8", not_before=lab.now + MINUTE)
    server.answers[NOTIFY] = lambda to: (lab.wait(2 * MINUTE), to.send_file())
    seen = lab.validate()
    assert (seen.asns, seen.codes, seen.summary.run.counts.vrps) == ({2}, {"path.expired"}, 1)


@pytest.fixture
def old_anchor(lab):
    """Its manifest is weeks old and lasts for months. Those below it are an hour old."""
    now, lab.practice.now, lab.practice.manifest_life = lab.now, lab.now - 21 * DAY, 90 * DAY
    anchor = lab.new_anchor("old")
    cas = [anchor.ca(f"ca{asn}") for asn in (1, 2, 3)]
    anchor.publish()
    lab.practice.now, lab.practice.manifest_life = now, 2 * DAY
    for asn, ca in enumerate(cas, 1):
        ca.roa(asn, "10.0.0.0/8", file="only.roa")
    (lab.tals / "test.tal").unlink()
    return cas


@pytest.mark.parametrize("error", [-2 * HOUR, 3 * DAY])
def test_a_wrong_clock_under_an_old_anchor(lab, old_anchor, error):
    lab.validate()
    lab.clock += error
    with pytest.raises(NotPublishedError, match="is the time really"):
        lab.sync()
    lab.clock -= error
    assert read_result(lab.data_dir).asns == {1, 2, 3}
    assert (lab.sync().asns, lab.sync().codes) == ({1, 2, 3}, set())


def test_a_step_back_that_would_cost_one_ca_of_several(lab, old_anchor):
    lab.validate()
    lab.wait(5 * HOUR)
    old_anchor[0].publish()
    lab.validate()
    lab.clock -= 2 * HOUR
    with pytest.raises(NotPublishedError, match="is the time really"):
        lab.sync()
    assert lab.sync(accept_drop=True).asns == {2, 3}


def test_a_step_back_that_would_cost_most_vrps_is_not_outvoted_by_small_cas(lab, old_anchor):
    large, *small = old_anchor
    lab.validate()
    lab.wait(5 * HOUR)
    large.roa(1, "10.1.0.0/16", "10.2.0.0/16")
    lab.validate()
    lab.wait(-2 * HOUR)
    for ca in small:
        ca.publish()
    with pytest.raises(NotPublishedError, match="is the time really"):
        lab.validate()
    lab.wait(2 * HOUR)
    assert lab.sync().asns == {1, 2, 3}


def test_a_first_run_with_a_slow_clock(lab, old_anchor):
    lab.clock -= 2 * HOUR
    with pytest.raises(NotPublishedError, match="manifests of 3 CAs are not valid yet"):
        lab.validate()


@pytest.mark.parametrize("lapsed", ["long ago", "just now"])
def test_the_last_vrp_can_be_revoked_beside_a_lapsed_manifest(lab, old_anchor, lapsed):
    lab.validate()
    lab.wait(3 * DAY)
    if lapsed == "long ago":
        old_anchor[0].publish()
        assert lab.validate(accept_drop=True).asns == {1}
    else:
        old_anchor[1].withdraw("only.roa")
    old_anchor[0].withdraw("only.roa")
    seen = lab.validate()
    assert (seen.asns, "G" in seen.letters) == (set(), True)


def test_one_publisher_cannot_pass_for_a_wrong_clock(lab):
    lab.practice.manifest_life = 30 * DAY
    lab.ca("honest").roa(1, "10.0.0.0/8")
    rogue = lab.ca("rogue")
    lab.publish()
    lab.practice.manifest_life = 2 * HOUR
    many = [rogue.ca(f"ca{number}") for number in range(9)]
    for ca in many:
        ca.roa(2, "11.0.0.0/8")
    lab.validate()
    lab.wait(3 * HOUR)
    assert lab.sync().asns == {1}
    rogue.publish()
    lab.practice.now += DAY
    for ca in many:
        ca.publish()
    assert lab.validate().asns == {1}


def test_all_recovers_from_a_clock_that_was_ahead(lab, server, old_anchor):
    brief, dead = old_anchor[0], "/old/notification.xml"
    brief.publish(next_update=lab.now + 5 * HOUR)
    lab.validate()
    lab.clock += DAY
    assert lab.sync().asns == {2, 3}
    server.answers[dead] = lambda to: to.reply(503, headers={"Retry-After": "3600"})
    lab.sync()
    lab.clock -= DAY
    with open_published(lab.data_dir, int(lab.clock)) as published:
        assert published.is_stale
    assert lab.sync().finding("fetch.status").first_seen <= lab.clock
    server.answers.clear()
    lab.clock += HOUR
    brief.roa(4, "10.0.0.0/8")
    seen = lab.validate()
    assert (seen.asns, seen.codes) == ({1, 2, 3, 4}, set())


@pytest.mark.parametrize("hours_to_spare", [1, -1])
def test_back_off_gives_way_to_a_manifest_that_lapses(lab, server, far, hours_to_spare):
    far.roa(1, "10.0.0.0/8")
    far.publish(next_update=lab.now + (20 + hours_to_spare) * HOUR)
    lab.anchor.roa(2, "11.0.0.0/8")
    lab.validate()
    server.answers[NOTIFY] = lambda to: to.reply(503)
    for hours in (1, 1, 8, 8, 1.75):  # the last of these is followed by a rest of four hours
        lab.wait(int(hours * HOUR))
        lab.sync()
    server.answers.clear()
    lab.wait(HOUR // 4)
    far.publish()
    assert (lab.validate().asns, lab.sync().codes) == ({1, 2}, set())


def test_an_extra_sync_does_not_hide_how_rarely_cron_runs(lab, server, daemon):
    lab.practice.now = int(lab.clock)
    isp = lab.ca("isp")
    isp.publish(next_update=lab.now + 14 * HOUR)
    lab.validate()
    lab.wait(5 * HOUR)
    lab.sync()
    lab.wait(5 * HOUR - MINUTE)
    lab.sync()  # by hand, just before cron's
    server.answers["/main/notification.xml"] = lambda to: to.reply(500)
    lab.wait(MINUTE)
    isp.roa(1, "10.0.0.0/8")
    assert lab.validate(rsync_fallback=7 * DAY).asns == {1}  # the copy would lapse before the next


def test_retry_after_is_obeyed(lab, server, far):
    lab.validate()
    server.answers[NOTIFY] = lambda to: to.reply(429, headers={"Retry-After": "600"})
    for _ in range(12):
        lab.sync()
        lab.wait(MINUTE)
    assert server.requests.count((NOTIFY, 429)) == 2


@pytest.mark.parametrize(
    ("life", "fallback", "falls_back"),
    [(DAY, HOUR, False), (DAY, 0, True), (DAY, 4 * MINUTE, True), (9 * MINUTE, DAY, True)],
)
def test_when_rsync_stands_in_for_rrdp(lab, server, daemon, life, fallback, falls_back):
    lab.practice.now = int(lab.clock)
    isp = lab.ca("isp")
    isp.publish(next_update=lab.now + life)
    lab.validate()
    server.answers["/main/notification.xml"] = lambda to: to.reply(500)
    lab.wait(5 * MINUTE)
    isp.roa(1, "10.0.0.0/8")
    assert lab.validate(rsync_fallback=fallback).asns == ({1} if falls_back else set())


def test_the_fallback_is_a_setting(lab, server, daemon, cli):
    lab.validate()
    server.answers["/main/notification.xml"] = lambda to: to.reply(500)
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.publish()
    assert "Published 0 VRPs" in cli("sync", *lab.arguments()).err
    assert "Published 1 VRP" in cli("sync", *lab.arguments(), "--rsync-fallback", "0").err


def test_a_roa_that_is_dated_ahead_says_nothing_against_a_clock_that_is_put_right(lab):
    lab.practice.manifest_life = 30 * DAY
    lab.ca("isp").roa(1, "10.0.0.0/8")
    lab.ca("early").roa(2, "11.0.0.0/8", not_before=lab.now + 12 * HOUR)
    lab.validate()
    lab.clock += DAY
    assert lab.sync().asns == {1, 2}
    lab.clock -= DAY
    assert lab.sync().asns == {1}


def test_a_ca_with_a_boundary_at_every_second_does_not_keep_a_result_back(lab, monkeypatch):
    for second in range(100):
        lab.anchor.roa(1 + second, "10.0.0.0/8", not_after=int(lab.clock) + second)
    lab.publish()
    judge, start = jobs.Judge.run, lab.clock

    def take_two_seconds(self, batch):
        lab.clock += 2
        return judge(self, batch)

    monkeypatch.setattr(jobs.Judge, "run", take_two_seconds)
    run = synchronise(lab.settings(), clock=SystemClock(lambda: lab.clock)).run
    assert run.validated_at < start + 10 and run.counts.vrps > 90


@pytest.mark.parametrize(("minutes_left", "requests"), [(60, 1), (15, 3)])
def test_retry_after_is_obeyed_if_it_leaves_time_for_a_poll(lab, server, minutes_left, requests):
    lab.anchor.roa(1, "10.0.0.0/8")
    lab.anchor.publish(next_update=int(lab.clock) + minutes_left * MINUTE)
    lab.validate()
    path = "/main/notification.xml"
    server.answers[path] = lambda to: to.reply(429, headers={"Retry-After": "600"})
    for _ in range(3):
        lab.sync()
        lab.wait(MINUTE)
    assert server.requests.count((path, 429)) == requests


def test_a_failing_repository_does_not_speak_for_a_clock_that_has_leapt(lab, server, far):
    far.roa(1, "10.0.0.0/8")
    lab.ca("near").roa(2, "11.0.0.0/8")
    lab.validate()
    lab.practice.manifest_life = 90 * DAY
    lab.anchor.publish()
    lab.validate()
    server.answers[NOTIFY] = lambda to: to.reply(500)
    lab.clock += 30 * DAY
    with pytest.raises(NotPublishedError, match="lapsed at once"):
        lab.sync()
