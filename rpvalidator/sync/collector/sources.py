"""Which copy of a repository each publication point is read from."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from rpvalidator.model import uri
from rpvalidator.model.ca_tree import Point
from rpvalidator.model.repository import Address, Repository, Transport
from rpvalidator.model.shares import Lineage
from rpvalidator.store.cache.reader import ABSENT, Directory
from rpvalidator.store.cache.writer import CacheWriter
from rpvalidator.store.runs import Run
from rpvalidator.sync.workspace import Workspace

_MOST_CLAIMS = 64  # of one source for a slot; more would only say the same


def addresses_of(notify: str | None, directory: str) -> list[Address]:
    """In order of preference."""
    module = uri.module(directory)
    rrdp = [Address(Transport.RRDP, notify)] if notify else []
    return [*rrdp, Address(Transport.RSYNC, module), Address(Transport.MIRROR, module)]


def best_copy(
    cache: CacheWriter, addresses: list[Address], *, prefer_rrdp: bool
) -> Repository | None:
    """The RRDP copy while that repository answers, and else whichever was fetched last."""
    known = map(cache.repositories.get, addresses)
    copies = [each for each in known if each and each.health.fetched_at is not None]
    for copy in copies[:1]:
        if copy.address.transport is Transport.RRDP and prefer_rrdp and copy.health.error is None:
            return copy
    return max(
        copies, key=lambda each: (each.health.order, each.health.fetched_at or 0), default=None
    )


@dataclass(slots=True, eq=False)
class Source:
    """A repository as certificates name it: an rsync module, and perhaps a notification URI."""

    key: tuple[str | None, str]  # the notification URI and the module
    addresses: list[Address]
    points: set[Point] = field(default_factory=set)  # that want it fetched
    unfetched: set[Point] = field(default_factory=set)  # those that wait for a first copy
    copy: Repository | None = None
    directories: dict[str, Directory] = field(default_factory=dict)  # of the copy
    by_rsync: dict[str, Directory] = field(default_factory=dict)  # those newer than RRDP's
    known_claims: list[Lineage] | None = None  # until its points change

    def directory_of(self, point: Point) -> Directory:
        return self.by_rsync.get(point.directory) or self.directories.get(point.directory, ABSENT)

    def claims(self) -> list[Lineage]:
        """One claim for each issuer, highest in the tree first. Siblings have equal claims."""
        if self.known_claims is None:
            by_issuer = {point.parent: point for point in self.points}
            highest = sorted(by_issuer.values(), key=lambda point: (point.depth, point.id))
            self.known_claims = [point.ids_from_the_top() for point in highest[:_MOST_CLAIMS]]
        return self.known_claims


class Sources:
    """The choice of a copy rests on what is stored, so an offline run makes the same one."""

    def __init__(self, workspace: Workspace, previous: Run | None) -> None:
        settings = workspace.settings
        allowed = " ".join(["rrdp"] * settings.rrdp + ["rsync"] * settings.rsync)
        self.transports = "mirror" if settings.mirror else allowed  # whose copies are preferred
        if settings.offline:
            self.transports = previous.transports if previous else "rrdp rsync"
        self.wanted_by: dict[Point, Source] = {}
        self._cache, self._reader = workspace.cache, workspace.reader
        self._prefer_rrdp = "rrdp" in self.transports
        self._sources: dict[tuple[str | None, str], Source] = {}
        self._directories: dict[Address, dict[str, Directory]] = {}

    def __iter__(self) -> Iterator[Source]:
        return iter(self._sources.values())

    def of(self, point: Point) -> Source:
        key = point.notify, uri.module(point.directory)
        source = self._sources.get(key)
        if source is None:
            source = self._sources[key] = Source(key, addresses_of(point.notify, point.directory))
            self._read_from_best_copy(source)
            source.by_rsync = self._newer_by_rsync(source)
        return source

    def want(self, point: Point, source: Source | None) -> None:
        """The point gives up the source that it wanted before."""
        if before := self.wanted_by.pop(point, None):
            before.points.discard(point)
            before.known_claims = None
        if source:
            self.wanted_by[point], source.known_claims = source, None
            source.points.add(point)

    def refresh(self) -> list[Point]:
        """Take up what has been fetched. Returns the points whose files may have changed."""
        updated = self._cache.take_updated()
        for address in updated.keys() & self._directories.keys():
            held, repository = self._directories[address], self._cache.repositories[address]
            for directory in updated[address]:
                held.pop(directory, None)
            held |= self._reader.directories(repository.id, updated[address])
        changed: list[Point] = []
        by_rsync = any(address.transport is Transport.RSYNC for address in updated)
        for source in self:
            has_changed = self._read_from_best_copy(source)
            has_changed |= source.copy is not None and source.copy.address in updated
            if has_changed or by_rsync:
                before, source.by_rsync = source.by_rsync, self._newer_by_rsync(source)
                if has_changed or source.by_rsync != before:
                    changed += source.points
        for address in self._directories.keys() - {each.copy.address for each in self if each.copy}:
            del self._directories[address]
        return changed

    def forget_unwanted(self) -> None:
        self._sources = {key: source for key, source in self._sources.items() if source.points}

    def _read_from_best_copy(self, source: Source) -> bool:
        """Returns whether the source now reads from a different copy."""
        copy = source.copy = best_copy(self._cache, source.addresses, prefer_rrdp=self._prefer_rrdp)
        if copy is None:
            return False
        if copy.address not in self._directories:
            self._directories[copy.address] = self._reader.directories(copy.id)
        before, source.directories = source.directories, self._directories[copy.address]
        return source.directories is not before

    def _newer_by_rsync(self, source: Source) -> dict[str, Directory]:
        """A CA's directory that rsync fetched alone is read until RRDP brings a later file."""
        if source.copy is None or source.copy.address.transport is not Transport.RRDP:
            return {}
        newer, newest = {}, self._reader.newest_file
        for (transport, place), copy in list(self._cache.repositories.items()):
            if transport is Transport.RSYNC and place.startswith(source.key[1]):
                theirs = self._reader.directories(copy.id, [place]).get(place, ABSENT)
                if newest(theirs.id) > newest(source.directories.get(place, ABSENT).id):
                    newer[place] = theirs
        return newer
