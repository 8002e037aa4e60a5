"""A wall-clock limit that ends a transfer even while it is blocked or being drip-fed."""

import threading
from collections.abc import Callable
from typing import Self

from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule


class Deadline:
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.passed = False
        self.cancelled = False  # the run is over, so even local work should stop
        self._interrupt: Callable[[], None] | None = None
        self._lock = threading.Lock()
        self._timer = threading.Timer(seconds, self._expire)
        self._timer.daemon = True

    def __enter__(self) -> Self:
        self._timer.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._timer.cancel()

    def watch(self, interrupt: Callable[[], None] | None) -> None:
        """Name what breaks off the transfer now under way; None when there is none."""
        with self._lock:
            self._interrupt = interrupt
            if interrupt and self.passed:
                interrupt()

    def check(self) -> None:
        if self.passed:
            raise Rejection(Rule.FETCH_TIMEOUT, f"it was not done after {self.seconds:.0f} s")

    def check_cancelled(self) -> None:
        if self.cancelled:
            self.check()

    def cancel(self) -> None:
        self.cancelled = True
        self._expire()

    def _expire(self) -> None:
        with self._lock:
            self.passed = True
            if self._interrupt:
                self._interrupt()
