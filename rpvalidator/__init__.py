"""An RPKI relying-party validator. These names and `rpvalidator.bgpsec` are its public API."""

from rpvalidator.api import Result, SyncSummary, open_result, run_sync
from rpvalidator.model.errors import (
    BusyError,
    Error,
    InputError,
    NoResultError,
    NotPublishedError,
)
from rpvalidator.model.payloads import Aspa, RouterKey, Vrp
from rpvalidator.model.version import VERSION as __version__
from rpvalidator.routes.origin import RouteValidity

__all__ = [
    "Aspa",
    "BusyError",
    "Error",
    "InputError",
    "NoResultError",
    "NotPublishedError",
    "Result",
    "RouteValidity",
    "RouterKey",
    "SyncSummary",
    "Vrp",
    "__version__",
    "open_result",
    "run_sync",
]
