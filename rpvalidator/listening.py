"""What the RTR and HTTP listeners share: addresses, the cap on connections, and the log.

The log has one line for each event, on standard error.
"""

import logging
import os
import re
import socket
import time
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

from rpvalidator.model.errors import Error, InputError
from rpvalidator.model.text import printable
from rpvalidator.model.times import format_time

_BACKLOG = 1024

log = logging.getLogger("rpvalidator")

client_log = logging.getLogger("rpvalidator.clients")
"""For events that a client can cause. The rate is limited, so that a flood cannot fill a disk."""

_LINES_A_MINUTE = 300


class Endpoint(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(r"(?:\[([\w:.%-]+)\]|([\w.-]+)):([0-9]{1,5})", text.strip(), re.ASCII)
        if not match or int(match[3]) > 65535:
            raise InputError(
                f"{text!r} is not HOST:PORT; write it like 127.0.0.1:3323 or [::1]:3323"
            )
        return cls(match[1] or match[2], int(match[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def listen(endpoint: Endpoint, option: str) -> socket.socket:
    """An IPv6 socket takes only IPv6, so `0.0.0.0` and `[::]` can share a port."""
    try:
        family, _, _, _, address = socket.getaddrinfo(*endpoint, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address, family=family, backlog=_BACKLOG)
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        why = os.strerror(number) if number > 0 else "the host is unknown"
        raise Error(f"cannot listen on {endpoint}: {why}; choose another {option}") from None
    listener.setblocking(False)
    return listener


class Client(Protocol):
    @property
    def address(self) -> str: ...

    @property
    def is_idle(self) -> bool:
        """Whether the connection can be closed without losing anything."""


C = TypeVar("C", bound=Client)


class ConnectionCap(Generic[C]):
    """A limit on connections. A flood from one address does not push out other addresses."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._size = 0
        self._by_address: dict[str, list[C]] = {}  # oldest first

    def clients(self) -> list[C]:
        """The clients, grouped by address. Any thread may call this."""
        return [client for clients in list(self._by_address.values()) for client in clients]

    def admit(self, newcomer: C) -> C | None:
        """Returns the client that must be closed to keep the cap, which may be the newcomer."""
        evicted = self._choose_evicted(newcomer) if self._size >= self._most else None
        if evicted is not newcomer:
            if evicted is not None:
                self.remove(evicted)
            self._by_address.setdefault(newcomer.address, []).append(newcomer)
            self._size += 1
        return evicted

    def remove(self, client: C) -> None:
        clients = self._by_address.get(client.address, [])
        if client in clients:
            clients.remove(client)
            self._size -= 1
            if not clients:
                del self._by_address[client.address]

    def _choose_evicted(self, newcomer: C) -> C:
        """The address with the most connections loses a connection. An idle one is preferred."""
        own = self._by_address.get(newcomer.address, [])
        largest = max(self._by_address.values(), key=len)
        if len(largest) > len(own) + 1:
            return next((client for client in largest if client.is_idle), largest[-1])
        return next((client for client in own or self.clients() if client.is_idle), newcomer)


class _LineFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        text = record.getMessage().strip()
        if record.exc_info:
            text += f": {record.exc_info[1]!r}"
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        return f"{format_time(int(record.created))} {level}{printable(text)}"


class _RateLimit(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self._until, self._lines = 0.0, 0

    def filter(self, record: logging.LogRecord) -> bool:
        if time.monotonic() > self._until:
            self._until, self._lines = time.monotonic() + 60, 0
        self._lines += 1
        if self._lines == _LINES_A_MINUTE + 1:
            log.warning("too many lines about clients; no more are logged in this minute")
        return self._lines <= _LINES_A_MINUTE


def start_logging(*, quiet: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_LineFormatter())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    rate_limit = _RateLimit()
    for name in (client_log.name, "asyncio", "uvicorn.error"):
        logging.getLogger(name).addFilter(rate_limit)
