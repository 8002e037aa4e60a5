"""Decides what to fetch and when. If a fetch fails, the stored copy is used, with a finding."""

import random
from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial
from math import inf

from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.log import is_logging, log
from rpvalidator.model.findings import Reason
from rpvalidator.model.repository import Address, Health, Repository, Transport
from rpvalidator.model.rules import Rule
from rpvalidator.model.shares import Lineage
from rpvalidator.model.times import MINUTE
from rpvalidator.objects.tal import Tal
from rpvalidator.store.cache.writer import CacheWriter
from rpvalidator.sync.collector import backoff
from rpvalidator.sync.collector.anchor_fetch import AnchorFetch, fetch_anchor
from rpvalidator.sync.collector.fetch_log import Pauses, cause_of_fetch, log_outcome
from rpvalidator.sync.collector.slots import Claims, Fetch, Slots, Work
from rpvalidator.sync.collector.sources import Source, Sources
from rpvalidator.sync.collector.transports import Failure, Transports, attempt
from rpvalidator.sync.events import Events, SystemClock
from rpvalidator.sync.inputs import Inputs

_RRDP_INTERVAL = 2 * MINUTE
_OTHER_INTERVAL = 10 * MINUTE
_SHORTEST_INTERVAL = MINUTE  # RFC 8182 3.4.4, for a poll that is brought forward
_OVERDUE_AFTER = 10  # seconds
_JITTER = 0.05  # so that validators do not all come at the same moment
_FETCHING_SHARE = 0.75  # of a run's time, so that slow servers cannot keep it unpublished
_NEVER_FETCHED = Health()
_OVERDUE = Reason.of(
    Rule.FETCH_TIMEOUT, "it is still being fetched, and its copy is about to lapse"
)
_NO_TIME = Reason.of(Rule.FETCH_TIMEOUT, "the run had no time left to try it")


