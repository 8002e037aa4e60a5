"""Decides what to fetch and when. If a fetch fails, the stored copy is used, with a finding."""

import random
from collections.abc import Iterator
from functools import partial
from math import inf

from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.log import log
from rpvalidator.model.findings import Reason
from rpvalidator.model.repository import Address, FetchHealth, Repository, Transport
from rpvalidator.model.rules import Rule
from rpvalidator.model.shares import Lineage
from rpvalidator.model.text import counted
from rpvalidator.model.times import DAY, MINUTE, format_time
from rpvalidator.objects.tal import Tal
from rpvalidator.store.run_history import longest_gap
from rpvalidator.store.runs import Run
from rpvalidator.sync.collector import backoff
from rpvalidator.sync.collector.fetcher import AnchorFetch, Fetcher
from rpvalidator.sync.collector.polls import ON_SCHEDULE, AnchorPoll, Poll, RepositoryPoll, Uplink
from rpvalidator.sync.collector.slots import Fetch, Slots, Work
from rpvalidator.sync.collector.sources import Source, Sources
from rpvalidator.sync.workspace import Workspace

_RRDP_INTERVAL = 2 * MINUTE
OTHER_INTERVAL = 10 * MINUTE
SHORTEST_INTERVAL = MINUTE  # RFC 8182 3.4.4, for a poll that is brought forward

_FETCHING_SHARE = 0.75  # of a run's time, so that slow servers cannot keep it unpublished
_JITTER = 0.05  # so that validators do not all come at the same moment
_DIRECTORIES_AT_ONCE = 4  # by rsync, for one RRDP repository
_NEVER_FETCHED = FetchHealth()
_NO_TIME = Reason.of(Rule.FETCH_TIMEOUT, "the run had no time left to try it")


