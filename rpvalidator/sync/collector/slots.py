"""Runs fetches in threads. Each CA shares its fetch slots equally among its children."""

import time
from collections.abc import Callable, Collection, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from threading import Thread

from rpvalidator.fetch.deadline import Deadline
from rpvalidator.model.shares import FairQueue, Lineage
from rpvalidator.sync.events import Events

SLOTS = 128  # one for each repository of the real RPKI
_SPARE_SLOTS = 32  # so that a tie between shares breaks off no fetch

Work = Callable[[Deadline, Lineage], None]


@dataclass(slots=True, eq=False)
class Fetch:
    work: Work
    claims: Callable[[], Collection[Lineage]]  # the CAs that want it
    then: Callable[[], None]
    deadline: Deadline | None = None  # while it runs


class Slots:
    """A fetch runs while it is among the first `SLOTS` in fair order, on the best of its claims.

    A fetch that is no longer among them is broken off when its slot is needed, and waits again.
    So a server that hangs delays only the CAs that named it.
    """

    def __init__(self, events: Events, new_deadline: Callable[[], Deadline]) -> None:
        self._events = events
        self._new_deadline = new_deadline
        self._waiting: dict[Hashable, Fetch] = {}
        self._running: dict[Hashable, Fetch] = {}
        self._threads: dict[Hashable, Thread] = {}  # which outlast a fetch that is broken off
        self._settled_for: object = None  # the claims for which the right fetches are running

    def __contains__(self, key: Hashable) -> bool:
        return key in self._waiting or key in self._running

    def request(self, key: Hashable, fetch: Fetch) -> None:
        self._waiting[key], self._settled_for = fetch, None

    def withdraw(self, key: Hashable) -> None:
        self._waiting.pop(key, None)
        if fetch := self._running.pop(key, None):
            assert fetch.deadline
            fetch.deadline.cancel()
            self._settled_for = None

    def fill(self) -> None:
        if not self._waiting:
            return
        claims = {key: fetch.claims() for key, fetch in (self._running | self._waiting).items()}
        if claims == self._settled_for:
            return
        self._settled_for, entitled = claims, _entitled(claims)
        for key, lineage in entitled.items():
            if key in self._waiting and key not in self._threads:
                self._start(key, self._waiting.pop(key), lineage)
        excess = len(self._running) - SLOTS - _SPARE_SLOTS
        newest_first = [key for key in reversed(self._running) if key not in entitled]
        for key in newest_first[: max(excess, 0)]:
            fetch = self._running[key]
            self.withdraw(key)
            self._waiting[key] = fetch

    def _start(self, key: Hashable, fetch: Fetch, lineage: Lineage) -> None:
        deadline = fetch.deadline = self._new_deadline()

        def work() -> None:
            with deadline:
                fetch.work(deadline, lineage)

        # A daemon, because nothing can interrupt a thread that is waiting for the resolver.
        thread = Thread(
            target=self._events.deliver, args=(work, partial(self._end, key)), daemon=True
        )
        self._running[key], self._threads[key] = fetch, thread
        thread.start()

    def _end(self, key: Hashable, _: None) -> None:
        del self._threads[key]
        self._settled_for = None
        if fetch := self._running.pop(key, None):
            fetch.then()

    def close(self) -> None:
        for key in list(self._running):
            self.withdraw(key)
        give_up = time.monotonic() + 2
        for thread in self._threads.values():
            with suppress(RuntimeError):  # a signal may have come before it was started
                thread.join(max(0, give_up - time.monotonic()))


def _entitled(claims: Mapping[Hashable, Collection[Lineage]]) -> dict[Hashable, Lineage]:
    queue = FairQueue[Hashable]()
    for key, lineages in claims.items():
        for lineage in lineages:
            queue.push(lineage, key)
    entitled: dict[Hashable, Lineage] = {}
    while queue and len(entitled) < SLOTS:
        lineage, key = queue.pop()
        if key not in entitled:
            entitled[key] = lineage
            queue.charge(lineage, 1)
    return entitled
