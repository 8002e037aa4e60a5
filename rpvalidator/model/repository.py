"""A repository as the cache knows it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from hashlib import sha256
from typing import NamedTuple

from rpvalidator.model import uri
from rpvalidator.model.findings import Reason


class Transport(StrEnum):
    RRDP = "rrdp"
    RSYNC = "rsync"
    MIRROR = "mirror"


class Address(NamedTuple):
    """A notification URI, or an rsync module. Objects belong to the address that served them."""

    transport: Transport
    uri: str


def directory_name(location: str) -> str:
    """For files from this URI. It starts with the host's name, and is short and unique."""
    return f"{uri.host(location)[:100]}-{sha256(location.encode()).hexdigest()[:16]}"


class Header(NamedTuple):
    """What an RRDP file says of itself."""

    session: str
    serial: int


class Reference(NamedTuple):
    """A snapshot or delta, as a notification file lists it."""

    uri: str
    sha256: str  # lower-case hexadecimal


class Snapshot(NamedTuple):
    header: Header
    reference: Reference


Download = Callable[[str, Callable[[bytes], None], int, int], None]
"""Takes a URI, a function that writes, the most bytes allowed, and the byte to start from."""

Chunks = Callable[[Callable[[], None]], Iterator[bytes]]
"""Reads a downloaded file. It takes a function that raises when the time is up."""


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
    lag_seconds: float = 0.0  # for how long the server has been behind this serial


@dataclass(frozen=True, slots=True)
class FetchHealth:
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
    health: FetchHealth = field(default_factory=FetchHealth)
    file_count: int = 0
    byte_count: int = 0
