"""Runs the collector and the validator over one cache, and decides when to publish.

A result is valid as of one instant. To publish, the engine first stops other threads from writing.
It then reads the clock. Each point whose result does not apply at that instant is judged again.
"""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from math import inf
from threading import Thread

from rpvalidator.model.errors import NotPublishedError
from rpvalidator.model.times import DAY, MINUTE
from rpvalidator.store.cache.reader import CacheReader
from rpvalidator.store.cache.writer import CacheWriter
from rpvalidator.store.database import Database, check_integrity
from rpvalidator.store.runs import Run, longest_gap
from rpvalidator.sync.collector.collector import Collector
from rpvalidator.sync.collector.sources import Sources
from rpvalidator.sync.events import Events, SystemClock
from rpvalidator.sync.failures import record_exports, record_failure
from rpvalidator.sync.inputs import Inputs
from rpvalidator.sync.validator.result_checks import FALL_MEASURED_OVER
from rpvalidator.sync.validator.spool import Spool
from rpvalidator.sync.validator.validator import Summary, Validator
from rpvalidator.sync.validator.worker_pool import WorkerPool

# How long a publication waits, in seconds, from when there is first something to publish.
_PATIENCE = 5  # for a repository's first fetch
_LONGEST_GATHERING = 30  # while new files keep arriving
_LONGEST_JUDGING = 5 * MINUTE  # for judgements, if those points have earlier results
_RENEWAL_WAITS = MINUTE  # when only expiries, findings or the age of the result would change

_LAST_CHANCE = 2  # for the points that still wait when time has run out
_LONGEST_INDEXING = 30  # after the last publication of a sync
_JUDGING_SHARE = 0.85  # of `run_seconds`
_REST_FACTOR = 2  # the pause after a publication, as a multiple of the time that it took


@dataclass(frozen=True, slots=True)
class Progress:
    repositories: int
    repositories_done: int
    points: int
    points_done: int


@dataclass(frozen=True, slots=True)
class Request:
    """What an operator asks of a running engine."""

    poll: bool = False  # fetch every repository now
    accept_drop: bool = False  # for the result that answers this request
    inputs: Inputs | None = None  # with other SLURM or watch files; the rest must be the same
    answer: Callable[[Summary | NotPublishedError], None] = lambda outcome: None


class Observer:
    """Is told what the engine does, and can stop it. This base class ignores everything."""

    patience = inf  # the most seconds between calls of `wants_to_stop`
    publications = 0

    def next_request(self) -> Request | None:
        """Asked as often as `wants_to_stop`."""
        return None

    def progress(self, progress: Progress) -> None: ...

    def published(self, summary: Summary) -> str | None:
        """Returns why an export failed, if one did."""
        return None

    def held_back(self, why: NotPublishedError) -> None: ...

    def wants_to_stop(self) -> bool:
        return False