class Collector:
    """Fetches everything once, or if `resident`, again and again."""

    def __init__(
        self,
        inputs: Inputs,
        cache: CacheWriter,
        sources: Sources,
        events: Events,
        clock: SystemClock,
        *,
        resident: bool,
        pace: float,
    ) -> None:
        """`pace` is the longest time that may pass before the next poll, as far as is known."""
        settings = inputs.settings
        self.transports = Transports(settings, cache, resident=resident)
        self.sources = sources
        self.wanted: dict[Address, list[Source]] = {}
        self.anchor_fetches: dict[str, AnchorFetch] = {}  # the last one, by trust anchor
        self.for_successors: set[Hashable] = set()  # what is fetched only to verify successor keys
        self._first_fetches: dict[Hashable, float] = {}  # when each unfinished one began
        self._tals = {tal.name: tal for tal in inputs.tals}
        self._successors: dict[str, Tal] = {}  # by the name of the trust anchor that they succeed
        self._settings, self._cache, self._clock = settings, cache, clock
        self._resident, self._pace = resident, pace
        self._slots = Slots(events, self._new_deadline)
        self._due: dict[Hashable, float] = {}  # when to fetch again whatever has been tried
        self._ended: dict[Hashable, float] = {}
        self._overdue: dict[Address, tuple[float, Health]] = {}  # when a fetch becomes overdue
        self._untried: set[Address] = set()
        self._behind: set[Address] = set()  # their CAs were certified anew after the last fetch
        self._brought_forward: set[Address] = set()
        self._pauses = Pauses()
        self._ends = clock.timer() + settings.policy.limits.run_seconds * _FETCHING_SHARE
        dates = (each.health.fetched_at or 0 for each in cache.repositories.values())
        self._answered_at = max((date for date in dates if date <= clock.now()), default=0)

    @property
    def awaited(self) -> dict[Hashable, float]:
        """The unfinished first fetches that a result may wait for, and when each began."""
        fetches = self._first_fetches.items()
        return {key: began for key, began in fetches if key not in self.for_successors}

    def use_tal(self, tal: Tal) -> None:
        """Fetch the certificate of the trust anchor with this name as this TAL says."""
        if self._tals[tal.name] != tal:
            self._forget_anchor(tal.name)
            self._tals[tal.name] = tal

    def want_successor(self, name: str, successor: Tal | None) -> None:
        """Also fetch this certificate for a trust anchor. Its TAL has a name of its own."""
        before = self._successors.pop(name, None)
        if before and before != successor:
            self._forget_anchor(before.name)
        if successor:
            self._successors[name] = successor

    def is_anchor_coming(self, tal: Tal) -> bool:
        return not (self._settings.offline or tal.name in self._due)

    def schedule(self) -> float:
        """Start what is due, and drop what is no longer wanted. Returns when more will be due."""
        before, self.wanted, timer = self.wanted, {}, self._clock.timer()
        self._give_up_on_overdue(before, timer)
        for source in self.sources:
            if source.may_be_behind:
                self._behind.add(source.addresses[0])
            for address in self._wanted_of(source) if source.points else ():
                self.wanted.setdefault(address, []).append(source)
                if source.may_be_behind and self._resident:
                    self._bring_forward(address, timer)
            source.may_be_behind = False
        for address in before.keys() - self.wanted.keys():
            self._slots.withdraw(address)
            self._first_fetches.pop(address, None)
        self.for_successors = self._only_for_successors() if self._successors else set()
        self._behind &= self.wanted.keys()
        self._brought_forward &= self.wanted.keys()
        for key in self._due.keys() - self.wanted.keys():
            if isinstance(key, Address) and self._due[key] <= timer:
                del self._due[key], self._ended[key]
        self._start_what_is_due(timer)
        # A date in the past belongs to a repository that is being fetched, resting or unwanted.
        dates = (*self._due.values(), *(date for date, _ in self._overdue.values()))
        return min([date for date in dates if date > timer], default=inf)

    def poll_everything(self) -> None:
        self._due.clear()

    def has_tried(self, address: Address) -> bool:
        """A repository that is resting after failures counts as tried."""
        return address in self._due or backoff.is_resting(self._health(address), self._clock.now())

    def is_coming(self, source: Source) -> bool:
        """Whether a first fetch may yet bring a copy."""
        return not all(map(self.has_tried, self._wanted_of(source)))

    def error_of(self, address: Address) -> Reason | None:
        if address in self._untried:
            return _NO_TIME
        return self._health(address).error if address in self.wanted else None

    def is_failing(self, source: Source) -> bool:
        return source.copy is not None and self.error_of(source.copy.address) is not None

    @property
    def nothing_answers(self) -> bool:
        walked = [address for address in self.wanted if address not in self.for_successors]
        return bool(walked) and all(map(self.error_of, walked))

    def close(self) -> None:
        self._slots.close()

    def _forget_anchor(self, name: str) -> None:
        self._slots.withdraw(name)
        self.anchor_fetches.pop(name, None)
        for dates in (self._first_fetches, self._due, self._ended):
            dates.pop(name, None)

    def _only_for_successors(self) -> set[Hashable]:
        walked, others = set[Hashable](), set[Hashable]()
        for source in self.sources:
            if source.points:
                copy = [source.copy.address] if source.copy else []
                (walked if source.is_walked else others).update(self._wanted_of(source), copy)
        return others - walked | {tal.name for tal in self._successors.values()}

    def _start_what_is_due(self, timer: float) -> None:
        tals = (*self._tals.values(), *self._successors.values())
        for tal in tals if not self._settings.offline else ():
            if self._is_due(tal.name, timer):
                self._request(tal.name, partial(self._fetch_anchor, tal), lambda: [()])
        for address in self.wanted:
            if not self._is_due(address, timer):
                continue
            if self._may_rest(address):
                self._pauses.log(address, self._health(address))
                continue
            repository = self._cache.repositories.setdefault(address, Repository(address))
            work = partial(self._fetch, repository, self._cause(address) if is_logging() else "")
            self._request(address, work, partial(self._claims, address))
            if address.transport is Transport.RRDP:
                self._overdue[address] = timer + _OVERDUE_AFTER, repository.health
        self._slots.fill(new_claims=self.sources.take_new_claims())

    def _cause(self, address: Address) -> str:
        """Why a repository is fetched now, in words."""
        is_early = address in self._brought_forward
        cause = cause_of_fetch(self._health(address), self._clock.now(), brought_forward=is_early)
        for source in self.wanted[address]:
            first = next(self._wanted_of(source), address)
            if first != address and (need := self._need_for_rsync(source)):
                return f"{cause}; fallback, as {first.uri} fails and {need}"
        return cause

    def _wanted_of(self, source: Source) -> Iterator[Address]:
        """RRDP, and also rsync while RRDP fails and the stored copy is not good enough."""
        for address in source.addresses:
            if self.transports.allows(address.transport):
                yield address
                if address.transport is not Transport.RRDP or not self._need_for_rsync(source):
                    return

    def _need_for_rsync(self, source: Source) -> str | None:
        """Why the stored copy of a failing RRDP repository will not do. None if it will."""
        rrdp = source.addresses[0]
        health = self._health(rrdp)
        if health.error is None:
            return None
        if self._is_lapsing(source, backoff.soon(self._pace)):
            return "the copy is about to lapse"
        if not self.has_tried(rrdp):
            return None
        if source.copy is None or source.copy.address != rrdp:
            return "no copy from it is in use"
        if backoff.age_of_copy(health, self._clock.now()) >= self._settings.rsync_fallback:
            return "its copy is older than --rsync-fallback"
        return "a CA's certificate is newer than its copy" if rrdp in self._behind else None

    def _is_lapsing(self, source: Source, within: float, lately: float = inf) -> bool:
        fetched_at = source.copy and source.copy.health.fetched_at
        if not fetched_at:
            return False
        now = self._settings.time_at(self._clock)
        return backoff.is_lapsing(source.points, fetched_at, now, within, lately)

    def _give_up_on_overdue(self, wanted: dict[Address, list[Source]], timer: float) -> None:
        """A slow RRDP fetch goes on, but counts as failing if the copy may lapse before its end."""
        longest = self._settings.policy.limits.repository_seconds
        for address, (date, health) in list(self._overdue.items()):
            if date <= timer:
                del self._overdue[address]
                sources = wanted.get(address, ()) if self.transports.has_rsync else ()
                if any(self._is_lapsing(source, longest) for source in sources):
                    log.debug("%s: counts as failing: %s", address.uri, _OVERDUE.message)
                    self._cache.note_error(self._cache.repositories[address], health, _OVERDUE)

    def _bring_forward(self, address: Address, timer: float) -> None:
        if address in self._due and self._health(address).error is None:
            self._brought_forward.add(address)
            self._due[address] = min(self._due[address], self._ended[address] + _SHORTEST_INTERVAL)
            if self._due[address] <= timer:
                self._first_fetches.setdefault(address, timer)

    def _health(self, address: Address) -> Health:
        repository = self._cache.repositories.get(address)
        return repository.health if repository else _NEVER_FETCHED

    def _claims(self, address: Address) -> list[Lineage]:
        return [each for source in self.wanted[address] for each in source.claims()]

    def _is_due(self, key: Hashable, timer: float) -> bool:
        return self._due.get(key, timer) <= timer and key not in self._slots

    def _may_rest(self, address: Address) -> bool:
        health, now = self._health(address), self._clock.now()
        if not backoff.is_resting(health, now):
            return False
        within = backoff.soon(self._pace, health.retry_at - now if health.asked_to_wait else None)
        sources = self.wanted[address]
        return not any(self._is_lapsing(each, within, backoff.LONGEST_PAUSE) for each in sources)

    def _request(self, key: Hashable, work: Work, claims: Claims) -> None:
        if key not in self._due:
            self._first_fetches.setdefault(key, self._clock.timer())
        self._slots.request(key, Fetch(work, claims, partial(self._end_fetch, key)))

    def _end_fetch(self, key: Hashable) -> None:
        is_rrdp = isinstance(key, Address) and key.transport is Transport.RRDP
        interval = self._settings.interval or (_RRDP_INTERVAL if is_rrdp else _OTHER_INTERVAL)
        pause = interval * random.uniform(1 - _JITTER, 1 + _JITTER) if self._resident else inf
        self._ended[key] = self._clock.timer()
        self._due[key] = self._ended[key] + pause
        if isinstance(key, Address):
            self._overdue.pop(key, None)
            self._brought_forward.discard(key)
            if self._health(key).error is None:
                self._behind.discard(key)
        self._first_fetches.pop(key, None)

    def _new_deadline(self) -> Deadline:
        left = inf if self._resident else self._ends - self._clock.timer()
        return Deadline(self._settings.policy.limits.repository_seconds, left)

    # What follows runs in the threads of the slots.

    def _fetch_anchor(self, tal: Tal, deadline: Deadline, lineage: Lineage) -> None:
        now = partial(self._settings.time_at, self._clock)
        policy = self._settings.policy
        outcome = fetch_anchor(tal, self.transports, self._cache, policy, now, deadline)
        if not deadline.cancelled:
            self.anchor_fetches[tal.name] = outcome

    def _fetch(
        self, repository: Repository, cause: str, deadline: Deadline, lineage: Lineage
    ) -> None:
        transport, location = repository.address
        if not deadline.seconds:  # not the server's fault, so it does not go on its record
            self._untried.add(repository.address)
            log.debug("%s: not fetched: %s", location, _NO_TIME.message)
            return
        log.debug("%s: fetching by %s: %s", location, transport, cause)
        before, started = repository.health, self._clock.timer()
        age = backoff.age_of_copy(before, self._clock.now())
        failure = attempt(
            partial(self.transports.fetch, repository, deadline, lineage, stored_age=age)
        )
        if failure and deadline.cancelled:
            log.debug("%s: broken off by us, which is no failure", location)
            return
        now = self._clock.now()
        if isinstance(failure, Failure):
            answered_at = self._answered_at if self._answered_at <= now else 0
            health = backoff.after_failure(
                before, failure.reason, now, failure.retry_after, answered_at
            )
        else:
            health, self._answered_at = Health(now, now), now
        health = replace(health, seconds=round(self._clock.timer() - started, 3))
        self._cache.save_health(repository, health)
        log_outcome(repository, health)
