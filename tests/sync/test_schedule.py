"""A continuous engine's pace, on the simulation's clock."""

from dataclasses import replace
from itertools import pairwise

import pytest

from rpvalidator.export import refreshing
from rpvalidator.export.refreshing import Exports
from rpvalidator.model.times import HOUR, MINUTE
from rpvalidator.sync.collector import collector, fetcher, slots
from rpvalidator.sync.engine import Observer
from rpvalidator.sync.inputs import load_inputs
from rpvalidator.sync.run import run_engine
from rpvalidator.sync.settings import Settings
from tests.simulation.timeline import Timeline
from tests.support.lab import read_result


class ForAnHour(Observer):
    def __init__(self, timeline):
        self.summaries, self._timeline, self._end = [], timeline, timeline.now + HOUR

    def published(self, summary):
        self.summaries.append(summary)

    def wants_to_stop(self):
        return self._timeline.now > self._end


@pytest.mark.parametrize(
    ("interval", "pauses"),
    [(None, {"rrdp": 2 * MINUTE, "rsync": 10 * MINUTE}), (30, {"rrdp": 30, "rsync": 30})],
)
def test_each_repository_is_polled_at_its_pace_with_jitter(
    lab, server, daemon, monkeypatch, interval, pauses
):
    by_rsync = lab.new_repository("other")
    by_rsync.rrdp = None
    lab.ca("isp", repository=by_rsync).roa(1, "10.0.0.0/8")
    lab.validate()
    timeline, polls = Timeline(lab.clock), {"rrdp": [], "rsync": []}
    monkeypatch.setattr(slots, "Thread", timeline.thread)
    monkeypatch.setattr(
        fetcher.Fetcher,
        "_transfer",
        lambda self, repository, *_, **__: polls[repository.address.transport].append(timeline.now),
    )
    monkeypatch.setattr(fetcher.Fetcher, "_anchor_uris", lambda self, tal: [])
    observer = ForAnHour(timeline)
    inputs = load_inputs(Settings(lab.data_dir, (lab.tals,), interval=interval))
    run_engine(inputs, observer, timeline.clock, continuous=True)

    for transport, pause in pauses.items():
        gaps = [later - earlier for earlier, later in pairwise(polls[transport])]
        assert 0.95 * pause <= min(gaps) < max(gaps) <= 1.051 * pause
    runs = [summary.run for summary in observer.summaries]
    assert ({run.id for run in runs}, {run.revision for run in runs}) == ({2}, {0})
    assert max(b.validated_at - a.validated_at for a, b in pairwise(runs)) <= MINUTE + 1
    assert runs[-1].validated_at > timeline.now - 2 * MINUTE


def test_an_export_is_left_alone_until_its_date_or_its_expiries_need_it(lab, monkeypatch):
    lab.anchor.roa(1, "10.0.0.0/8")
    run, path = lab.validate().summary.run, lab.root / "vrps.json"
    exports = Exports(lab.data_dir, [("json", path)])
    exports.write(run)

    def is_behind(seconds, **changes):
        with monkeypatch.context() as patch:
            patch.setattr(refreshing.time, "monotonic", lambda: exports._written + seconds)
            later = replace(run, validated_at=run.validated_at + seconds, **changes)
            return exports.are_behind(later)

    assert (is_behind(29 * MINUTE), is_behind(30 * MINUTE), is_behind(-9)) == (False, True, True)
    assert (is_behind(MINUTE, revision=1), is_behind(5 * MINUTE, revision=1)) == (False, True)
    assert is_behind(1, id=run.id + 1)
    path.unlink()
    assert is_behind(1)


@pytest.mark.parametrize("moves", [False, True])
def test_a_key_is_activated_just_after_we_polled_its_ca(lab, server, monkeypatch, moves):
    """RFC 6489 2. The parent is polled often here, so that it is seen first."""
    elsewhere = lab.new_repository("other")
    old = lab.ca("old", "10.0.0.0/16", repository=elsewhere)
    place = lab.new_repository("other2") if moves else elsewhere
    new = lab.ca("new", "10.0.0.0/16", repository=place)
    roa = old.roa(1, "10.0.0.0/16")
    lab.anchor.roa(2, *(f"11.{number}.0.0/16" for number in range(201)))  # so 1 is under 1%
    lab.validate()

    def reissue():
        new.roa(1, "10.0.0.0/16", file="new-1.roa")
        old.withdraw(roa)
        lab.anchor.withdraw("old.cer")
        lab.publish()

    timeline, end, polls = Timeline(lab.clock), collector.Collector._end, []
    timeline.after(2, reissue)
    monkeypatch.setattr(slots, "Thread", timeline.thread)

    def poll_the_parent_often(self, poll, began):
        end(self, poll, began)
        location = getattr(poll, "address", ("", ""))[1]
        if "/main/" in location:
            poll.due = poll.ended + 4
        elif location == place.rrdp + "notification.xml":
            polls.append(began)

    monkeypatch.setattr(collector.Collector, "_end", poll_the_parent_often)
    observer = ForAnHour(timeline)
    observer._end = timeline.now + 100
    run_engine(load_inputs(lab.settings()), observer, timeline.clock, continuous=True)
    assert {each.run.counts.vrps for each in observer.summaries} == {202}
    assert read_result(lab.data_dir).statuses[new.directory + "new-1.roa"] == "valid"
    assert 60 <= polls[1] - polls[0] < 61  # RFC 8182 3.4.4
