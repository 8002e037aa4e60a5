"""Proof that the simulation notices when a rule of the engine is undone. `make soak` runs this."""

import pytest

from rpvalidator import NotPublishedError
from rpvalidator.model.times import DAY, NEVER
from rpvalidator.store import run_history
from rpvalidator.store.publishing import journal
from rpvalidator.sync import engine
from rpvalidator.sync.collector import backoff, fetcher
from rpvalidator.sync.validator import shared_limits, whole
from rpvalidator.sync.workers import job_planning
from tests.simulation import network
from tests.simulation.checks import simulate
from tests.simulation.test_simulation import bytes_of_a_rough_day


def read_the_clock_once(patch):
    now = engine.Engine._now
    patch(
        engine.Engine,
        "_now",
        lambda self: now(self) if self._continuous else self._cycle.started_at,
    )


def wait_for_laggards(patch):
    patch(engine, "_PATIENCE", DAY)
    patch(engine, "_LONGEST_GATHERING", DAY)


def serve_whoever_comes_first(patch):
    def depth_first(self, point, requests):
        yield from requests(point)
        for child in sorted(point.children, key=lambda each: each.name):
            if point not in self.cuts and child in self._claims:
                yield from depth_first(self, child, requests)

    patch(shared_limits.SharedLimits, "_in_fair_order", depth_first)


def let_one_point_fail_the_run(patch):
    answer = job_planning.JobPlanner._answer

    def fail(self, task, outcome):
        if isinstance(outcome, job_planning.Overrun):
            raise NotPublishedError("a worker process was killed")
        answer(self, task, outcome)

    patch(job_planning.JobPlanner, "_answer", fail)


def blame_ourselves_for_any_oserror(patch):
    def why_it_failed(error, location, real=fetcher._why_it_failed):
        if isinstance(error, OSError):
            raise NotPublishedError(str(error))
        return real(error, location)

    patch(fetcher, "_why_it_failed", why_it_failed)


def back_off_whatever_lapses(patch):
    patch(backoff, "is_lapsing", lambda *arguments: False)


def take_every_result_for_whole(patch):
    patch(whole, "whole_until", lambda *arguments: NEVER)


def record_no_lapses(patch):
    def ignoring_paths(last_answered, real=journal._triggers):
        return (each for each in real(last_answered) if "INSERT ON path_expiries" not in each[0])

    patch(journal, "_triggers", ignoring_paths)


def record_no_blanks(patch):
    patch(run_history, "note_blank", lambda *arguments: None)


@pytest.mark.parametrize(
    ("undo", "first_seed", "complaint"),
    [
        (take_every_result_for_whole, 0, "the good route .* is invalid"),
        (read_the_clock_once, 1, "a false alarm: .* not valid yet"),
        (wait_for_laggards, 1, "it has had only"),
        (serve_whoever_comes_first, 0, "is invalid; .*limit.(payloads|repositories)"),
        (let_one_point_fail_the_run, 0, "nothing was published"),
        (blame_ourselves_for_any_oserror, 4, "nothing was published"),
        (back_off_whatever_lapses, 10, r"has set\(\)|is invalid; .*fetch.unreachable"),
        (record_no_lapses, 0, "differs from the routers' table"),
        (record_no_blanks, 0, "when routers had No Data|came twice"),
    ],
)
def test_undoing_a_rule_is_noticed(monkeypatch, undo, first_seed, complaint):
    undo(monkeypatch.setattr)
    with pytest.raises(AssertionError, match=complaint):
        for seed in range(first_seed, first_seed + 30):  # not every world puts every rule to use
            simulate(seed)


def test_a_download_that_starts_again_is_noticed(monkeypatch):
    def send_from_the_start(self, location, write, *others, start=0, **options):
        if start:
            real(self, location, lambda body: None, *others, **options)
        return real(self, location, write, *others, start=start, **options)

    real = network._Client.download
    monkeypatch.setattr(network._Client, "download", send_from_the_start)
    assert sum(bytes_of_a_rough_day()) > 1.2
