"""A resident engine's pace, on the simulation's clock."""

from dataclasses import replace
from itertools import pairwise

import pytest

from rpvalidator.export import refreshing
from rpvalidator.export.refreshing import Exports
from rpvalidator.model.times import HOUR, MINUTE
from rpvalidator.sync.collector import collector, slots, transports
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
        transports.Transports,
        "fetch",
        lambda self, repository, *_, **__: polls[repository.address.transport].append(timeline.now),
    )
    monkeypatch.setattr(transports.Transports, "anchor_uris", lambda self, tal: [])
    observer = ForAnHour(timeline)
    inputs = load_inputs(Settings(lab.data_dir, (lab.tals,), interval=interval))
    run_engine(inputs, observer, timeline.clock, resident=True)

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


def test_a_key_rollover_is_seen_whole_though_the_parent_is_polled_first(lab, server, monkeypatch):
    elsewhere = lab.new_repository("other")
    old, new = (lab.ca(name, repository=elsewhere) for name in ("old", "new"))
    roa = old.roa(1, "10.0.0.0/8")
    lab.validate()

    def reissue():
        new.roa(1, "10.0.0.0/8", file="new-1.roa")
        old.withdraw(roa)
        lab.anchor.withdraw("old.cer")
        lab.publish()

    timeline = Timeline(lab.clock)
    timeline.after(30, reissue)
    monkeypatch.setattr(slots, "Thread", timeline.thread)
    fetch, end = collector.Collector._end_fetch, timeline.now + 5 * MINUTE

    def poll_the_child_seldom(self, key):
        fetch(self, key)
        self._due[key] += HOUR * ("/other/" in str(key))

    monkeypatch.setattr(collector.Collector, "_end_fetch", poll_the_child_seldom)
    observer = ForAnHour(timeline)
    observer._end = end
    inputs = load_inputs(lab.settings())
    run_engine(inputs, observer, timeline.clock, resident=True)
    assert {each.run.counts.vrps for each in observer.summaries} == {1}
    assert read_result(lab.data_dir).statuses[new.directory + "new-1.roa"] == "valid"
