"""Tells systemd that `sync` or `serve` is ready, and that it still works: see sd_notify(3)."""

import logging
import os
import socket
import time
from collections.abc import Callable

_BEAT_EVERY = 0.5  # seconds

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


class Beat:
    """The sync's sign of life. The engine's loop calls it, even while it waits for a download."""

    def __init__(self, send: Callable[[], None]) -> None:
        self._send, self._due = send, 0.0

    def __call__(self) -> None:
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + _BEAT_EVERY
            self._send()


def keep_starting() -> None:
    """For a single sync, whose unit is still starting while it runs.

    The first WATCHDOG=1 arms the watchdog even then. Each beat also puts off the start timeout.
    """
    if seconds := watchdog_seconds():
        notify(f"WATCHDOG=1\nEXTEND_TIMEOUT_USEC={seconds * 1e6:.0f}")
