"""RTR over SSH (RFC 8210 9.1): copies bytes between an OpenSSH subsystem and the listener.

The relay does not read the PDUs. The server keeps the session, as for any other router.
"""

import os
import socket
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import IO

from rpvalidator.listening import Endpoint
from rpvalidator.model.errors import Error

_CONNECT_WITHIN = 10  # seconds
_READ_SIZE = 64 << 10
_LOOPBACK_FOR_WILDCARD = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class _Queries(threading.Thread):
    """Copies the router's bytes to the server. It may still be waiting when the program exits."""

    def __init__(self, from_router: int, server: socket.socket) -> None:
        super().__init__(daemon=True)
        self.have_begun = self.have_ended = False
        self._from_router, self._server = from_router, server

    def run(self) -> None:
        with suppress(OSError):
            while data := os.read(self._from_router, _READ_SIZE):
                self.have_begun = True
                self._server.sendall(data)
            self.have_ended = True
        with suppress(OSError):
            self._server.shutdown(socket.SHUT_WR)  # the server answers what it has, and closes


def relay(listeners: Sequence[Endpoint], from_router: int, to_router: IO[bytes]) -> None:
    """Returns when the router ends the session. Raises if the server ends it."""
    with _connect(listeners) as server:
        source = server.getsockname()[0]
        queries, answered = _Queries(from_router, server), False
        queries.start()
        for data in _answers(server):
            answered = True
            to_router.write(data)
            to_router.flush()
    if not answered and (queries.have_begun or not queries.have_ended):
        raise Error(
            "the server closed the connection without an answer; see its log, "
            f"and check that --rtr-allow includes {source}"
        )
    if not queries.have_ended:
        raise Error("the server ended the session; see its log")


def _connect(listeners: Sequence[Endpoint]) -> socket.socket:
    failures = []
    for listener in listeners:
        host = _LOOPBACK_FOR_WILDCARD.get(listener.host, listener.host)
        try:
            server = socket.create_connection((host, listener.port), _CONNECT_WITHIN)
        except (OSError, UnicodeError) as error:
            failures.append(f"{listener} ({getattr(error, 'strerror', None) or error})")
        else:
            server.settimeout(None)  # a session may be silent for as long as the refresh interval
            return server
    raise Error(
        f"cannot reach {' or '.join(failures)}; start `rpvalidator serve`, or give its --rtr here"
    )


def _answers(server: socket.socket) -> Iterator[bytes]:
    with suppress(ConnectionResetError):  # which is how the server closes with input unread
        while data := server.recv(_READ_SIZE):
            yield data
