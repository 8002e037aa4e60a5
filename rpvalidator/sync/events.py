"""The clock, and the queue through which other threads report to the engine's thread."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from queue import Empty, SimpleQueue
from typing import TypeVar

T = TypeVar("T")

Calls = SimpleQueue[Callable[[], None]]


def _wait(calls: Calls, seconds: float) -> Callable[[], None] | None:
    try:
        return calls.get(timeout=max(seconds, 0))
    except Empty:
        return None


@dataclass(frozen=True, slots=True)
class SystemClock:
    """Every reading of the time and every wait, so that a simulation can stand in for them."""

    now: Callable[[], float] = time.time  # the date, which may be wrong and may step
    timer: Callable[[], float] = time.monotonic  # for durations
    wait: Callable[[Calls, float], Callable[[], None] | None] = _wait  # for the next call


class Events:
    """Other threads leave calls here, and the main thread makes them one at a time."""

    def __init__(self, clock: SystemClock) -> None:
        self._clock = clock
        self._calls: Calls = SimpleQueue()

    def deliver(self, work: Callable[[], T], then: Callable[[T], None]) -> None:
        """Do `work` on this thread. Its result or its exception goes to the main one."""
        try:
            self._calls.put(partial(then, work()))
        except Exception as error:
            self._calls.put(partial(_raise, error))

    def wait(self, seconds: float) -> bool:
        """Make the next call. False if none came in time."""
        call = self._clock.wait(self._calls, seconds)
        if call:
            call()
        return call is not None

    def make_calls(self) -> None:
        for _ in range(self._calls.qsize()):
            self._calls.get()()


def _raise(error: Exception) -> None:
    raise error
