"""`Deadline`: a time limit that ends a transfer, even if the transfer is blocked or very slow."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule


class Deadline:
    def __init__(self, seconds: float, run_has_left: float = float("inf")) -> None:
        self.seconds = max(0, min(seconds, run_has_left))
        self._end = time.monotonic() + self.seconds
        self._latest = time.monotonic() + run_has_left
        self.passed = False
        self.cancelled = False  # the run is over, so even local work should stop
        self._interrupt: Callable[[], None] | None = None
        self._lock = threading.Lock()
        self._timer = threading.Timer(self.seconds, self._expire)
        self._timer.daemon = True

    def __enter__(self) -> Self:
        self._timer.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._timer.cancel()

    @property
    def seconds_left(self) -> float:
        return max(0, self._end - time.monotonic())

    def watch(self, interrupt: Callable[[], None] | None) -> None:
        """Set the function that interrupts the current transfer, or None between transfers."""
        with self._lock:
            self._interrupt = interrupt
            if interrupt and self.passed:
                interrupt()

    @contextmanager
    def part(self, seconds: float) -> Iterator["Deadline"]:
        """A shorter limit within this one, so that one slow try leaves time for the next."""
        with Deadline(min(seconds, self.seconds)) as inner:
            self.watch(inner._expire)
            try:
                yield inner
            finally:
                self.watch(None)

    def check(self) -> None:
        if self.passed:
            raise self._timeout()

    def for_storing(self) -> Callable[[], None]:
        """A time check that restarts now, so that waiting for the database does not count."""
        end = min(time.monotonic() + self.seconds, self._latest)

        def check() -> None:
            if self.cancelled or time.monotonic() > end:
                raise self._timeout()

        return check

    def _timeout(self) -> Rejection:
        found = f"the fetch had not finished after {self.seconds:.0f} s"
        return Rejection(Rule.FETCH_TIMEOUT, found)

    def cancel(self) -> None:
        self.cancelled = True
        self._expire()

    def _expire(self) -> None:
        with self._lock:
            self.passed = True
            if self._interrupt:
                self._interrupt()
