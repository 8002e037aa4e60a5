"""The settings of `serve`."""

from dataclasses import dataclass, field
from pathlib import Path

from rpvalidator.listening import Endpoint
from rpvalidator.monitoring.notifications import Receivers
from rpvalidator.rtr.settings import RouterSettings


@dataclass(frozen=True, slots=True)
class ServeSettings:
    data_dir: Path
    rtr: tuple[Endpoint, ...]
    rtr_tls: tuple[Endpoint, ...]
    http: tuple[Endpoint, ...]
    routers: RouterSettings
    sync_arguments: tuple[str, ...] | None  # None if some other process syncs
    interval: int | None
    reconfigure: bool
    receivers: Receivers = field(repr=False)
