"""Fetches one repository or anchor certificate by RRDP, HTTPS, rsync or from a mirror."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from rpvalidator.fetch import local_tree
from rpvalidator.fetch.address_policy import Network, RetryLater
from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.destination import Skipped
from rpvalidator.fetch.https import Client
from rpvalidator.fetch.local_tree import path_in, read_file, store_directory
from rpvalidator.fetch.rrdp import RrdpFetch
from rpvalidator.fetch.rsync import Rsync, find_rsync
from rpvalidator.model import uri
from rpvalidator.model.errors import StoreError
from rpvalidator.model.findings import Reason, Rejection
from rpvalidator.model.repository import Address, Repository, Transport, directory_name
from rpvalidator.model.rules import Rule
from rpvalidator.model.shares import Lineage
from rpvalidator.objects.tal import Tal
from rpvalidator.store.cache.downloads import (
    Downloads,
    check_room,
    remove_downloads,
    remove_idle_downloads,
)
from rpvalidator.store.cache.seeding import holds_files_of, seed
from rpvalidator.store.cache.writer import CacheWriter
from rpvalidator.store.connection import DamagedError
from rpvalidator.sync.settings import Settings
from rpvalidator.validation.proofs import as_reason

T = TypeVar("T")


class Failure(NamedTuple):
    reason: Reason
    retry_after: int = 0  # seconds, if the server said


def attempt(fetch: Callable[[], T]) -> T | Failure:
    """What a fetch gave, or why it failed.

    A `StoreError` ends the run. Any other exception, of whatever type, costs only this publisher.
    """
    try:
        return fetch()
    except StoreError:
        raise
    except Exception as error:
        return Failure(as_reason(error), error.seconds if isinstance(error, RetryLater) else 0)


@contextmanager
def _failing_alone(location: str) -> Iterator[None]:
    """One fetch can be too large for our disk. If nothing fits, recording that ends the run."""
    try:
        yield
    except DamagedError:
        raise
    except StoreError as error:
        raise Rejection(Rule.LOCAL_DISK, f"{location}: {error}") from None


class Transports:
    def __init__(self, settings: Settings, cache: CacheWriter, *, continuous: bool) -> None:
        self.rsync_was_missed = False
        self._settings = settings
        self._cache = cache
        self._limits = settings.policy.limits
        self._network = Network(self._limits, settings.ca_bundle, settings.allow_dubious_hosts)
        # A link may move. One sync stays with the tree it began on, and a continuous one follows.
        self._mirror = settings.mirror and (
            settings.mirror if continuous else settings.mirror.resolve()
        )
        self._rsync_root = settings.data_dir / "rsync"
        self._may_have_files = set(cache.repositories)  # beside the database

    @cached_property
    def _rsync(self) -> str | None:
        return find_rsync()

    def allows(self, transport: Transport) -> bool:
        settings = self._settings
        if settings.offline or settings.mirror:
            return transport is Transport.MIRROR and not settings.offline
        if transport is Transport.RSYNC and settings.rsync:
            self.rsync_was_missed |= self._rsync is None
            return self._rsync is not None
        return transport is Transport.RRDP and settings.rrdp

    @property
    def has_rsync(self) -> bool:
        return self._settings.rsync and self._rsync is not None

    def fetch(
        self, repository: Repository, deadline: Deadline, lineage: Lineage, *, stored_age: float
    ) -> None:
        transport, location = repository.address
        target = partial(self._cache.update, repository, lineage)
        self._may_have_files.add(repository.address)
        with _failing_alone(location):
            if transport is Transport.RRDP:
                with Client(self._network, deadline) as client:
                    downloads = Downloads(self._settings.data_dir, location, self._limits)
                    rrdp = RrdpFetch(location, client, target, self._limits, deadline, downloads)
                    rrdp.run(repository.held_version, stored_age=stored_age)
                downloads.remove_unless_newer(repository.held_version)
            elif transport is Transport.RSYNC:
                held = partial(seed, self._cache.path, location, self._limits, deadline.check)
                is_held = holds_files_of(self._cache.path, location)
                rsync = self._rsync_until(deadline)
                rsync.fetch_module(location, target, held if is_held else None)
            else:
                assert self._mirror
                root = path_in(self._mirror.resolve(), location)
                store_directory(location, root, target, self._limits, deadline, Skipped())

    def anchor_uris(self, tal: Tal) -> list[str]:
        """HTTPS first (RFC 8630 4). `--no-rrdp` does not forbid it, since it is not RRDP."""
        https = [each for each in tal.uris if each.startswith("https:")]
        rsync = [each for each in tal.uris if each not in https]
        if mirror := self._mirror:
            present = [
                each for each in rsync + https if os.path.exists(_in_mirror(mirror, tal, each))
            ]
            return present or (rsync + https)[:1]
        return https + rsync if rsync and self.allows(Transport.RSYNC) else https

    def fetch_anchor(self, tal: Tal, location: str, deadline: Deadline) -> bytes:
        most = self._limits.object_bytes
        if self._mirror:
            return read_file(_in_mirror(self._mirror, tal, location).resolve(), most)
        if location.startswith("rsync:"):
            with _failing_alone(location):
                return self._rsync_until(deadline).fetch_file(location, tal.name)
        body = bytearray()
        with Client(self._network, deadline) as client:
            client.download(location, body.extend, most, same_origin=False)
        return bytes(body)

    def remove_files_except(self, in_use: list[Address]) -> None:
        """Removes the rsync copies and unfinished downloads of our other repositories.

        Their names follow from the URIs, so nothing is removed that we did not make. What a
        failed fetch brought stays until the cache forgets that repository.
        """
        settings = self._settings
        if settings.offline or settings.mirror:  # the next run may well use them again
            return
        for address in self._may_have_files.difference(in_use):
            known = self._cache.repositories.get(address)
            if known and (known.health.error or not known.health.fetched_at):
                continue
            self._may_have_files.discard(address)
            if address.transport is Transport.RSYNC:
                local_tree.remove(self._rsync_root / directory_name(address.uri))
            elif address.transport is Transport.RRDP:
                remove_downloads(settings.data_dir, address.uri)
        remove_idle_downloads(settings.data_dir)

    def _rsync_until(self, deadline: Deadline) -> Rsync:
        assert self._rsync
        room = partial(check_room, self._settings.data_dir)
        return Rsync(self._rsync, self._network, deadline, self._rsync_root, room)


def _in_mirror(mirror: Path, tal: Tal, location: str) -> Path:
    """Where the URI says, or where rpki-client keeps its anchors."""
    usual = path_in(mirror, location)
    apart = mirror / "ta" / tal.name / uri.split_file(location)[1]
    return apart if os.path.isfile(apart) else usual
