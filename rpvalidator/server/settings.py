"""The settings of `serve`, and the addresses on which it listens."""

import os
import re
import socket
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

from rpvalidator.model.errors import Error, InputError
from rpvalidator.rtr.pdu import Timers

if TYPE_CHECKING:
    from rpvalidator.sync.receivers import Receivers

_BACKLOG = 1024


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


@dataclass(frozen=True, slots=True)
class TlsFiles:
    certificate: Path
    key: Path | None  # None if the key is in the certificate's file
    client_ca: Path | None


@dataclass(frozen=True, slots=True)
class RouterSettings:
    highest_version: int
    timers: Timers
    allowed: tuple[IPv4Network | IPv6Network, ...]  # empty means any address
    most_connections: int
    tls: TlsFiles | None
    announce_restart: bool = False


@dataclass(frozen=True, slots=True)
class Settings:
    data_dir: Path
    rtr: tuple[Endpoint, ...]
    rtr_tls: tuple[Endpoint, ...]
    http: tuple[Endpoint, ...]
    routers: RouterSettings
    sync_arguments: tuple[str, ...] | None  # None if some other process syncs
    interval: int | None
    reconfigure: bool = False
    receivers: "Receivers" = field(default_factory=dict, repr=False)
