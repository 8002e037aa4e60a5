"""The run's one thread of decisions, and the threads that wait on its behalf."""

import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import TypeVar

from rpvalidator.fetch.deadline import Deadline
from rpvalidator.model.errors import NotPublishedError
from rpvalidator.model.limits import Limits

T = TypeVar("T")

_TICK = 0.1
_MOST_FETCHES = 96
_MOST_FETCHES_OF_A_GROUP = 32
_FETCHING_SHARE = 0.75  # of the run's limit, so that slow servers cannot keep a run unpublished


class Inbox:
    """Other threads leave calls here, and the main thread makes them one at a time."""

    def __init__(self, limits: Limits) -> None:
        self.expected = 0
        self._calls: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._limit = limits.run_seconds
        self._started = time.monotonic()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    def check_time(self) -> None:
        if self.elapsed > self._limit:
            raise NotPublishedError(
                f"the run was stopped at its limit of {self._limit} s; "
                "raise it with --limit run_seconds=N"
            )

    def deliver(self, work: Callable[[], T], then: Callable[[T], None]) -> None:
        """Do expected `work` on this thread. Its result or its exception goes to the main one."""
        try:
            self._calls.put(partial(then, work()))
        except Exception as error:
            self._calls.put(partial(_raise, error))

    def handle_next(self) -> None:
        self.check_time()
        try:
            call = self._calls.get(timeout=_TICK)
        except Empty:
            return
        self.expected -= 1
        call()


def _raise(error: Exception) -> None:
    raise error


class Fetchers:
    """Runs fetches side by side, each under a deadline."""

    def __init__(self, inbox: Inbox, limits: Limits) -> None:
        self._inbox = inbox
        self._limits = limits
        self._waiting = defaultdict[Hashable, deque[Callable[[], None]]](deque)
        self._busy = Counter[Hashable]()
        self._running: dict[Deadline, threading.Thread] = {}

    def submit(
        self, work: Callable[[Deadline], T], then: Callable[[T], None], group: Hashable = None
    ) -> None:
        """No one `group` gets every slot, so its servers cannot keep others waiting by hanging."""
        self._inbox.expected += 1
        self._waiting[group].append(partial(self._start, work, then, group))
        self._start_waiting()

    def _start_waiting(self) -> None:
        while self._waiting and len(self._running) < _MOST_FETCHES:
            group = min(self._waiting, key=self._busy.__getitem__)
            if self._busy[group] >= _MOST_FETCHES_OF_A_GROUP:
                return
            self._waiting[group].popleft()()
            if not self._waiting[group]:
                del self._waiting[group]

    def _start(
        self, work: Callable[[Deadline], T], then: Callable[[T], None], group: Hashable
    ) -> None:
        left = self._limits.run_seconds * _FETCHING_SHARE - self._inbox.elapsed
        deadline = Deadline(self._limits.repository_seconds, left)
        self._busy[group] += 1

        def fetch() -> T:
            with deadline:
                return work(deadline)

        def finish(result: T) -> None:
            del self._running[deadline]
            self._busy[group] -= 1
            self._start_waiting()
            then(result)

        # A daemon, because nothing can interrupt a thread that is waiting for the resolver.
        thread = threading.Thread(target=self._inbox.deliver, args=(fetch, finish), daemon=True)
        self._running[deadline] = thread
        thread.start()

    def close(self) -> None:
        for deadline in self._running:
            deadline.cancel()
        give_up = time.monotonic() + 2
        for thread in self._running.values():
            with suppress(RuntimeError):  # a signal may have come before it was started
                thread.join(max(0, give_up - time.monotonic()))
