"""The settings of `serve`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from rpvalidator.listening import Endpoint
from rpvalidator.rtr.settings import RouterSettings

if TYPE_CHECKING:
    from rpvalidator.monitoring.notifications import Receivers


@dataclass(frozen=True, slots=True)
class ServeSettings:
    data_dir: Path
    rtr: tuple[Endpoint, ...]
    rtr_tls: tuple[Endpoint, ...]
    http: tuple[Endpoint, ...]
    routers: RouterSettings
    sync_arguments: tuple[str, ...] | None  # None if some other process syncs
    interval: int | None
    reconfigure: bool = False
    receivers: "Receivers" = field(default_factory=dict, repr=False)
