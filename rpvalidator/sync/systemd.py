"""Tells systemd that `sync` or `serve` is ready, and that it still works: see sd_notify(3)."""

import logging
import os
import socket
from collections.abc import Callable

from rpvalidator.sync.events import Calls, SystemClock
from rpvalidator.sync.heartbeat import Heartbeat

_LONGEST_WAIT = 0.5  # seconds

_log = logging.getLogger("rpvalidator")


def notify(state: str) -> None:
    """Does nothing unless a service manager listens. A failure must not stop the work."""
    if not (name := os.environ.get("NOTIFY_SOCKET")):
        return
    address = "\0" + name[1:] if name.startswith("@") else name
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(state.encode(), address)
    except OSError as error:
        why = error.strerror or error
        _log.warning("cannot send %s to NOTIFY_SOCKET %s: %s", " ".join(state.split()), name, why)


def watchdog_seconds() -> float:
    """0 if there is no watchdog, or it watches another process: see sd_watchdog_enabled(3)."""
    microseconds, us = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    is_ours = os.environ.get("WATCHDOG_PID", us) == us
    return int(microseconds) / 1e6 if is_ours and microseconds.isdecimal() else 0


def watched_clock(run_seconds: int) -> SystemClock:
    """The clock for a single sync. If there is a watchdog, it gets the sync's signs of life.

    The unit is still starting while the sync runs. The first WATCHDOG=1 arms the watchdog even
    then. Each sign of life also puts off the unit's start timeout.
    """
    plain = SystemClock()
    if not (seconds := watchdog_seconds()):
        return plain
    heartbeat = Heartbeat(run_seconds)
    heartbeat.start(lambda: notify(f"WATCHDOG=1\nEXTEND_TIMEOUT_USEC={seconds * 1e6:.0f}"))

    def wait(calls: Calls, longest: float) -> Callable[[], None] | None:
        """The engine waits again if a wait ends early."""
        heartbeat.come_round()
        return plain.wait(calls, min(longest, _LONGEST_WAIT))

    return SystemClock(wait=wait)
