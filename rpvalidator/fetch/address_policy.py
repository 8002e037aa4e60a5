"""Which addresses of a host are tried, and in which order. A publisher cannot aim us inwards."""

import ipaddress
import re
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from rpvalidator.fetch.deadline import Deadline
from rpvalidator.model.findings import Rejection
from rpvalidator.model.limits import Limits
from rpvalidator.model.rules import Rule

T = TypeVar("T")

_NAT64 = ipaddress.ip_network("64:ff9b::/96")
_MOST_ADDRESSES = 4
_MOST_REMEMBERED = 10_000  # publishers choose host names, and a process may live for years
_NO_ANSWER = (Rule.FETCH_UNREACHABLE, Rule.LOCAL_PROXY)
_OF_ONE_ADDRESS = (*_NO_ANSWER, Rule.FETCH_TIMEOUT, Rule.FETCH_TLS, Rule.FETCH_STATUS)


class RetryLater(Rejection):
    """The server is busy, and has said how long to wait (RFC 9110 10.2.3)."""

    def __init__(self, found: str, seconds: int) -> None:
        super().__init__(Rule.FETCH_STATUS, found, 200)
        self.seconds = seconds


@dataclass(frozen=True, slots=True, eq=False)
class Network:
    """What all fetches share. Safe to use from several threads."""

    limits: Limits
    ca_bundle: Path | None = None
    allow_dubious_hosts: bool = False
    _failed_at: dict[tuple[str, str], float] = field(default_factory=dict, init=False, repr=False)

    def addresses(self, host: str, is_proxied: bool) -> list[str]:
        """Callers must connect to these, and not resolve the name again. A proxy gets the name."""
        if not self.allow_dubious_hosts:
            check_name(host)
        if is_proxied:
            return [host]
        try:
            answers = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise Rejection(Rule.FETCH_UNREACHABLE, f"{host} does not resolve ({cause})") from None
        found = list(dict.fromkeys(str(answer[4][0]) for answer in answers))
        if allowed := [each for each in found if self.allow_dubious_hosts or _is_public(each)]:
            return allowed
        raise _dubious(f"{host} is {found[0]}")

    def at_any(
        self, host: str, addresses: list[str], deadline: Deadline, use: Callable[[str, int], T]
    ) -> T:
        """Calls `use` with an address and the seconds allowed for connecting, until it succeeds.

        Each address gets one second, so that a dead one costs little. If none answers, each is
        tried again with the full time.
        """

        def last_failures(address: str) -> list[float]:
            return [self._failed_at.get((host, each), 0) for each in (address, _family(address))]

        for seconds in (1, self.limits.connect_seconds):
            untried, failures = list(addresses), list[Rejection]()
            while untried and len(failures) < _MOST_ADDRESSES:
                address = min(untried, key=last_failures)
                untried.remove(address)
                try:
                    return use(address, seconds)
                except Rejection as failure:
                    self.put_last(host, address)
                    deadline.check()
                    if failure.rule not in _OF_ONE_ADDRESS or isinstance(failure, RetryLater):
                        raise
                    failures.append(failure)
            if answers := [each for each in failures if each.rule not in _NO_ANSWER]:
                raise answers[0]
        raise failures[0]

    def put_last(self, host: str, address: str) -> None:
        """The rest of its family goes back too, since a whole family is often unroutable."""
        if len(self._failed_at) >= _MOST_REMEMBERED:
            self._failed_at.clear()
        self._failed_at[host, address] = self._failed_at[host, _family(address)] = time.monotonic()


def check_name(host: str) -> None:
    """The checks that need no resolver. Behind a proxy, they are the only checks."""
    name = host.rstrip(".")
    with suppress(OSError):  # inet_aton also reads 127.1 and 0x7f000001, as resolvers do
        name = socket.inet_ntoa(socket.inet_aton(name))
    is_address = ":" in name or name.replace(".", "").isdigit()
    if f".{name}".endswith(".localhost") or (is_address and not _is_public(name)):
        raise _dubious(host)


def proxy_failure(variable: str, status: re.Match[str] | None, cause: str = "") -> Rejection:
    """A tunnel was not opened. With a status of 5xx, a working proxy cannot reach the server."""
    if status and status[1].startswith("5"):
        return Rejection(Rule.FETCH_UNREACHABLE, f"no connection could be made (HTTP {status[1]})")
    cause = f"it answers HTTP {status[1]}" if status else cause or "it does not answer"
    return Rejection(Rule.LOCAL_PROXY, f"{variable}: {cause}")


def _family(address: str) -> str:
    return "IPv6" if ":" in address else "IPv4"


def _is_public(text: str) -> bool:
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return False
    if isinstance(address, ipaddress.IPv6Address):
        embedded = ipaddress.IPv4Address(address.packed[-4:]) if address in _NAT64 else None
        address = embedded or address.ipv4_mapped or address.sixtofour or address
    return address.is_global and not (address.is_multicast or address.is_reserved)


def _dubious(what: str) -> Rejection:
    return Rejection(Rule.FETCH_DUBIOUS_HOST, f"{what}; --allow-dubious-hosts permits it")
