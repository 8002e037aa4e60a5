"""Which copy of a repository each publication point is read from."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from rpvalidator.model import uri
from rpvalidator.model.ca_tree import Point
from rpvalidator.model.repository import Address, Repository, Transport
from rpvalidator.model.shares import Lineage
from rpvalidator.store.cache.reader import ABSENT, CacheReader, Directory
from rpvalidator.store.cache.writer import CacheWriter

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
    copy: Repository | None = None
    directories: dict[str, Directory] = field(default_factory=dict)  # of the copy
    by_rsync: dict[str, Directory] = field(default_factory=dict)  # those newer than RRDP's
    _claims: list[Lineage] | None = None

    def directory_of(self, point: Point) -> Directory:
        return self.by_rsync.get(point.directory) or self.directories.get(point.directory, ABSENT)

    def add(self, point: Point) -> None:
        self.points.add(point)
        self._claims = None

    def remove(self, point: Point) -> None:
        self.points.discard(point)
        self._claims = None

    def claims(self) -> list[Lineage]:
        """One claim for each issuer, highest in the tree first. Siblings have equal claims."""
        if self._claims is None:
            by_issuer = {point.parent: point for point in self.points}
            highest = sorted(by_issuer.values(), key=lambda point: (point.depth, point.id))
            self._claims = [point.ids_from_the_top() for point in highest[:_MOST_CLAIMS]]
        return self._claims


class Sources:
    """The choice of a copy rests on what is stored, so an offline run makes the same one."""

    def __init__(self, cache: CacheWriter, reader: CacheReader, *, prefer_rrdp: bool) -> None:
        self._cache = cache
        self._reader = reader
        self._prefer_rrdp = prefer_rrdp
        self._sources: dict[tuple[str | None, str], Source] = {}
        self._last: Source | None = None
        self._directories: dict[Address, dict[str, Directory]] = {}

    def __iter__(self) -> Iterator[Source]:
        return iter(self._sources.values())

    def of(self, point: Point) -> Source:
        last = self._last
        if last and last.key[0] == point.notify and point.directory.startswith(last.key[1]):
            return last  # siblings mostly share one
        key = point.notify, uri.module(point.directory)
        source = self._sources.get(key)
        if source is None:
            source = self._sources[key] = Source(key, addresses_of(point.notify, point.directory))
            self._read_from_best_copy(source)
            self._read_newer_by_rsync(source)
        self._last = source
        return source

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
            is_another_copy = self._read_from_best_copy(source)
            directories = updated.get(source.copy.address, set()) if source.copy else set()
            if is_another_copy or directories or by_rsync:
                directories = directories | self._read_newer_by_rsync(source)
            if is_another_copy:
                changed += source.points
            elif directories:
                changed += [point for point in source.points if point.directory in directories]
        for address in self._directories.keys() - {each.copy.address for each in self if each.copy}:
            del self._directories[address]
        return changed

    def forget_unwanted(self) -> None:
        self._sources = {key: source for key, source in self._sources.items() if source.points}
        self._last = None

    def _read_from_best_copy(self, source: Source) -> bool:
        """Returns whether the source now reads from a different copy."""
        copy = source.copy = best_copy(self._cache, source.addresses, prefer_rrdp=self._prefer_rrdp)
        if copy is None:
            return False
        if copy.address not in self._directories:
            self._directories[copy.address] = self._reader.directories(copy.id)
        before, source.directories = source.directories, self._directories[copy.address]
        return source.directories is not before

    def _read_newer_by_rsync(self, source: Source) -> set[str]:
        """A CA's directory that rsync fetched alone is read until RRDP brings a later file.

        Returns the directories that this changes.
        """
        before, source.by_rsync = source.by_rsync, {}
        is_rrdp = source.copy is not None and source.copy.address.transport is Transport.RRDP
        newest = self._reader.newest_file
        for (transport, place), copy in list(self._cache.repositories.items()) if is_rrdp else ():
            if transport is Transport.RSYNC and place.startswith(source.key[1]):
                theirs = self._reader.directories(copy.id, [place]).get(place, ABSENT)
                if newest(theirs.id) > newest(source.directories.get(place, ABSENT).id):
                    source.by_rsync[place] = theirs
        return {place for place, _ in before.items() ^ source.by_rsync.items()}
