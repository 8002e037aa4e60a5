"""Runs the collector and the validator over one cache, and decides when to publish.

A result is valid as of one instant. To publish, the engine first stops other threads from writing.
It then reads the clock. Each point whose result does not apply at that instant is judged again.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from math import inf
from threading import Thread

from rpvalidator.model.errors import NotPublishedError
from rpvalidator.model.times import DAY, MINUTE
from rpvalidator.store.repair import check
from rpvalidator.store.runs import Run
from rpvalidator.sync.collector.collector import SHORTEST_INTERVAL, Collector
from rpvalidator.sync.collector.fair_tries import FairTries
from rpvalidator.sync.failures import record_exports, record_failure
from rpvalidator.sync.inputs import Inputs
from rpvalidator.sync.validator.validator import Cycle, Publication, Summary, Validator
from rpvalidator.sync.workspace import Workspace

# How long a whole result waits, in seconds, from when there is first something to publish.
_PATIENCE = 5  # for a repository's first fetch
_LONGEST_GATHERING = 30  # while new files keep arriving, or a CA that has left may be moving
_LONGEST_JUDGING = 5 * MINUTE  # for judgements, and for the CAs below one that has come back
_RENEWAL_WAITS = MINUTE  # when only expiries, findings or the age of the result would change

_LAST_CHANCE = 2  # for the points that still wait when time has run out
_JUDGING_SHARE = 0.85  # of `run_seconds`
_REST_FACTOR = 2  # the pause after a publication, as a multiple of the time that it took


@dataclass(frozen=True, slots=True)
class Progress:
    repositories: int
    repositories_done: int
    points: int
    points_done: int


@dataclass(frozen=True, slots=True)
class OperatorRequest:
    """What an operator asks of a running engine."""

    poll: bool = False  # fetch every repository now
    accept_drop: bool = False  # for the result that answers this request
    inputs: Inputs | None = None  # with other SLURM or watch files; the rest must be the same
    answer: Callable[[Summary | NotPublishedError], None] = lambda outcome: None


class Observer:
    """Is told what the engine does, and can stop it. This base class ignores everything."""

    patience = inf  # the most seconds between calls of `wants_to_stop`
    publications = 0

    def new_requests(self) -> Iterable[OperatorRequest]:
        """Asked as often as `wants_to_stop`."""
        return ()

    def progress(self, progress: Progress) -> None: ...

    def published(self, summary: Summary) -> str | None:
        """Returns why an export failed, if one did."""
        return None

    def held_back(self, why: NotPublishedError) -> None: ...

    def wants_to_stop(self) -> bool:
        return False


class Engine:
    """Runs until nothing is left to do, or if continuous, until its observer wants it to stop."""

    def __init__(
        self, workspace: Workspace, inputs: Inputs, previous: Run | None, observer: Observer
    ) -> None:
        clock = self._clock = workspace.clock
        self._workspace, self._settings, self._observer = workspace, workspace.settings, observer
        self._database, self._events = workspace.database, workspace.events
        self._continuous = workspace.continuous
        self._cycle = Cycle(clock.timer(), int(clock.now()))
        self._collector = Collector(workspace, previous)
        self._tries = FairTries(workspace, self._collector)
        self._validator = Validator(workspace, inputs, previous, self._collector, self._tries)
        self._walk = self._validator.walk
        self._walk.set_time(self._now())
        self._requests: list[OperatorRequest] = []
        self._busy_since: float | None = self._cycle.started  # None when everything is published
        self._checked = clock.timer()
        self._published = self._rests_until = self._shares_until = self._fetch_due = -inf

    def close(self) -> None:
        self._validator.close()
        self._collector.close()

    def run(self) -> Summary | None:
        """Returns the last publication, unless it was stopped."""
        keys = self._validator.keys
        last: Summary | None = None  # unless something was still being fetched or judged then
        while not self._observer.wants_to_stop():
            self._check_daily()
            self._take_requests()
            self._advance()
            if last and self._is_done and keys.rolls == keys.published:
                return last
            due, timer = self._publication_due(), self._clock.timer()
            if timer < due or self._should_wait_to_be_whole():
                self._wait_until(due if timer < due else self._end_of_cycle)
            elif summary := self._try_to_publish():
                last = summary if self._has_ended_its_work else None
                if last and self._is_done:
                    return last
        return None

    def _take_requests(self) -> bool:
        """Returns whether there were any."""
        new = list(self._observer.new_requests())
        for request in new:
            if request.inputs:
                self._validator.inputs = request.inputs
            if request.poll:
                self._collector.poll_everything("a sync has asked for it")
            self._rests_until = -inf
        self._requests += new
        return bool(new)

    def _wait_until(self, wake: float) -> None:
        """Returns early if other work is due, a thread has finished, or a result stops applying."""
        wake = min(wake, self._fetch_due, self._shares_until if self._walk.needs_sharing else inf)
        while True:
            left = wake - self._clock.timer()
            if self._keeps_time:
                since, until = self._validator.span()
                if not since <= (now := self._now()) < until:
                    self._walk.set_time(now)
                    return
                left = min(left, until - now)
            if left <= 0 or self._observer.wants_to_stop():
                return
            self._database.check_in_place()
            if self._take_requests() or self._events.wait(min(left, self._observer.patience, DAY)):
                return

    def _now(self) -> int:
        return self._workspace.validation_time()

    @property
    def _is_idle(self) -> bool:
        return not (self._walk.is_judging or self._walk.needs_sharing)

    @property
    def _keeps_time(self) -> bool:
        """Expiries wait while points are judged. Otherwise the judging might never end."""
        return self._is_idle and self._settings.at is None

    @property
    def _is_settled(self) -> bool:
        return self._is_idle and self._collector.awaited_since is None

    @property
    def _has_ended_its_work(self) -> bool:
        return not self._continuous and (self._is_settled or self._is_out_of_time)

    @property
    def _is_done(self) -> bool:
        is_verifying = self._validator.keys.is_verifying and not self._is_out_of_time
        return self._has_ended_its_work and not is_verifying

    @property
    def _end_of_cycle(self) -> float:
        return self._cycle.started + self._workspace.limits.run_seconds * _JUDGING_SHARE

    @property
    def _is_out_of_time(self) -> bool:
        return self._clock.timer() >= self._end_of_cycle

    def _advance(self, instant: int | None = None) -> None:
        """Collect finished fetches and judgements, and start the work that follows from them."""
        walk, collector = self._walk, self._collector
        self._events.make_calls()
        self._tries.notice_absence()
        changed = collector.sources.refresh()
        now = self._now() if instant is None else instant
        self._validator.take_up_anchors(now)
        walk.take_up(changed)

        timer = self._clock.timer()
        share_out = not walk.is_judging or timer >= self._shares_until
        walk.advance(now, share_out=share_out)
        if share_out:  # it looks at the whole tree, so it is kept to a fifth of the time
            self._shares_until = timer + 5 * (self._clock.timer() - timer)
        if self._is_idle:
            collector.look_for_lapsing_cas()
        self._fetch_due = collector.schedule()

        has_news = self._validator.has_news or bool(self._requests)
        if self._busy_since is None and (has_news or not self._is_idle):
            self._begin_cycle()
        elif self._is_idle and not has_news and self._published > -inf:
            self._busy_since = None
        wanted, points = collector.wanted.values(), walk.visited
        fetched = sum(each.awaited_since is None for each in wanted)
        self._observer.progress(
            Progress(len(wanted), fetched, points, points - walk.points_waiting)
        )

    def _begin_cycle(self) -> None:
        """For a continuous engine, the work that leads to each publication is a run of its own."""
        self._busy_since = self._clock.timer()
        if self._continuous:
            self._cycle = Cycle(self._busy_since, int(self._clock.now()))

    def _check_daily(self) -> None:
        """Check the database's integrity in a thread, because the check reads the whole file."""
        if self._clock.timer() > self._checked + DAY:
            self._checked = self._clock.timer()
            work = partial(check, self._database.path)
            Thread(target=self._events.deliver, args=(work, lambda _: None), daemon=True).start()

    def _publication_due(self) -> float:
        if self._is_done:
            return -inf
        end = inf if self._continuous else self._end_of_cycle
        if self._busy_since is None:
            if not self._continuous:
                return end
            pause = self._settings.interval or _RENEWAL_WAITS
            pause = min(pause, _RENEWAL_WAITS) if self._walk.unpublished else pause
            return max(self._published + pause, self._rests_until)

        since, asked = self._busy_since, self._collector.awaited_since
        if not self._is_idle:
            due = since + _LONGEST_GATHERING
        elif asked is None:
            due = since
        elif self._walk.moves.is_coming_back:
            due = since + _LONGEST_JUDGING
        elif self._walk.moves.may_be_mid_move:  # an early poll may have to wait for its turn
            due = min(asked, since + SHORTEST_INTERVAL) + _LONGEST_GATHERING
        else:
            due = min(asked + _PATIENCE, since + _LONGEST_GATHERING)
        return min(max(due, self._rests_until), end)

    def _should_wait_to_be_whole(self) -> bool:
        """A result goes ahead of slow repositories and judgements only if it is whole."""
        if self._is_out_of_time and self._busy_since is not None:
            return False
        began = self._clock.timer()
        if self._validator.is_whole(self._now()):
            return False
        if self._busy_since is None:
            self._begin_cycle()
        if self._is_settled:
            self._collector.test_uplink()
            self._fetch_due = self._collector.schedule()
        self._rests_until = began + 5 * (self._clock.timer() - began)  # it reads the whole tree
        return not self._is_settled

    def _try_to_publish(self) -> Summary | None:
        began, outcome = self._clock.timer(), self._publish()
        if outcome is None:
            return None
        if summary := outcome.summary:
            self._observer.publications += 1
            failure = self._observer.published(summary)
        if why := outcome.refusal:
            if self._has_ended_its_work:
                raise why
            record_failure(self._database, self._validator.inputs.setup, self._clock, why)
            self._observer.held_back(why)
            self._answer(why)
            self._rests_until = self._clock.timer() + min(self._settings.interval or inf, MINUTE)
            self._begin_cycle()
            return None
        assert summary
        self._published, self._busy_since = self._clock.timer(), None
        self._rests_until = self._published + min(_REST_FACTOR * (self._published - began), 5)
        record_exports(self._database, failure)
        self._answer(summary)
        self._validator.after_publication()
        return summary

    def _answer(self, outcome: Summary | NotPublishedError) -> None:
        requests, self._requests = self._requests, []
        for request in requests:
            request.answer(outcome)

    def _publish(self) -> Publication | None:
        """Returns None if more work has turned up that is worth waiting for, or on a stop."""
        walk, clock, validator = self._walk, self._clock, self._validator
        if self._continuous and self._busy_since is None:
            self._cycle = Cycle(clock.timer(), int(clock.now()))
        with self._database.turn(), walk.at_final_instant(instant := self._now()):
            self._settle(instant)
            if self._is_idle and clock.timer() < self._publication_due():
                return None
            if not self._is_idle and self._observer.wants_to_stop():
                return None
            accept_drop = self._settings.accept_drop or any(r.accept_drop for r in self._requests)
            has_time = not self._is_out_of_time
            may_wait = has_time and not self._is_settled
            return validator.publish(
                instant, self._cycle, accept_drop=accept_drop, has_time=has_time, may_wait=may_wait
            )

    def _settle(self, instant: int) -> None:
        """Judge until every point holds at the instant, or time runs out."""
        clock = self._clock
        end = min(self._end_of_cycle, (self._busy_since or clock.timer()) + _LONGEST_JUDGING)
        end = max(end, clock.timer() + _LAST_CHANCE)
        self._advance(instant)
        while not self._is_idle and clock.timer() < end and not self._observer.wants_to_stop():
            self._events.wait(min(end - clock.timer(), 0.2))
            self._advance(instant)