class Engine:
    """Runs until nothing is left to do, or if `resident`, until its observer wants it to stop."""

    def __init__(
        self,
        inputs: Inputs,
        previous: Run | None,
        database: Database,
        observer: Observer,
        clock: SystemClock,
        resources: ExitStack,
        *,
        resident: bool,
    ) -> None:
        settings = self._settings = inputs.settings
        self._database, self._observer, self._clock = database, observer, clock
        self._resident, self._setup = resident, inputs.setup
        self._started, self._started_at = clock.timer(), int(clock.now())
        self._checked = self._started
        self._events = events = Events(clock)
        cache = CacheWriter(database, settings.policy.limits, clock.now)
        prefer_rrdp = "rrdp" in settings.transports_after(previous)
        sources = Sources(cache, CacheReader(database.reader), prefer_rrdp=prefer_rrdp)
        pace = (settings.interval or 0) if resident else self._pace_of_syncs()
        self._collector = Collector(
            inputs, cache, sources, events, clock, resident=resident, pace=pace
        )
        resources.enter_context(closing(self._collector))
        workers = self._workers = WorkerPool(events, database, settings.policy, settings.jobs)
        resources.enter_context(closing(workers))
        spool = resources.enter_context(closing(Spool(settings.data_dir)))
        self._validator = Validator(
            inputs, previous, database, cache, self._collector, workers, spool, clock
        )
        self._walk = self._validator.walk
        self._walk.set_time(self._now())
        self._has_predecessor = self._validator.has_predecessor(self._now())
        self._span = 0, 0  # the period in which every point's result applies
        self._requests: list[Request] = []
        self._busy_since: float | None = self._started  # None when everything is published
        self._published = self._rests_until = self._shares_until = self._fetch_due = -inf

    def run(self) -> Summary | None:
        """Returns the last publication, unless it was stopped."""
        while not self._observer.wants_to_stop():
            self._check_daily()
            self._take_requests()
            self._advance()
            due = self._publication_due()
            if self._clock.timer() >= due:
                if (summary := self._try_to_publish()) and self._is_done:
                    self._finish_indexing()
                    return summary
            elif self._keeps_time and not self._span[0] <= (now := self._now()) < self._span[1]:
                self._walk.set_time(now)
            elif self._busy_since is not None or not self._validator.index_some_files():
                resharing = self._shares_until if self._walk.needs_sharing else inf
                self._wait_until(min(due, self._fetch_due, resharing))
        return None

    def _take_requests(self) -> bool:
        """Returns whether there were any."""
        new = list(iter(self._observer.next_request, None))
        for request in new:
            if request.inputs:
                self._validator.use(request.inputs)
                self._setup = request.inputs.setup
            if request.poll:
                self._collector.poll_everything()
            self._walk.has_news, self._rests_until = True, -inf
        self._requests += new
        return bool(new)

    def _answer(self, outcome: Summary | NotPublishedError) -> None:
        requests, self._requests = self._requests, []
        for request in requests:
            request.answer(outcome)

    def _pace_of_syncs(self) -> int:
        """The last gap alone would mislead after a sync by hand, or after a restart."""
        return longest_gap(self._database.reader, self._started_at - DAY, self._started_at)

    def _finish_indexing(self) -> None:
        """The result is published. What is left undone waits for the next run, or for a server."""
        end = min(self._clock.timer() + _LONGEST_INDEXING, self._started + self._run_seconds)
        while self._clock.timer() < end:
            if not self._validator.index_some_files():
                return

    def _wait_until(self, wake: float) -> None:
        """Returns early if a thread has finished something, or if a result stops applying."""
        clock, observer = self._clock, self._observer
        while (left := wake - clock.timer()) > 0 and not observer.wants_to_stop():
            if self._take_requests():
                return
            if self._keeps_time:
                if not self._span[0] <= (now := self._now()) < self._span[1]:
                    return
                left = min(left, self._span[1] - now)
            if self._events.wait(min(left, observer.patience, DAY)):
                return

    def _now(self) -> int:
        return self._settings.time_at(self._clock)

    @property
    def _is_idle(self) -> bool:
        return not (self._walk.is_judging or self._walk.needs_sharing)

    @property
    def _keeps_time(self) -> bool:
        """Expiries wait while points are judged. Otherwise the judging might never end."""
        return self._is_idle and self._settings.at is None

    @property
    def _is_done(self) -> bool:
        if self._resident:
            return False
        has_laggards = self._collector.awaited or self._validator.is_verifying_keys
        return (self._is_idle and not has_laggards) or self._is_out_of_time

    @property
    def _is_out_of_time(self) -> bool:
        return self._clock.timer() >= self._started + self._run_seconds

    @property
    def _run_seconds(self) -> float:
        return self._settings.policy.limits.run_seconds * _JUDGING_SHARE

    def _advance(self, instant: int | None = None) -> None:
        """Collect finished fetches and judgements, and start the work that follows from them."""
        walk, collector = self._walk, self._collector
        self._events.make_calls()
        changed = collector.sources.refresh()
        now = self._now() if instant is None else instant
        self._validator.take_up_anchors(now)
        walk.take_up(changed)

        timer = self._clock.timer()
        share_out = not walk.is_judging or timer >= self._shares_until
        walk.advance(now, share_out=share_out)
        if share_out:  # it looks at the whole tree, so it is kept to a fifth of the time
            self._shares_until = timer + 5 * (self._clock.timer() - timer)
        self._fetch_due = collector.schedule()

        if self._is_idle and (walk.has_moved or not self._span[0] <= now < self._span[1]):
            self._span, walk.has_moved = self._validator.span(), False
        if self._busy_since is None and (walk.has_news or not self._is_idle):
            self._begin_cycle()
        elif self._is_idle and not walk.has_news and self._published > -inf:
            self._busy_since = None
        wanted, points = collector.wanted, walk.visited
        fetched = len(wanted) - sum(each in wanted for each in collector.awaited)
        judged = points - walk.points_waiting
        self._observer.progress(Progress(len(wanted), fetched, points, judged))

    def _begin_cycle(self) -> None:
        """For a resident engine, the work that leads to each publication is a run of its own."""
        self._busy_since = self._clock.timer()
        if self._resident:
            self._started, self._started_at = self._busy_since, int(self._clock.now())

    def _check_daily(self) -> None:
        """Check the database's integrity in a thread, because the check reads the whole file."""
        if self._clock.timer() > self._checked + DAY:
            self._checked = self._clock.timer()
            check = partial(check_integrity, self._database.path)
            Thread(target=self._events.deliver, args=(check, lambda _: None), daemon=True).start()

    def _publication_due(self) -> float:
        if self._is_done:
            return -inf
        end = inf if self._resident else self._started + self._run_seconds
        if self._busy_since is None:
            if not self._resident:
                return end
            pause = self._settings.interval or _RENEWAL_WAITS
            pause = min(pause, _RENEWAL_WAITS) if self._walk.unpublished else pause
            return max(self._published + pause, self._rests_until)

        since, awaited = self._busy_since, self._collector.awaited
        if not self._has_predecessor:  # a partial table would make good routes invalid
            due = since + self._run_seconds if awaited or not self._is_idle else since
        elif self._is_idle:
            last_asked = max(awaited.values(), default=-inf)
            patience = _LONGEST_GATHERING if self._walk.may_be_mid_move else _PATIENCE
            due = min(last_asked + patience, since + _LONGEST_GATHERING)
        else:
            due = since + _LONGEST_GATHERING
        return min(max(due, self._rests_until), end)

    def _try_to_publish(self) -> Summary | None:
        began = self._clock.timer()
        try:
            summary = self._publish()
        except _HeldBack as held:
            if self._is_done:
                raise held.why from None
            record_failure(self._database, self._setup, self._clock, held.why)
            self._observer.held_back(held.why)
            self._answer(held.why)
            self._rests_until = self._clock.timer() + min(self._settings.interval or inf, MINUTE)
            self._begin_cycle()
            return None
        if summary:
            self._has_predecessor, self._published = True, self._clock.timer()
            self._busy_since, self._workers.saves_memory = None, self._resident
            self._rests_until = self._published + min(_REST_FACTOR * (self._published - began), 5)
            self._observer.publications += 1
            record_exports(self._database, self._observer.published(summary))
            self._answer(summary)
            self._validator.tidy()
        return summary

    def _publish(self) -> Summary | None:
        """Returns None if more work has turned up that is worth waiting for, or on a stop."""
        walk, clock, validator = self._walk, self._clock, self._validator
        if self._resident and self._busy_since is None:
            self._started, self._started_at = clock.timer(), int(clock.now())
        with self._database.turn():
            instant = self._now()
            walk.set_time(instant, is_final=True)
            try:
                self._settle(instant)
                if self._is_idle and clock.timer() < self._publication_due():
                    return None
                if not self._is_idle and self._observer.wants_to_stop():
                    return None
                unjudged = walk.fill_in_unjudged()
                if self._resident:
                    validator.forget_results_before(clock.timer() - FALL_MEASURED_OVER)
                accept_drop = any(each.accept_drop for each in (self._settings, *self._requests))
                try:
                    return validator.publish(
                        instant, self._started_at, self._started, unjudged, accept_drop=accept_drop
                    )
                except NotPublishedError as why:
                    raise _HeldBack(why) from None
            finally:
                walk.end_final()

    def _settle(self, instant: int) -> None:
        """Judge until every point holds at the instant, or time runs out."""
        clock = self._clock
        end = self._started + self._run_seconds
        if self._has_predecessor:
            end = min(end, (self._busy_since or clock.timer()) + _LONGEST_JUDGING)
        end = max(end, clock.timer() + _LAST_CHANCE)
        self._advance(instant)
        while not self._is_idle and clock.timer() < end and not self._observer.wants_to_stop():
            self._events.wait(min(end - clock.timer(), 0.2))
            self._advance(instant)


class _HeldBack(Exception):
    def __init__(self, why: NotPublishedError) -> None:
        self.why = why
