"""A repository as the cache knows it."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from rpvalidator.model.findings import Reason


class Transport(StrEnum):
    RRDP = "rrdp"
    RSYNC = "rsync"
    MIRROR = "mirror"


class Address(NamedTuple):
    """A notification URI, or an rsync module. Objects belong to the address that served them."""

    transport: Transport
    uri: str


@dataclass(frozen=True, slots=True)
class HeldVersion:
    """Which version of a repository is held. rsync and mirrors have only the notes."""

    session: str | None = None
    serial: int = 0
    etag: str | None = None
    last_modified: str | None = None
    # RFC 9697 3. By serial in decimal, since a publisher can choose integers whose hashes collide.
    delta_hashes: dict[str, str] = field(default_factory=dict)
    notes: tuple[tuple[Reason, str], ...] = ()  # each irregularity, and the action taken


@dataclass(frozen=True, slots=True)
class Health:
    """How fetching has gone. These times are the real clock's, whatever `--at` says."""

    fetched_at: float | None = None  # the last success
    attempted_at: float | None = None
    seconds: float = 0.0  # the duration of the last attempt
    failing_since: float | None = None
    failures: int = 0  # in a row
    error: Reason | None = None
    retry_at: float = 0.0  # no fetch starts before this time
    asked_to_wait: bool = False  # the server sent Retry-After
    order: int = 0  # numbers the successes of all repositories in sequence, without the clock


@dataclass(slots=True)
class Repository:
    address: Address
    id: int | None = None  # None until something is stored
    held_version: HeldVersion = field(default_factory=HeldVersion)
    health: Health = field(default_factory=Health)
    file_count: int = 0
    byte_count: int = 0