class Collector:
    """Fetches everything once, or if the engine is continuous, again and again."""

    def __init__(self, workspace: Workspace, previous: Run | None) -> None:
        self.fetcher, self.uplink = Fetcher(workspace), Uplink()
        self.sources = Sources(workspace, previous)
        self._workspace, self._continuous = workspace, workspace.continuous
        self._settings, self._clock = workspace.settings, workspace.clock
        self._anchors: dict[str, AnchorPoll] = {}
        self._polls: dict[Address, RepositoryPoll] = {}
        self._slots = Slots(workspace.events, self._new_deadline)
        self._ends = self._clock.timer() + workspace.limits.run_seconds * _FETCHING_SHARE
        # The longest time that may pass before the next poll, as far as is known. The last gap
        # between syncs alone would mislead after a sync by hand, or after a restart.
        self._pace, now = self._settings.interval or 0, int(self._clock.now())
        if not self._continuous:
            self._pace = longest_gap(workspace.database.reader, now - DAY, now)

    # What has been fetched.

    @property
    def wanted(self) -> dict[Address, RepositoryPoll]:
        return {address: poll for address, poll in self._polls.items() if poll.sources}

    @property
    def awaited_since(self) -> float | None:
        """When the latest of the fetches that a result may wait for began, or will begin."""
        polls = (*self._anchors.values(), *self._polls.values())
        dates = (each.awaited_since for each in polls)
        return max((date for date in dates if date is not None), default=None)

    @property
    def expects_a_cas_files(self) -> bool:
        """Whether a fetch is awaited that was made for the sake of one CA."""
        return any(each.is_for_a_ca for each in self._polls.values() if each.awaited_since)

    @property
    def nothing_answers(self) -> bool:
        wanted = {} if any(map(self.is_anchor_coming, self._anchors)) else self.wanted
        return bool(wanted) and all(self.has_tried(each) and self.error_of(each) for each in wanted)

    @property
    def can_fetch(self) -> bool:
        return not self._settings.offline and (self._continuous or self._clock.timer() < self._ends)

    def repositories(self) -> list[Repository]:
        """Those that are being fetched, and those whose copies are read."""
        used, known = set(self.wanted), self._workspace.cache.repositories
        for source in self.sources:
            if source.copy and source.points:
                used.add(source.copy.address)
                used.update(Address(Transport.RSYNC, directory) for directory in source.by_rsync)
        return [known[each] for each in sorted(used) if each in known]

    def polls_of(self, source: Source) -> list[RepositoryPoll]:
        return [self._poll(address) for address in self._wanted_of(source)]

    def anchor_fetch(self, name: str) -> AnchorFetch | None:
        return self._anchors[name].fetch

    def is_anchor_coming(self, name: str) -> bool:
        return not (self._settings.offline or self._anchors[name].has_ended)

    def has_tried(self, address: Address) -> bool:
        """A repository that is resting after failures counts as tried."""
        poll = self._polls.get(address)
        return poll is not None and (poll.has_ended or self.is_resting(poll))

    def is_coming(self, source: Source) -> bool:
        """Whether a first fetch may yet bring a copy."""
        return not all(map(self.has_tried, self._wanted_of(source)))

    def is_resting(self, poll: RepositoryPoll) -> bool:
        health, now = self.health(poll.address), self._clock.now()
        if not backoff.is_resting(health, now):
            return False
        within = backoff.soon(self._pace, health.retry_at - now if health.asked_to_wait else None)
        lately = backoff.LONGEST_PAUSE
        return not any(self._is_lapsing(each, within, lately) for each in poll.sources)

    def health(self, address: Address) -> FetchHealth:
        repository = self._workspace.cache.repositories.get(address)
        return repository.health if repository else _NEVER_FETCHED

    def error_of(self, address: Address) -> Reason | None:
        poll = self._polls.get(address)
        if poll is None or not poll.sources:
            return None
        return _NO_TIME if poll.had_no_time else self.health(address).error

    def next_try(self, address: Address) -> float | None:
        """By the clock. None if only the next sync would fetch it."""
        poll, health = self._polls.get(address), self.health(address)
        if poll and self.is_resting(poll):
            return health.retry_at
        if poll is None or poll.due == inf:
            return None
        return self._clock.now() + max(poll.due - self._clock.timer(), 0)

    # What is asked of the collector.

    def use_tal(self, tal: Tal) -> None:
        """Fetch the certificate of the trust anchor with this name as this TAL says."""
        if before := self._anchors.get(tal.name):
            self._slots.withdraw(before)
        self._anchors[tal.name] = AnchorPoll(tal)

    def poll_everything(self, cause: str) -> None:
        for poll in (*self._anchors.values(), *self.wanted.values()):
            self._await(poll, self._clock.timer(), cause)

    def distrust_copy(self, source: Source, *, is_needed: bool) -> None:
        """A parent has changed a CA's certificate, so the CA may have published since our poll.

        If the result needs that poll, even a single sync makes it.
        """
        self._poll(source.addresses[0]).is_behind = True
        cause = "a CA's certificate has changed"
        for poll in self.polls_of(source):
            poll.is_for_a_ca |= is_needed
            if poll.has_ended and self.health(poll.address).error is None:
                if is_needed:
                    self._await(poll, self._soonest(poll), cause)
                elif self._continuous:
                    poll.bring_forward(self._soonest(poll), cause)

    def test_uplink(self) -> None:
        """Fetch again what answered before a failure, to learn whether our network still works."""
        failed = [poll for poll in self.wanted.values() if self.error_of(poll.address)]
        if all(self.uplink.was_up_during(poll) for poll in failed if poll.has_ended):
            return
        if self.nothing_answers or not self.can_fetch:
            return
        cause = "a test of our own network"
        anchors = [each for each in self._anchors.values() if each.fetch and each.fetch.succeeded]
        for anchor in anchors:
            self._await(anchor, self._clock.timer(), cause)
        for poll in () if anchors else self.wanted.values():
            if poll.has_ended and poll not in failed:
                self._await(poll, self._soonest(poll), cause)

    def look_for_lapsing_cas(self) -> None:
        """Call this when every fetched file has been judged. An RRDP server can be stuck."""
        now, within = self._clock.now(), backoff.soon(self._pace)
        for poll in self._polls.values():
            if poll.lapsing is None:
                points = (point for source in poll.sources for point in source.points)
                lapsing = (each for each in points if each.lapses < now + within)
                directories: dict[Address, None] = {}
                for point in sorted(lapsing, key=lambda each: (each.lapses, each.id)):
                    address = Address(Transport.RSYNC, point.directory)
                    tried_at = self.health(address).attempted_at or 0
                    if backoff.is_worth_an_rsync(point, tried_at, now, within):
                        directories[address] = None
                poll.lapsing = list(directories)

    def schedule(self) -> float:
        """Start what is due, and drop what is no longer wanted. Returns when more will be due."""
        timer = self._clock.timer()
        self._find_wanted()
        for poll in [each for each in self._polls.values() if not each.sources]:
            self._slots.withdraw(poll)
            poll.awaited_since = None
            if timer >= poll.ended + SHORTEST_INTERVAL or poll.due <= timer:
                del self._polls[poll.address]
        if self._continuous and self.nothing_answers:
            self.uplink.went_down()

        for anchor in () if self._settings.offline else self._anchors.values():
            if anchor.due <= timer and anchor not in self._slots:
                self._start(anchor, partial(self._fetch_anchor, anchor))
        wanted = self.wanted.values()
        for poll in wanted:
            if poll not in self._slots:
                self._start_if_due(poll, timer)
        self._slots.fill()
        # A date in the past belongs to a repository that is resting.
        dates = (each.due for each in (*self._anchors.values(), *wanted))
        return min((date for date in dates if date > timer), default=inf)

    def close(self) -> None:
        self._slots.close()

    def _poll(self, address: Address) -> RepositoryPoll:
        return self._polls.get(address) or self._polls.setdefault(address, RepositoryPoll(address))

    def _find_wanted(self) -> None:
        for poll in self._polls.values():
            poll.sources = []
        for source in self.sources:
            for poll in self.polls_of(source) if source.points else ():
                poll.sources.append(source)
        for poll in list(self._polls.values()):
            if poll.lapsing and poll.sources:
                poll.lapsing = [each for each in poll.lapsing if not self.has_tried(each)]
                for directory in map(self._poll, poll.lapsing[:_DIRECTORIES_AT_ONCE]):
                    directory.sources = directory.sources or poll.sources
                    directory.is_for_a_ca = True
                    directory.cause = f"{poll.address.uri} does not renew its manifest or CRL"

    def _wanted_of(self, source: Source) -> Iterator[Address]:
        """RRDP, and also rsync while RRDP fails and the stored copy is not good enough."""
        for address in source.addresses:
            if self.fetcher.allows(address.transport):
                yield address
                if address.transport is not Transport.RRDP or not self._need_for_rsync(source):
                    return

    def _need_for_rsync(self, source: Source) -> str | None:
        """Why the stored copy of a failing RRDP repository will not do. None if it will.

        An earlier run's failure does not count, since a download under way is not raced.
        """
        rrdp = self._poll(source.addresses[0])
        health, now = self.health(rrdp.address), self._clock.now()
        if health.error is None or not (rrdp.has_ended or backoff.is_resting(health, now)):
            return None
        if health.error.code == Rule.LOCAL_DISK:  # rsync's copy would need more room still
            return None
        if self._is_lapsing(source, backoff.soon(self._pace)):
            return "the copy is about to lapse"
        if source.copy is None or source.copy.address != rrdp.address:
            return "no copy from it is in use"
        if backoff.age_of_copy(health, now) >= self._settings.rsync_fallback:
            return "its copy is older than --rsync-fallback"
        return "a CA's certificate is newer than its copy" if rrdp.is_behind else None

    def _is_lapsing(self, source: Source, within: float, lately: float = inf) -> bool:
        fetched_at = source.copy and source.copy.health.fetched_at
        if not fetched_at:
            return False
        now = self._workspace.validation_time()
        return backoff.is_lapsing(source.points, fetched_at, now, within, lately)

    def _soonest(self, poll: Poll) -> float:
        pause = min(self._settings.interval or inf, SHORTEST_INTERVAL)
        return max(self._clock.timer(), poll.ended + pause)

    def _await(self, poll: Poll, when: float, cause: str) -> None:
        poll.bring_forward(when, cause)
        poll.awaited_since = max(poll.due, self._clock.timer())

    def _start_if_due(self, poll: RepositoryPoll, timer: float) -> None:
        address, health = poll.address, self.health(poll.address)
        if health.error and poll.has_ended and self.uplink.came_up_after(poll):
            self._await(poll, self._soonest(poll), "our own network is back")
        if poll.due > timer or all(self._waits_for_rrdp(poll, each) for each in poll.sources):
            return
        if not self.is_resting(poll):
            repository, cause = self.fetcher.repository(address), self._cause(poll)
            self._start(poll, partial(self._fetch, poll, repository, cause))
            return
        poll.awaited_since = None
        if poll.pause_logged != health.retry_at:
            poll.pause_logged, end = health.retry_at, format_time(int(health.retry_at))
            failures = f"back-off after {counted(health.failures, 'failure')}"
            why = "the server sent Retry-After" if health.asked_to_wait else failures
            log.debug("%s: not fetched until %s: %s", address.uri, end, why)

    def _waits_for_rrdp(self, poll: RepositoryPoll, source: Source) -> bool:
        """A fallback starts just after RRDP has failed, because the next try may well succeed."""
        first = self.polls_of(source)[0]
        if first is poll or self.is_resting(first):
            return False
        return first in self._slots or (first.ended < poll.due and first.due < inf)

    def _cause(self, poll: RepositoryPoll) -> str:
        health, cause = self.health(poll.address), poll.cause
        if health.attempted_at is None and health.fetched_at is None and cause == ON_SCHEDULE:
            cause = "first sight"
        elif backoff.is_resting(health, self._clock.now()):
            cause = "its copy is about to lapse, which ends the pause"
        elif health.failures:
            cause = f"another try after {counted(health.failures, 'failure')}"
        for source in poll.sources:
            first = next(self._wanted_of(source), poll.address)
            if first != poll.address and (need := self._need_for_rsync(source)):
                return f"{cause}; fallback, as {first.uri} fails and {need}"
        return cause

    def _start(self, poll: Poll, work: Work) -> None:
        timer = self._clock.timer()
        if not poll.has_ended:
            poll.awaited_since = timer
        poll.due, poll.cause = inf, ON_SCHEDULE
        self._slots.request(poll, Fetch(work, poll.claims, partial(self._end, poll, timer)))

    def _end(self, poll: Poll, began: float) -> None:
        poll.began, poll.ended = began, self._clock.timer()
        if poll.due == inf:  # else it was asked for again meanwhile
            poll.awaited_since, poll.is_for_a_ca = None, False
        is_rrdp = isinstance(poll, RepositoryPoll) and poll.address.transport is Transport.RRDP
        if self._continuous:
            interval = self._settings.interval or (_RRDP_INTERVAL if is_rrdp else OTHER_INTERVAL)
            pause = interval * random.uniform(1 - _JITTER, 1 + _JITTER)
            poll.bring_forward(poll.ended + pause, poll.cause)
        if isinstance(poll, AnchorPoll) and poll.fetch and poll.fetch.succeeded:
            self.uplink.answered(poll.ended)
        elif isinstance(poll, RepositoryPoll) and self.error_of(poll.address) is None:
            self.uplink.answered(poll.ended)
            poll.is_behind = False
            if is_rrdp and self._settings.at is None and self.fetcher.rsync_program:
                poll.lapsing = None

    def _new_deadline(self) -> Deadline:
        left = inf if self._continuous else self._ends - self._clock.timer()
        return Deadline(self._workspace.limits.repository_seconds, left)

    # What follows runs in the threads of the slots.

    def _fetch_anchor(self, poll: AnchorPoll, deadline: Deadline, lineage: Lineage) -> None:
        outcome = self.fetcher.fetch_anchor(poll.tal, deadline)
        if not deadline.cancelled:
            poll.fetch = outcome

    def _fetch(
        self,
        poll: RepositoryPoll,
        repository: Repository,
        cause: str,
        deadline: Deadline,
        lineage: Lineage,
    ) -> None:
        poll.had_no_time = not deadline.seconds  # which does not go on the server's record
        if poll.had_no_time:
            log.debug("%s: not fetched: %s", poll.address.uri, _NO_TIME.message)
        else:
            self.fetcher.fetch(repository, cause, deadline, lineage)
