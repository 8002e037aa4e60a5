"""Tells systemd that the server is ready, and that it still works: see sd_notify(3)."""

import asyncio
import os
import socket
from collections.abc import Callable

from rpvalidator.server.log import log


def notify(state: str) -> None:
    """Does nothing unless a service manager listens. A failure must not stop the server."""
    if not (name := os.environ.get("NOTIFY_SOCKET")):
        return
    address = "\0" + name[1:] if name.startswith("@") else name
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(state.encode(), address)
    except OSError as error:
        log.warning("cannot send %s to NOTIFY_SOCKET %s: %s", state, name, error.strerror or error)


async def keep_watchdog(find_problem: Callable[[], str | None]) -> None:
    """Runs in the loop that answers routers, so systemd also notices when that loop hangs."""
    if not (seconds := _watchdog_seconds()):
        return
    logged = None
    while True:
        problem = find_problem()
        if problem is None:
            notify("WATCHDOG=1")
        elif problem != logged:
            log.error("%s; systemd's watchdog will end the server", problem)
        logged = problem
        await asyncio.sleep(seconds / 4)


def _watchdog_seconds() -> float:
    """0 if there is no watchdog, or it watches another process: see sd_watchdog_enabled(3)."""
    microseconds, us = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    is_ours = os.environ.get("WATCHDOG_PID", us) == us
    return int(microseconds) / 1e6 if is_ours and microseconds.isdecimal() else 0
