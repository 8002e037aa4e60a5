"""Reaching a host: resolving its name, checking its addresses, and connecting to the fastest.

An address that is not public is refused, so that a publisher cannot aim our requests at the
operator's own network.
"""

import errno
import ipaddress
import os
import selectors
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path

from rpvalidator.fetch.deadline import Deadline
from rpvalidator.model.findings import Rejection
from rpvalidator.model.limits import Limits
from rpvalidator.model.rules import Rule

_NAT64 = ipaddress.ip_network("64:ff9b::/96")
_MOST_ADDRESSES = 4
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


def check_name(host: str) -> None:
    """The checks that need no resolver. Behind a proxy, they are the only checks."""
    name = host.rstrip(".")
    if name == "localhost" or name.endswith(".localhost"):
        raise _dubious(host)
    if ":" in name:
        try:
            _check_address(host, name)
        except ValueError:
            raise _dubious(host) from None
        return
    with suppress(OSError):  # inet_aton also reads 127.1 and 0x7f000001, as resolvers do
        _check_address(host, socket.inet_ntoa(socket.inet_aton(name)))


def resolve(host: str, port: int, *, public_only: bool) -> list[str]:
    """The addresses to try. Callers must connect to these, and not resolve the name again."""
    try:
        answers = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise Rejection(Rule.FETCH_UNREACHABLE, f"{host} does not resolve ({cause})") from None
    addresses = list(dict.fromkeys(str(answer[4][0]) for answer in answers))
    if public_only:
        for address in addresses:
            _check_address(host, address)
    # The families alternate, so that an unroutable family cannot use up every try (RFC 8305 4).
    first = [each for each in addresses if (":" in each) == (":" in addresses[0])]
    second = [each for each in addresses if (":" in each) != (":" in addresses[0])]
    return [each for pair in zip_longest(first, second) for each in pair if each][:_MOST_ADDRESSES]


def _check_address(host: str, text: str) -> None:
    address = ipaddress.ip_address(text)
    if isinstance(address, ipaddress.IPv6Address):
        embedded = ipaddress.IPv4Address(address.packed[-4:]) if address in _NAT64 else None
        address = embedded or address.ipv4_mapped or address.sixtofour or address
    if not address.is_global or address.is_multicast or address.is_reserved:
        raise _dubious(host if host == text else f"{host} is {text}")


def _dubious(what: str) -> Rejection:
    return Rejection(Rule.FETCH_DUBIOUS_HOST, f"{what}; --allow-dubious-hosts permits it")
