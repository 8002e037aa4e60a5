"""Taking turns at the one writing connection. The CAs get fair shares of its time."""

import threading
import time

from rpvalidator.model.shares import FairQueue, Lineage

LONGEST_TURN = 0.25  # seconds, while others wait


class Turns:
    """A lock that goes to the lineage that has held it least. An empty lineage goes first."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._waiting = FairQueue[tuple[int, threading.Event]]()
        self._holder: int | None = None
        self._lineage: Lineage = ()
        self._since = 0.0
        self._given_up: set[threading.Event] = set()

    @property
    def is_mine(self) -> bool:
        return self._holder == threading.get_ident()

    @property
    def is_over(self) -> bool:
        return bool(self._waiting) and time.monotonic() - self._since > LONGEST_TURN

    def take(self, lineage: Lineage) -> None:
        granted = threading.Event()
        try:
            with self._lock:
                self._waiting.push(lineage, (threading.get_ident(), granted))
                if self._holder is None:
                    self._grant_next()
            granted.wait()
        except BaseException:  # a signal
            with self._lock:
                self._given_up.add(granted)
                if self.is_mine:
                    self._grant_next()
            raise

    def release(self) -> None:
        with self._lock:
            self._waiting.charge(self._lineage, time.monotonic() - self._since)
            self._grant_next()

    def _grant_next(self) -> None:
        while self._waiting:
            lineage, (thread, granted) = self._waiting.pop()
            if granted not in self._given_up:
                self._holder, self._lineage, self._since = thread, lineage, time.monotonic()
                granted.set()
                return
        self._holder, self._waiting = None, FairQueue()  # nobody waits, so the charges are reset
