"""The signs of life that a sync gives. `serve` or systemd ends a sync that gives none.

The engine's loop comes round twice a second, even while it waits for a download or a worker. But
one step can be long, such as a large publication. Such a step counts as life while it uses the CPU.
"""

import threading
import time
from collections.abc import Callable

from rpvalidator.model.times import HOUR

_BEAT_EVERY = 2  # seconds
_LEAST_WORK = 0.002  # CPU seconds between beats; idle threads that wake to look around use less
_LONGEST_STEP = HOUR  # beyond this, a step that uses the CPU is an endless loop


class Heartbeat:
    def __init__(self, run_seconds: int) -> None:
        """An operator who allows a run more than an hour also allows that to one step."""
        self._longest_step = max(run_seconds, _LONGEST_STEP)
        self._has_come_round = True
        self._step_seconds = 0
        self._cpu_seconds = 0.0

    def start(self, beat: Callable[[], None]) -> None:
        def watch() -> None:
            while True:
                if self.is_alive(time.process_time() - time.thread_time()):
                    beat()
                time.sleep(_BEAT_EVERY)

        threading.Thread(target=watch, daemon=True).start()

    def come_round(self) -> None:
        """Called by each loop in which the main thread waits."""
        self._has_come_round = True

    def is_alive(self, cpu_seconds: float) -> bool:
        """Asked once for each beat. `cpu_seconds` is what the other threads have used so far."""
        work, self._cpu_seconds = cpu_seconds - self._cpu_seconds, cpu_seconds
        if self._has_come_round:
            self._has_come_round, self._step_seconds = False, 0
            return True
        self._step_seconds += _BEAT_EVERY
        return work >= _LEAST_WORK and self._step_seconds <= self._longest_step
