"""One fetch of a repository or of an anchor's certificate: by RRDP, HTTPS, rsync or from a mirror.

It runs in the caller's thread. Whatever fails within a transfer costs only that publisher.
"""

import os
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from threading import Lock
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakValueDictionary

from rpvalidator.fetch import local_tree
from rpvalidator.fetch.address_policy import Network, RetryLater
from rpvalidator.fetch.deadline import Deadline
from rpvalidator.fetch.destination import Skipped
from rpvalidator.fetch.local_tree import path_in, read_file, store_directory
from rpvalidator.fetch.log import log
from rpvalidator.fetch.rrdp import RrdpFetch
from rpvalidator.fetch.rsync import Rsync, find_rsync
from rpvalidator.model import uri
from rpvalidator.model.errors import StoreError
from rpvalidator.model.findings import Reason
from rpvalidator.model.repository import Address, FetchHealth, Repository, Transport, directory_name
from rpvalidator.model.rules import Rule
from rpvalidator.model.shares import Lineage
from rpvalidator.model.text import counted
from rpvalidator.model.times import format_time
from rpvalidator.objects.certificate import Certificate
from rpvalidator.objects.tal import Tal
from rpvalidator.store.cache import downloads
from rpvalidator.store.cache.seeding import holds_files_of, seed
from rpvalidator.store.cache.writer import HeldAnchor
from rpvalidator.store.connection import DamagedError
from rpvalidator.sync.collector import backoff
from rpvalidator.sync.workspace import Workspace
from rpvalidator.validation.anchor import check_anchor, displaces
from rpvalidator.validation.clock import Clock
from rpvalidator.validation.proofs import as_reason

if TYPE_CHECKING:
    from rpvalidator.fetch.https import Client


class AnchorFetch(NamedTuple):
    succeeded: bool  # the certificate now held is the one fetched
    failures: list[tuple[str, Reason]]  # each with its URI


