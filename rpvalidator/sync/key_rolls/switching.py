"""Follows each trust anchor from its TAL's key to a successor key (RFC 9691 4).

This is a step of its own, which starts after a publication. The next publication records it.
"""

from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import partial
from math import inf

from rpvalidator.fetch.deadline import Deadline
from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.repository import Repository
from rpvalidator.model.rules import Rule
from rpvalidator.model.shares import Lineage
from rpvalidator.model.times import format_time
from rpvalidator.objects.tak import TaKey
from rpvalidator.objects.tal import Tal
from rpvalidator.store.cache.reader import CacheReader
from rpvalidator.store.connection import connect, translated_errors
from rpvalidator.store.database import Database
from rpvalidator.store.key_rolls import AcceptanceTimer, KeyRoll, Successor, stored_rolls
from rpvalidator.sync.anchors import judge_anchor
from rpvalidator.sync.collector.fetcher import Fetcher
from rpvalidator.sync.collector.slots import Fetch, Slots
from rpvalidator.sync.collector.sources import addresses_of
from rpvalidator.sync.events import Events, SystemClock
from rpvalidator.sync.key_rolls.successor import (
    SuccessorCheck,
    Verifier,
    key_of,
    successor_tal,
    tal_with,
)
from rpvalidator.sync.settings import Settings
from rpvalidator.sync.workers.jobs import Certified, Judge


class KeyRolls:
    def __init__(
        self,
        tals: Iterable[Tal],
        settings: Settings,
        database: Database,
        fetcher: Fetcher,
        events: Events,
        clock: SystemClock,
        pause: float,
    ) -> None:
        """`pause` is the time between two verifications for one trust anchor."""
        self._pause, self._due = pause, dict[str, float]()
        self._settings, self._fetcher, self._clock = settings, fetcher, clock
        self._path, self._reader = database.path, CacheReader(database.reader)
        self._slots = Slots(events, partial(Deadline, settings.policy.limits.repository_seconds))
        self._fresh_since = dict.fromkeys((tal.name for tal in tals), clock.now())
        self.rolls: dict[str, KeyRoll] = {}  # by trust anchor
        self.tals: dict[str, Tal] = {}  # with the keys in use
        stored = stored_rolls(database.reader)
        for tal in tals:
            key, roll = key_of(TaKey(tal.uris, tal.key_info)), stored.get(tal.name)
            self.rolls[tal.name] = roll if roll and key.is_same(roll.configured) else KeyRoll(key)
            self.tals[tal.name] = tal_with(tal, self.rolls[tal.name].switched or key)

    @property
    def is_verifying(self) -> bool:
        return any(name in self._slots for name in self.tals)

    @property
    def successors(self) -> list[Tal]:
        return [
            successor_tal(self.tals[name], roll.successor.key)
            for name, roll in self.rolls.items()
            if roll.successor
        ]

    def repositories(self) -> Iterator[Repository]:
        """The successors', which the cache must keep."""
        cache, now = self._fetcher.cache, self._settings.time_at(self._clock)
        for tal in self.successors:
            anchor = judge_anchor(tal, cache.held_anchor(tal), self._settings.policy, now)
            if certified := anchor.certified:
                addresses = addresses_of(certified.notify, certified.directory)
                yield from filter(None, map(cache.repositories.get, addresses))

    def verify(self, name: str, anchor: Certified, directory_id: int, point_id: int) -> None:
        """Start the step, if it is due. The trust anchor's own point is in that directory."""
        if name in self._slots or self._clock.timer() < self._due.get(name, -inf):
            return
        self._due[name] = self._clock.timer() + self._pause
        has_tak = any(each.endswith(".tak") for each in self._reader.present(directory_id))
        if not (has_tak or self.rolls[name].successor):
            return
        tal, now, found = self.tals[name], self._settings.time_at(self._clock), []

        def work(deadline: Deadline, lineage: Lineage) -> None:
            with translated_errors(self._path), closing(connect(self._path)) as connection:
                judge, reader = Judge(connection, self._settings.policy), CacheReader(connection)
                since = self._fresh_since[name]
                verifier = Verifier(
                    self._settings, self._fetcher, judge, reader, deadline, now, since
                )
                found.append(verifier.verify(tal, anchor, directory_id, point_id))

        def take() -> None:
            self._fresh_since[name] = self._clock.now() + 0.001
            if found[0]:
                self._take(name, found[0], now)

        self._slots.request(name, Fetch(work, lambda: [()], take))
        self._slots.fill()

    def close(self) -> None:
        self._slots.close()

    def _take(self, name: str, verified: SuccessorCheck, now: int) -> None:
        roll, successor = self.rolls[name], verified.successor
        if successor and not successor.failure and self._settings.at is None:
            before = roll.successor
            timer = before.timer if before and successor.key.is_same(before.key) else None
            timer = (timer or AcceptanceTimer(now, now)).moved_to(now, verified.signed_at)
            successor = successor._replace(timer=timer)
        may_switch = successor and successor.state == "accepted" and self._settings.switch_keys
        if successor and not may_switch:
            successor = successor._replace(obstacle=None)
        elif successor and not successor.obstacle:
            cache = self._fetcher.cache
            held = cache.held_anchor(successor_tal(self.tals[name], successor.key))
            assert held
            self.tals[name] = tal_with(self.tals[name], successor.key)
            del self._due[name]
            cache.hold_anchor(self.tals[name], held)
            roll, successor = roll._replace(switched=successor.key, switched_at=now), None
        self.rolls[name] = roll._replace(successor=successor)

    def findings(self) -> Iterator[Finding]:
        for name, (configured, switched, switched_at, successor) in self.rolls.items():
            if switched and switched_at is not None:
                what = f"{name} has used {switched.key_id} since {format_time(switched_at)}"
                what += f", and its TAL has {configured.key_id}"
                reason = Reason.of(Rule.TA_KEY_SWITCHED, what)
                yield Finding(reason, switched.uris[0], Action.PROCEEDED)
            if successor:
                rule, detail = _state_in_words(successor)
                what = f"{name} names {successor.key.key_id} in {successor.tak}; {detail}"
                yield Finding(Reason.of(rule, what), successor.key.uris[0], Action.PROCEEDED)


def _state_in_words(successor: Successor) -> tuple[Rule, str]:
    if successor.failure:
        return Rule.TA_SUCCESSOR_FAILED, successor.failure
    if successor.timer is None:
        return Rule.TA_SUCCESSOR_SEEN, "no acceptance timer runs under --at"
    end = format_time(successor.timer.ends_at)
    if not successor.timer.has_expired:
        return Rule.TA_SUCCESSOR_SEEN, f"the acceptance timer ends at {end}"
    if successor.obstacle:
        return Rule.TA_SUCCESSOR_ACCEPTED, f"the switch is held back: {successor.obstacle}"
    return Rule.TA_SUCCESSOR_ACCEPTED, f"the acceptance timer ended at {end}"
