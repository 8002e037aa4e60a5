"""Connecting to the fastest address of a host, and the settings that all fetches share."""

import errno
import os
import selectors
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from rpvalidator.fetch.deadline import Deadline
from rpvalidator.model.limits import Limits

_STAGGER = 0.25  # seconds (RFC 8305 5)
_MOST_REMEMBERED = 10_000  # publishers choose host names, and a process may live for years


@dataclass(frozen=True, slots=True, eq=False)
class Network:
    """The settings that all fetches share. Safe to use from several threads."""

    limits: Limits
    ca_bundle: Path | None = None
    allow_dubious_hosts: bool = False
    _worked: dict[tuple[str, int], str] = field(default_factory=dict, init=False, repr=False)

    def connections(
        self, host: str, port: int, addresses: list[str], deadline: Deadline
    ) -> Iterator[tuple[str, socket.socket]]:
        """Yields a connection to each address, the fastest first.

        An address can accept a connection and still be of no use, so a caller may ask for the
        next. Raises OSError when no remaining address connects.
        """
        known = self._worked.get((host, port))
        untried = sorted(addresses, key=lambda address: address != known)
        while untried:
            address, connection = _race(untried, port, self.limits.connect_seconds, deadline)
            untried.remove(address)
            yield address, connection

    def remember(self, host: str, port: int, address: str) -> None:
        """Try this address first next time, if the resolver still gives it."""
        if len(self._worked) >= _MOST_REMEMBERED:
            self._worked.clear()
        self._worked[host, port] = address


def _race(
    addresses: list[str], port: int, seconds: float, deadline: Deadline
) -> tuple[str, socket.socket]:
    """RFC 8305 5: an attempt starts when the previous one fails, or after a short delay."""
    waiting = addresses[::-1]
    failure = OSError()
    give_up = 0.0
    with ExitStack() as attempts, selectors.PollSelector() as selector:
        while waiting or selector.get_map():
            deadline.check()
            if waiting:
                address = waiting.pop()
                try:
                    attempt = attempts.enter_context(_begin(address, port))
                except OSError as error:
                    failure = error
                    continue
                selector.register(attempt, selectors.EVENT_WRITE, (address, attempt))
                give_up = time.monotonic() + seconds
            elif time.monotonic() >= give_up:
                raise TimeoutError("timed out")
            for key, _ in selector.select(_STAGGER):
                address, attempt = key.data
                selector.unregister(attempt)
                if code := attempt.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                    failure = OSError(code, os.strerror(code))
                    continue
                winner = attempt.dup()  # every attempt is closed on the way out
                winner.settimeout(seconds)
                return address, winner
    raise failure


def _begin(address: str, port: int) -> socket.socket:
    attempt = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
    attempt.setblocking(False)
    code = attempt.connect_ex((address, port))
    if code not in (0, errno.EINPROGRESS):
        attempt.close()
        raise OSError(code, os.strerror(code))
    return attempt
