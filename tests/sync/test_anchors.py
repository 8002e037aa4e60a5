import pytest

from rpvalidator import NotPublishedError
from rpvalidator.lab.keys import Key
from rpvalidator.model.resources import INHERIT
from rpvalidator.model.times import DAY, HOUR
from tests.support.catalogue import provokes
from tests.support.lab import EVERYTHING, read_result


@pytest.fixture
def second(lab):
    """Another anchor, so that a run is published whatever becomes of this one."""
    lab.anchor.roa(1, "10.0.0.0/8")
    anchor = lab.new_anchor("second")
    anchor.roa(2, "11.0.0.0/8")
    return anchor


@provokes("ta.key-mismatch")
@provokes("ta.unusable")
def test_a_certificate_with_another_key_is_no_anchor(lab, second):
    second.key = Key()
    second.self_sign(*EVERYTHING)
    seen = lab.validate()
    assert (seen.asns, seen.codes) == ({1}, {"ta.key-mismatch", "ta.unusable"})
    assert seen.summary.unusable_anchors == ["second"]


@provokes("ta.inherit")
def test_an_anchor_cannot_inherit(lab, second):
    second.self_sign(INHERIT)
    assert lab.validate().codes == {"ta.inherit", "ta.unusable"}


@provokes("fetch.absent")
def test_the_held_certificate_serves_when_none_is_fetched(lab, second):
    lab.validate()
    del second.repository.files[second.certificate_uri]
    seen = lab.validate()
    assert (seen.asns, seen.finding("fetch.absent").action) == ({1, 2}, "used the copy held")


@provokes("ta.superseded")
@pytest.mark.parametrize(
    ("start", "end", "fetched_wins"),
    [(1, DAY, True), (-1, -DAY, False), (0, -DAY, True), (0, DAY, False), (0, 0, True)],
)
def test_the_tiebreaker(lab, second, start, end, fetched_wins):
    held = second.repository.files[second.certificate_uri]
    lab.validate()
    second.self_sign("12.0.0.0/8", not_before=lab.now + start, not_after=lab.now + 365 * DAY + end)
    assert lab.validate().asns == ({1} if fetched_wins else {1, 2})
    if fetched_wins and (start, end) != (0, 0):  # and the one it displaced cannot be replayed
        second.repository.files[second.certificate_uri] = held
        assert lab.validate().asns == {1}
    elif fetched_wins:
        second.self_sign(*EVERYTHING, not_before=lab.now - 1)
        assert lab.validate().asns == {1}


def test_an_expired_held_certificate_gives_way(lab, second):
    older = second.repository.files[second.certificate_uri]
    second.self_sign(*EVERYTHING, not_before=lab.now + 1, not_after=lab.now + 2 * HOUR)
    lab.validate()
    second.repository.files[second.certificate_uri] = older
    lab.wait(2 * HOUR)
    assert (lab.validate().asns, lab.sync().codes) == ({1, 2}, set())


def test_every_uri_is_tried(lab, server, daemon):
    lab.anchor.roa(1, "10.0.0.0/8")
    stranger = lab.new_anchor("stranger")
    (lab.tals / "stranger.tal").unlink()
    uris = f"{server.url}absent.cer", f"{server.url}{stranger.name}.cer"
    (lab.tals / "test.tal").write_text(lab.anchor.tal(*uris))
    lab.repositories.remove(stranger.repository)
    seen = lab.validate()
    assert (seen.asns, seen.codes) == ({1}, {"fetch.status", "ta.key-mismatch"})
    assert {finding.action for finding in seen.findings} == {"used another URI"}


def test_a_tal_that_is_taken_away_takes_its_payloads(lab, second):
    assert lab.validate().asns == {1, 2}
    assert lab.sync(tals=(lab.tals / "second.tal",)).asns == {2}
    assert lab.sync().asns == {1, 2}


@pytest.mark.parametrize("error", [-10 * DAY, 10 * DAY, 1000 * DAY])
def test_a_wrong_clock_publishes_nothing(lab, second, error):
    lab.validate()
    lab.clock += error
    with pytest.raises(NotPublishedError, match="is the time really"):
        lab.sync()
    assert read_result(lab.data_dir).asns == {1, 2}
    lab.clock -= error
    assert (lab.sync().asns, lab.sync().codes) == ({1, 2}, set())


def test_a_long_outage_publishes_no_empty_set(lab, server):
    lab.ca("isp").roa(1, "10.0.0.0/8")
    lab.anchor.publish_changes()
    lab.practice.manifest_life = 90 * DAY
    lab.anchor.publish()
    lab.validate()
    server.answers["/main/notification.xml"] = lambda handler: handler.reply(503)
    lab.wait(3 * DAY)
    with pytest.raises(NotPublishedError, match="no repository could be fetched"):
        lab.sync()
    assert read_result(lab.data_dir).asns == {1}


def test_with_no_network_sync_says_so_and_points_to_the_demo(cli):
    output = cli("sync")  # the resolver is faked, and knows none of the bundled hosts
    assert (output.code, output.err.count("\n")) == (1, 1)
    assert "the network seems to be down" in output.err
    assert "rpvalidator demo" in output.err


def test_a_fast_clock_publishes_no_empty_set_under_a_long_lived_anchor(lab):
    lab.ca("isp").roa(1, "10.0.0.0/8")
    lab.anchor.publish_changes()
    lab.practice.manifest_life = 90 * DAY
    lab.anchor.publish()
    lab.validate()
    lab.clock += 3 * DAY
    with pytest.raises(NotPublishedError, match="is the time really"):
        lab.sync()


def test_a_uri_that_hangs_leaves_time_for_the_next(lab, server):
    (lab.tals / "test.tal").write_text(
        lab.anchor.tal(f"{server.url}slow.cer", f"{server.url}test.cer")
    )
    server.answers["/slow.cer"] = lambda to: server.closing.wait()
    assert (
        lab.validate(limits={"repository_seconds": 4}).finding("fetch.timeout").action
        == "used another URI"
    )
