"""The settings of the RTR listener."""

from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path

from rpvalidator.rtr.pdu import Timers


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
