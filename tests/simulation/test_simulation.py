"""A few seeds, and proof that the simulation notices when any of the six rules is undone."""

import pytest

from rpvalidator import NotPublishedError
from rpvalidator.model.times import DAY
from rpvalidator.sync import engine
from rpvalidator.sync.collector import backoff, collector
from rpvalidator.sync.validator import job_planning, shared_limits
from tests.simulation.checks import simulate


@pytest.mark.parametrize("seed", range(2))
def test_every_result_is_right_and_fresh(seed):
    tally = simulate(seed)
    assert tally["publications"] > tally["syncs"] > 0


def test_a_healthy_list_of_routes_raises_nothing_day_after_day():
    tally = simulate(6, days=3)
    assert tally["watch checks"] > 30
    assert tally["watch.last-good"] and tally["watch.lapsing"]  # of holders whose servers fail


def read_the_clock_once(patch):
    now = engine.Engine._now
    patch(engine.Engine, "_now", lambda self: now(self) if self._resident else self._started_at)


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
    def attempt(fetch, real=collector.attempt):
        outcome = real(fetch)
        if outcome and "OSError" in outcome.reason.found:
            raise NotPublishedError(outcome.reason.found)
        return outcome

    patch(collector, "attempt", attempt)


def back_off_whatever_lapses(patch):
    patch(backoff, "is_lapsing", lambda *arguments: False)


@pytest.mark.parametrize(
    ("undo", "first_seed", "complaint"),
    [
        (read_the_clock_once, 1, "it has had only"),
        (wait_for_laggards, 1, "it has had only"),
        (serve_whoever_comes_first, 0, "it has had only"),
        (let_one_point_fail_the_run, 0, "nothing was published"),
        (blame_ourselves_for_any_oserror, 4, "nothing was published"),
        (back_off_whatever_lapses, 10, r"has set\(\)"),
    ],
)
def test_undoing_a_rule_is_noticed(monkeypatch, undo, first_seed, complaint):
    undo(monkeypatch.setattr)
    with pytest.raises(AssertionError, match=complaint):
        for seed in range(first_seed, first_seed + 12):  # not every world puts every rule to use
            simulate(seed)