class Fetcher:
    def __init__(self, workspace: Workspace) -> None:
        self.rsync_was_missed = False
        self._workspace, self._cache, self._clock = workspace, workspace.cache, workspace.clock
        settings = self._settings = workspace.settings
        self._network = Network(workspace.limits, settings.ca_bundle, settings.allow_dubious_hosts)
        # A link may move. One sync stays with the tree it began on, and a continuous one follows.
        mirror = settings.mirror
        self._mirror = mirror.resolve() if mirror and not workspace.continuous else mirror
        self._rsync_root = settings.data_dir / "rsync"
        self._may_have_files = set(self._cache.repositories)  # beside the database
        self._locks = WeakValueDictionary[Address, Lock]()
        self._making_a_lock = Lock()
        dates = (each.health.fetched_at or 0 for each in self._cache.repositories.values())
        self._answered_at = max((date for date in dates if date <= self._clock.now()), default=0)

    @property
    def answered_at(self) -> float:
        """When any repository last answered, also in an earlier run."""
        return self._answered_at if self._answered_at <= self._clock.now() else 0

    @cached_property
    def rsync_program(self) -> str | None:
        """None if there is none, or it is not to be used."""
        return find_rsync() if self._settings.rsync else None

    def allows(self, transport: Transport) -> bool:
        settings = self._settings
        if settings.offline or settings.mirror:
            return transport is Transport.MIRROR and not settings.offline
        if transport is Transport.RSYNC and settings.rsync:
            self.rsync_was_missed |= self.rsync_program is None
            return self.rsync_program is not None
        return transport is Transport.RRDP and settings.rrdp

    def repository(self, address: Address) -> Repository:
        return self._cache.repositories.setdefault(address, Repository(address))

    def fetch(
        self, repository: Repository, cause: str, deadline: Deadline, lineage: Lineage
    ) -> None:
        """The outcome goes on the repository's record. A second fetch of it waits for the first."""
        transport, location = repository.address
        with self._making_a_lock:
            lock = self._locks.setdefault(repository.address, Lock())
        with lock:
            log.debug("%s: fetching by %s: %s", location, transport, cause)
            started, reason, retry_after = self._clock.timer(), None, 0
            try:
                self._transfer(repository, deadline, lineage)
            except Exception as error:
                reason = _why_it_failed(error, location)
                retry_after = error.seconds if isinstance(error, RetryLater) else 0
            now, seconds = self._clock.now(), round(self._clock.timer() - started, 3)
            if reason is None:
                health, self._answered_at = FetchHealth(now, now), now
                stored = counted(repository.file_count, "object")
                log.debug("%s: fetched in %.2f s; %s stored", location, seconds, stored)
            elif deadline.cancelled:
                log.debug("%s: broken off by us, which is no failure", location)
                return
            else:
                before = repository.health
                health = backoff.after_failure(before, reason, now, retry_after, self.answered_at)
                log.debug("%s: failed after %.2f s: %s", location, seconds, reason.message)
            self._cache.save_health(repository, replace(health, seconds=seconds))

    def _transfer(self, repository: Repository, deadline: Deadline, lineage: Lineage) -> None:
        (transport, location), limits = repository.address, self._network.limits
        target = partial(self._cache.update, repository, lineage)
        self._may_have_files.add(repository.address)
        if transport is Transport.RRDP:
            age = backoff.age_of_copy(repository.health, self._clock.now())
            files = downloads.Downloads(self._settings.data_dir, location, limits)
            with self._https(deadline) as client:
                rrdp = RrdpFetch(location, client, target, limits, deadline, files)
                rrdp.run(repository.held_version, stored_age=age)
            files.remove_unless_newer(repository.held_version)
        elif transport is Transport.RSYNC:
            held = partial(seed, self._cache.path, location, limits, deadline.check)
            is_held = holds_files_of(self._cache.path, location)
            self._rsync(deadline).fetch_module(location, target, held if is_held else None)
        else:
            assert self._mirror
            root = path_in(self._mirror.resolve(), location)
            store_directory(location, root, target, limits, deadline, Skipped())

    def fetch_anchor(self, tal: Tal, deadline: Deadline) -> AnchorFetch:
        """Stores the certificate, unless the stored one is better.

        RFC 8630 3: the next URI is tried whenever one fails or has the wrong certificate.
        """

        def checked(data: bytes) -> Certificate:
            now = self._workspace.validation_time()
            return check_anchor(data, tal, self._settings.policy, Clock(now))

        def note_failure(location: str, reason: Reason) -> None:
            log.debug("%s: not used: %s", location, reason.message)
            failures.append((location, reason))

        failures: list[tuple[str, Reason]] = []
        locations, limits = self._anchor_uris(tal), self._network.limits
        patience = 2 * (limits.connect_seconds + limits.silence_seconds)
        for location in locations:
            log.debug("%s: fetching the certificate of the trust anchor %s", location, tal.name)
            try:
                with deadline.part(min(patience, deadline.seconds / len(locations))) as own:
                    data = self._transfer_anchor(tal, location, own)
                fetched = checked(data)
            except Exception as error:
                note_failure(location, _why_it_failed(error, location))
                continue

            held, stored = self._cache.held_anchor(tal), None
            with suppress(Exception):  # a stored certificate that is no longer valid has no say
                stored = checked(held.certificate) if held else None
            if stored and not displaces(fetched, stored):
                periods = _period(fetched), _period(stored)
                note_failure(location, Reason.of(Rule.TA_SUPERSEDED, *periods))
                break
            self._cache.hold_anchor(tal, HeldAnchor(location, data))
            log.debug("%s: fetched, and valid", location)
            return AnchorFetch(True, failures)
        return AnchorFetch(False, failures)

    def _anchor_uris(self, tal: Tal) -> list[str]:
        """HTTPS first (RFC 8630 4). `--no-rrdp` does not forbid it, since it is not RRDP."""
        https = [each for each in tal.uris if each.startswith("https:")]
        rsync = [each for each in tal.uris if each not in https]
        if mirror := self._mirror:
            uris = rsync + https
            present = [each for each in uris if os.path.exists(_in_mirror(mirror, tal, each))]
            return present or uris[:1]
        return https + rsync if rsync and self.allows(Transport.RSYNC) else https

    def _transfer_anchor(self, tal: Tal, location: str, deadline: Deadline) -> bytes:
        most = self._network.limits.object_bytes
        if self._mirror:
            return read_file(_in_mirror(self._mirror, tal, location).resolve(), most)
        if location.startswith("rsync:"):
            return self._rsync(deadline).fetch_file(location, tal.name)
        body = bytearray()
        with self._https(deadline) as client:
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
                downloads.remove_downloads(settings.data_dir, address.uri)
        downloads.remove_idle_downloads(settings.data_dir)

    def _https(self, deadline: Deadline) -> "Client":
        # A run that asks no server should not pay for importing requests and ssl.
        from rpvalidator.fetch.https import Client

        return Client(self._network, deadline)

    def _rsync(self, deadline: Deadline) -> Rsync:
        assert self.rsync_program
        room = partial(downloads.check_room, self._settings.data_dir)
        return Rsync(self.rsync_program, self._network, deadline, self._rsync_root, room)


def _why_it_failed(error: Exception, location: str) -> Reason:
    """Only damage to the database ends the run. No other type of exception says whose fault it is.

    One fetch can be too large for our disk. If nothing fits, recording that ends the run.
    """
    if isinstance(error, DamagedError):
        raise error
    if isinstance(error, StoreError):
        return Reason.of(Rule.LOCAL_DISK, f"{location}: {error}")
    return as_reason(error)


def _in_mirror(mirror: Path, tal: Tal, location: str) -> Path:
    """Where the URI says, or where rpki-client keeps its anchors."""
    apart = mirror / "ta" / tal.name / uri.split_file(location)[1]
    return apart if os.path.isfile(apart) else path_in(mirror, location)


def _period(certificate: Certificate) -> str:
    return f"{format_time(certificate.not_before)} to {format_time(certificate.not_after)}"
