"""Which repository each publication point is read from, and fetching each at most once a run."""

import time
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import partial

from rpvalidator.fetch.deadline import Deadline
from rpvalidator.model import uri
from rpvalidator.model.findings import Action, Finding, breach
from rpvalidator.model.repository import Address, Health, Transport
from rpvalidator.model.rules import Rule
from rpvalidator.model.times import HOUR
from rpvalidator.store.cache import CacheWriter, Repository
from rpvalidator.store.reading import CacheReader, Directory
from rpvalidator.store.records import FetchReport
from rpvalidator.store.tree import Point
from rpvalidator.sync.events import Fetchers
from rpvalidator.sync.transports import Transports, attempt
from rpvalidator.validation.diagnosis import some_of

RRDP_FRESH_FOR = HOUR
"""While the RRDP copy is younger than this, a failure does not bring on rsync."""

_LONGEST_PAUSE = 4 * HOUR
_HARM = (Action.RSYNC, Action.HELD, Action.NOTHING)

_ABSENT = Directory(0, 0, 0, 0)


class Sources:
    def __init__(
        self,
        transports: Transports,
        fetchers: Fetchers,
        cache: CacheWriter,
        reader: CacheReader,
        clock: float,
    ) -> None:
        self._transports = transports
        self._fetchers = fetchers
        self._cache = cache
        self._reader = reader
        self._clock = clock
        self._repositories = cache.repositories()
        self._last_success = max(map(self._fetched_at, self._repositories), default=0)
        self._fetched: set[Address] = set()  # tried in this run, whatever came of it
        self._instead: dict[Address, Action] = {}  # what served the points of each that failed
        self._directories: dict[Address | None, dict[str, Directory]] = {None: {}}
        self._chosen: dict[tuple[str | None, str], Address | None] = {}
        self._read: set[tuple[Address | None, str]] = set()  # each directory, and from where

    def locate(self, point: Point) -> Directory | Address:
        """The point's directory, or else the repository that must be fetched before it is known."""
        key = point.notify, uri.module(point.directory)
        if key not in self._chosen:
            addresses = _addresses(*key)
            if unfetched := self._next_to_fetch(addresses):
                return unfetched
            self._chosen[key] = self._choose(addresses)
        source = self._chosen[key]
        self._read.add((source, point.directory))
        return self._directories[source].get(point.directory, _ABSENT)

    def fetch(self, address: Address, then: Callable[[], None], group: Hashable) -> None:
        repository = self._repositories.setdefault(address, Repository(address))

        def finish(_: None) -> None:
            self._fetched.add(address)
            then()

        self._fetchers.submit(partial(self._fetch, repository), finish, group)

    def _fetch(self, repository: Repository, deadline: Deadline) -> None:
        before, started = repository.health, time.monotonic()
        if _is_resting(before, self._last_success, self._clock):
            return
        if not deadline.seconds:  # not the server's fault, so it does not go on its record
            late = breach(Rule.FETCH_TIMEOUT, "the run had no time left to try it")
            repository.health = replace(before, error=late)
            return
        fresh = self._is_fresh(repository)
        error = attempt(partial(self._transports.fetch, repository, deadline, held_is_fresh=fresh))
        if deadline.cancelled:
            return
        health = Health(self._clock, self._clock, round(time.monotonic() - started, 3))
        if error:
            since, failures = before.failing_since or self._clock, before.failures + 1
            health = replace(
                health,
                fetched_at=before.fetched_at,
                failing_since=since,
                failures=failures,
                error=error,
            )
        repository.health = health
        self._cache.save_health(repository)

    def _is_fresh(self, repository: Repository) -> bool:
        fetched_at = repository.health.fetched_at
        return fetched_at is not None and 0 <= self._clock - fetched_at < RRDP_FRESH_FOR

    def _serves(self, address: Address) -> bool:
        if address not in self._fetched:
            return False
        repository = self._repositories[address]
        still_good = address.transport is Transport.RRDP and self._is_fresh(repository)
        return repository.health.error is None or still_good

    def _next_to_fetch(self, addresses: list[Address]) -> Address | None:
        for address in addresses:
            if self._serves(address):
                return None
            if address not in self._fetched and self._transports.allows(address.transport):
                return address
        return None

    def _choose(self, addresses: list[Address]) -> Address | None:
        """The first that serves, or else whichever copy was fetched last."""
        source = next(filter(self._serves, addresses), None)
        source = source or max(
            filter(self._fetched_at, addresses), key=self._fetched_at, default=None
        )
        if source and source not in self._directories:
            self._directories[source] = self._reader.directories(self._repositories[source].id)

        action = Action.NOTHING
        if source:
            action = Action.RSYNC if self._fetched_at(source) == self._clock else Action.HELD
        for address in addresses:
            # Points may differ in what served them. The worst is reported, whatever their order.
            self._instead[address] = max(
                action, self._instead.get(address, action), key=_HARM.index
            )
        return source

    def _fetched_at(self, address: Address) -> float:
        repository = self._repositories.get(address)
        return (repository.health.fetched_at or 0) if repository else 0

    @property
    def nothing_answered(self) -> bool:
        return bool(self._fetched) and all(
            self._repositories[each].health.error for each in self._fetched
        )

    def used(self) -> list[Repository]:
        addresses = self._fetched.union(filter(None, self._directories))
        return [self._repositories[address] for address in sorted(addresses)]

    def findings(self) -> Iterator[tuple[Finding, str]]:
        """Each with the URI of its repository."""
        for repository in self.used():
            address, error = repository.address, repository.health.error
            if error and address in self._fetched:
                yield (
                    Finding(error, address.uri, self._instead.get(address, Action.NOTHING)),
                    address.uri,
                )
            for note, action in repository.edition.notes:
                yield Finding(note, address.uri, action), address.uri
        for address, directories in self._intrusions():
            what = breach(Rule.RRDP_FOREIGN_URI, some_of(directories))
            yield Finding(what, address.uri, Action.IGNORED), address.uri

    def _intrusions(self) -> Iterator[tuple[Address, list[str]]]:
        """RRDP repositories with directories that points read, but only from other ones."""
        over_rrdp = {
            each for source, each in self._read if source and source.transport is Transport.RRDP
        }
        for address, directories in self._directories.items():
            if address and address.transport is Transport.RRDP:
                foreign = [
                    each
                    for each in directories
                    if each in over_rrdp and (address, each) not in self._read
                ]
                if foreign:
                    yield address, foreign

    def reports(self) -> Iterator[FetchReport]:
        for repository in self.used():
            address, health, edition = repository.address, repository.health, repository.edition
            error = health.error if address in self._fetched else None
            yield FetchReport(
                uri=address.uri,
                transport=address.transport.value,
                state="failed" if error else "ok" if address in self._fetched else "held",
                objects=repository.file_count,
                serial=str(edition.serial) if edition.session else None,
                fetched_at=None if health.fetched_at is None else int(health.fetched_at),
                seconds=health.seconds,
                error=error.message if error else None,
            )


def _addresses(notify: str | None, module: str) -> list[Address]:
    """In order of preference."""
    by_module = [Address(Transport.RSYNC, module), Address(Transport.MIRROR, module)]
    return [Address(Transport.RRDP, notify), *by_module] if notify else by_module


def _is_resting(health: Health, last_success: float, clock: float) -> bool:
    """A repository dead for over an hour waits a quarter of that time between tries.

    If no other has answered since it was last tried, the outage may be ours, and end at any time.
    """
    if health.failures < 3 or health.failing_since is None or health.attempted_at is None:
        return False
    if last_success < health.attempted_at:
        return False
    dead_for = health.attempted_at - health.failing_since
    return dead_for > HOUR and 0 <= clock - health.attempted_at < min(dead_for / 4, _LONGEST_PAUSE)
