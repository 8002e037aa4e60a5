"""Resolves host names. Refuses private addresses, so a publisher cannot aim us at them."""

import ipaddress
import socket
from contextlib import suppress
from itertools import zip_longest

from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule

_NAT64 = ipaddress.ip_network("64:ff9b::/96")
_MOST_ADDRESSES = 4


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
