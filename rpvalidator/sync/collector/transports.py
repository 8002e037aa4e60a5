"""Fetches one repository or anchor certificate by RRDP, HTTPS, rsync or from a mirror."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from rpvalidator.fetch.connecting import Network
from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.destination import Skipped
from rpvalidator.fetch.directory import path_in, read_file, store_directory
from rpvalidator.fetch.https import Client, RetryLater
from rpvalidator.fetch.rrdp import RrdpFetch
from rpvalidator.fetch.rsync import Rsync, find_rsync
from rpvalidator.fetch.rsync_copies import remove_copies_except
from rpvalidator.model import uri
from rpvalidator.model.errors import StoreError
from rpvalidator.model.findings import Reason
from rpvalidator.model.repository import Address, Repository, Transport
from rpvalidator.model.shares import Lineage
from rpvalidator.objects.tal import Tal
from rpvalidator.store.cache.writer import CacheWriter
from rpvalidator.sync.settings import Settings
from rpvalidator.validation.proofs import as_reason

T = TypeVar("T")


class Failure(NamedTuple):
    reason: Reason
    retry_after: int = 0  # seconds, if the server said


def attempt(fetch: Callable[[], T]) -> T | Failure:
    """What a fetch gave, or why it failed.

    Our disk and our database raise `StoreError` where they are used, and that ends the run. Any
    other exception, of whatever type, costs only this publisher.
    """
    try:
        return fetch()
    except StoreError:
        raise
    except Exception as error:
        return Failure(as_reason(error), error.seconds if isinstance(error, RetryLater) else 0)


class Transports:
    def __init__(self, settings: Settings, cache: CacheWriter, *, resident: bool) -> None:
        self.rsync_was_missed = False
        self._settings = settings
        self._cache = cache
        self._limits = settings.policy.limits
        self._network = Network(self._limits, settings.ca_bundle, settings.allow_dubious_hosts)
        # A link may move. One sync stays with the tree it began on, and a resident one follows.
        self._mirror = settings.mirror and (
            settings.mirror if resident else settings.mirror.resolve()
        )
        self._rsync = find_rsync()
        self._rsync_root = settings.data_dir / "rsync"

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
        if transport is Transport.RRDP:
            with Client(self._network, deadline) as client:
                scratch = self._settings.data_dir
                rrdp = RrdpFetch(location, client, target, self._limits, deadline, scratch)
                rrdp.run(repository.held_version, stored_age=stored_age)
        elif transport is Transport.RSYNC:
            self._rsync_until(deadline).fetch_module(location, target)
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
            return self._rsync_until(deadline).fetch_file(location, tal.name)
        body = bytearray()
        with Client(self._network, deadline) as client:
            client.download(location, body.extend, most, same_origin=False)
        return bytes(body)

    def remove_rsync_copies_except(self, kept: list[Address]) -> None:
        modules = [location for transport, location in kept if transport is Transport.RSYNC]
        with suppress(StoreError):  # the result is published, and the next one tidies again
            remove_copies_except(self._rsync_root, modules)

    def _rsync_until(self, deadline: Deadline) -> Rsync:
        assert self._rsync
        return Rsync(self._rsync, self._network, deadline, self._rsync_root)


def _in_mirror(mirror: Path, tal: Tal, location: str) -> Path:
    """Where the URI says, or where rpki-client keeps its anchors."""
    usual = path_in(mirror, location)
    apart = mirror / "ta" / tal.name / uri.split_file(location)[1]
    return apart if os.path.isfile(apart) else usual
