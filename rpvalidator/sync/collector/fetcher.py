"""One fetch of one repository, in the caller's thread. The outcome goes on its record."""

from dataclasses import replace
from functools import partial
from threading import Lock
from weakref import WeakValueDictionary

from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.log import log
from rpvalidator.model.repository import Address, FetchHealth, Repository
from rpvalidator.model.shares import Lineage
from rpvalidator.model.text import counted
from rpvalidator.objects.tal import Tal
from rpvalidator.store.cache.writer import CacheWriter
from rpvalidator.sync.collector import backoff
from rpvalidator.sync.collector.anchor_fetch import AnchorFetch, fetch_anchor
from rpvalidator.sync.collector.transports import Failure, Transports, attempt
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.settings import Settings


class Fetcher:
    def __init__(
        self, settings: Settings, cache: CacheWriter, clock: SystemClock, *, continuous: bool
    ) -> None:
        self.transports = Transports(settings, cache, continuous=continuous)
        self.cache = cache
        self._settings, self._clock = settings, clock
        self._locks = WeakValueDictionary[Address, Lock]()
        self._making_a_lock = Lock()
        dates = (each.health.fetched_at or 0 for each in cache.repositories.values())
        self._answered_at = max((date for date in dates if date <= clock.now()), default=0)

    @property
    def answered_at(self) -> float:
        """When any repository last answered, also in an earlier run."""
        return self._answered_at if self._answered_at <= self._clock.now() else 0

    def repository(self, address: Address) -> Repository:
        return self.cache.repositories.setdefault(address, Repository(address))

    def fetch_anchor(self, tal: Tal, deadline: Deadline) -> AnchorFetch:
        now = partial(self._settings.time_at, self._clock)
        return fetch_anchor(tal, self.transports, self.cache, self._settings.policy, now, deadline)

    def fetch(
        self, repository: Repository, cause: str, deadline: Deadline, lineage: Lineage
    ) -> None:
        """A second fetch of the same repository waits for the first."""
        with self._making_a_lock:
            lock = self._locks.setdefault(repository.address, Lock())
        with lock:
            self._fetch(repository, cause, deadline, lineage)

    def _fetch(
        self, repository: Repository, cause: str, deadline: Deadline, lineage: Lineage
    ) -> None:
        transport, location = repository.address
        log.debug("%s: fetching by %s: %s", location, transport, cause)
        before, started = repository.health, self._clock.timer()
        age = backoff.age_of_copy(before, self._clock.now())
        failure = attempt(
            partial(self.transports.fetch, repository, deadline, lineage, stored_age=age)
        )
        now, seconds = self._clock.now(), round(self._clock.timer() - started, 3)
        if not isinstance(failure, Failure):
            health, self._answered_at = FetchHealth(now, now), now
            stored = counted(repository.file_count, "object")
            log.debug("%s: fetched in %.2f s; %s stored", location, seconds, stored)
        elif deadline.cancelled:
            log.debug("%s: broken off by us, which is no failure", location)
            return
        else:
            health = backoff.after_failure(
                before, failure.reason, now, failure.retry_after, self.answered_at
            )
            log.debug("%s: failed after %.2f s: %s", location, seconds, failure.reason.message)
        self.cache.save_health(repository, replace(health, seconds=seconds))
