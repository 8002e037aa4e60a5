"""The settings of `serve`."""

from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path

from rpvalidator.rtr.pdu import Timers
from rpvalidator.server.endpoint import Endpoint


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
