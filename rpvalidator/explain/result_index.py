"""Cached look-ups in the last result: each file's path, its status and its findings."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cache, cached_property, partial
from itertools import islice
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar, cast

from rpvalidator.model import uri
from rpvalidator.model.findings import Action, Status
from rpvalidator.model.limits import Limits
from rpvalidator.model.rules import Rule, Severity
from rpvalidator.objects import lenient
from rpvalidator.store.attempts import published_setup
from rpvalidator.store.result import listings, provenance, search
from rpvalidator.store.result.listings import PublishedFinding
from rpvalidator.store.result.provenance import PublishedPoint, StoredFile
from rpvalidator.store.result.published import Published

K = TypeVar("K")
V = TypeVar("V")
P = ParamSpec("P")

UNREACHED = "unreached"
VANISHED = "vanished"

_OF_ONE_FILE = (Action.REJECTED, Action.ACCEPTED, Action.IGNORED)
_POINT_FAILED = (Action.NOTHING, Action.LAST_GOOD, Action.EARLIER_MANIFEST)

MOST_REPEATED = 20
"""The limit on any list that is repeated for many objects, such as a CA's findings."""


def cached_method(method: Callable[Concatenate[K, P], V]) -> "cached_property[Callable[P, V]]":
    """As `functools.cache`, but each instance has its own cache, which goes when it does."""
    return cached_property(lambda self: cast(Callable[P, V], cache(partial(method, self))))


class PathToFile(NamedTuple):
    """The last CA that the run reached, and the stored files from that CA down to one file.

    Every file but the last is a CA certificate. `point` is None if no CA leads to the first file.
    """

    point: PublishedPoint | None
    files: tuple[StoredFile, ...]


class ResultIndex:
    """Caches its look-ups, so it must not outlive its `Published`."""

    def __init__(self, published: Published) -> None:
        self.published = published
        self.point = cache(partial(provenance.point, published))
        self.points_at = cache(partial(provenance.points_at, published))
        self.findings = cache(partial(provenance.point_findings, published))
        self._statuses = cache(partial(provenance.file_statuses, published))
        self._paths_by_key: dict[tuple[str | None, bytes], PathToFile] = {}

    def unused_files(self, *extensions: str) -> Iterator[StoredFile]:
        ids = (file_id for each in extensions for file_id in self.unused_ids[each])
        return provenance.stored_files(self.published, ids)

    @cached_property
    def unused_ids(self) -> dict[str, list[int]]:
        return search.unused_file_ids(self.published)

    @cached_property
    def unused_certificates(self) -> dict[bytes | None, list[StoredFile]]:
        files = self.unused_files(".cer")
        return grouped((lenient.subject_key_id(file.content), file) for file in files)

    @cached_method
    def ghostbusters_in(self, directory: str) -> dict[bytes | None, list[StoredFile]]:
        """The Ghostbusters records by their issuer's key, since CAs may share a directory."""
        files = provenance.stored_in(self.published, directory, ".gbr")
        return grouped((lenient.authority_key_id(file.content), file) for file in files)

    @cached_property
    def _most_depth(self) -> int:
        """The run's limit. A low limit must not hide the certificate that it rejected."""
        setup = published_setup(self.published.connection)
        limits = cast(dict[str, int], setup.options.get("limits", {}))
        return max(limits.get("depth", 0), Limits().depth)

    def lineage(self, point: PublishedPoint) -> list[PublishedPoint]:
        """The CAs from the trust anchor down to this CA."""
        above = self.lineage(self.point(point.parent_id)) if point.parent_id else []
        return [*above, point]

    def status(self, point: PublishedPoint | None, file: StoredFile) -> str:
        file_status = self._statuses(point.id).get(file.name) if point else None
        if file_status and file_status.file_id == file.id:
            return file_status.status
        return VANISHED if file.retired else Status.IGNORED.value if point else UNREACHED

    def path_to(self, file: StoredFile, depth: int = 0) -> PathToFile:
        issuer = lenient.authority_key_id(file.content)
        points = self.points_at(file.directory)
        checked_by = self._points_by_file(file.directory)[file.id] if len(points) > 1 else []
        own = next((each for each in checked_by if each.key_id == issuer), None)
        if own := own or self.point_with(issuer, file.directory):
            return PathToFile(own, (file,))
        point, files = (
            self._path_to_certificate(file.directory, issuer, depth) if issuer else (None, ())
        )
        if point is None and points:
            return PathToFile((checked_by or points)[0], (file,))
        return PathToFile(point, (*files, file))

    def path_to_departed(self, point: PublishedPoint) -> PathToFile:
        """What `path_to` gives for a file of this CA, if no CA of the tree has its directory."""
        above, files = self._path_to_certificate(point.directory, point.key_id, 0)
        return PathToFile(above, (*files, StoredFile(0, point.directory, "", False, b"")))

    def point_with(self, key_or_ta: bytes | str | None, directory: str) -> PublishedPoint | None:
        """The first CA in the directory that has this key, or is under this trust anchor."""
        return self._first_points(directory).get(key_or_ta)

    @cached_method
    def _first_points(self, directory: str) -> dict[bytes | str | None, PublishedPoint]:
        points = reversed(self.points_at(directory))
        return {key: each for each in points for key in (each.key_id, each.ta)}

    @cached_method
    def _points_by_file(self, directory: str) -> dict[int, list[PublishedPoint]]:
        """For each file, the points that gave it a status, with the best status first."""
        points = self.points_at(directory)
        judged = [(file, each) for each in points for file in self._statuses(each.id).values()]
        judged.sort(key=lambda each: -listings.BY_RANK.index(each[0].status))
        return grouped((file.file_id, point) for file, point in judged)

    def _path_to_certificate(self, directory: str | None, key_id: bytes, depth: int) -> PathToFile:
        """The path to an unused certificate for this key. A path from a reached CA is preferred.

        A certificate whose directory cannot be read matches every directory.
        """
        key = directory, key_id
        if key in self._paths_by_key or depth > self._most_depth:
            return self._paths_by_key.get(key, PathToFile(None, ()))
        self._paths_by_key[key] = PathToFile(None, ())  # ends a loop of certificates
        for file in self._certificates_of(key_id)[directory]:
            self._paths_by_key[key] = self.path_to(file, depth + 1)
            if self._paths_by_key[key].point:
                return self._paths_by_key[key]
        if directory is not None:
            for_any = self._path_to_certificate(None, key_id, depth)
            if for_any.point or not self._paths_by_key[key].files:
                self._paths_by_key[key] = for_any
        return self._paths_by_key[key]

    @cached_method
    def _certificates_of(self, key_id: bytes) -> dict[str | None, list[StoredFile]]:
        """The unused certificates for this key, by the directory that they name."""
        files = self.unused_certificates[key_id]
        return grouped((lenient.directory_in(file.content), file) for file in files)

    def why_unused(self, path: PathToFile) -> list[PublishedFinding]:
        """The findings that kept the path's first file from use, the most direct first."""
        point, file = path.point, path.files[0]
        if point is None:
            return self.unusable_anchors[file.directory][:1]
        status = self.status(point, file)
        if status == Status.VALID:
            return []
        named = [
            each for each in self.findings_about(point, file.name) if each.action != Action.ACCEPTED
        ]
        return named if named or status == Status.INVALID else self._failures(point)

    @cached_method
    def _failures(self, point: PublishedPoint) -> list[PublishedFinding]:
        found = [each for each in self.trouble(point) if each.action in _POINT_FAILED]
        return found[:MOST_REPEATED]

    def findings_about(self, point: PublishedPoint, name: str) -> list[PublishedFinding]:
        """The point's findings that are about this file."""
        return self._findings_by_name(point.id)[name]

    @cached_method
    def _findings_by_name(self, point_id: int) -> dict[str, list[PublishedFinding]]:
        return grouped(
            (name, finding)
            for finding in self.findings(point_id)
            for name in {*finding.files, uri.split_file(finding.uri)[1]}
        )

    @cached_method
    def trouble(self, point: PublishedPoint) -> list[PublishedFinding]:
        """The findings about the whole publication point, then those about fetching it."""
        own = [each for each in self.findings(point.id) if affects_whole_point(each)]
        return sorted(own, key=lambda each: each.letter is None) + self.fetch_trouble(point)

    def fetch_trouble(self, point: PublishedPoint) -> list[PublishedFinding]:
        if point.notify in self._fetched:  # RRDP worked, so an rsync failure does not matter
            return []
        addresses = (point.notify, uri.module(point.directory))
        failed = (each for address in addresses for each in self._failed_fetches[address])
        return list(islice(failed, MOST_REPEATED))

    @cached_property
    def _fetched(self) -> set[str]:
        return {each.uri for each in listings.fetches(self.published) if each.state == "ok"}

    @cached_property
    def _failed_fetches(self) -> dict[str | None, list[PublishedFinding]]:
        failed = (Action.HELD, Action.NOTHING)
        return grouped((each.uri, each) for each in self.findings(None) if each.action in failed)

    @cached_property
    def unusable_anchors(self) -> dict[bytes | str | None, list[PublishedFinding]]:
        """The `ta.unusable` findings, by the key and by the directory of the stored certificate."""
        return grouped(
            (read(provenance.anchor_certificate(self.published, finding.found)), finding)
            for finding in self.findings(None)
            if finding.code == Rule.TA_UNUSABLE
            for read in (lenient.subject_key_id, lenient.directory_in)
        )


def affects_whole_point(finding: PublishedFinding) -> bool:
    return finding.action not in _OF_ONE_FILE and finding.severity != Severity.NOTICE


def content_at(published: Published, point_id: int, name: str) -> bytes:
    """The file that the point validated under this name. Empty if there is no such file."""
    file = provenance.judged_file(published, point_id, name)
    return file.content if file else b""


def grouped(pairs: Iterable[tuple[K, V]]) -> defaultdict[K, list[V]]:
    """A key that no pair has gives an empty list."""
    groups = defaultdict[K, list[V]](list)
    for key, value in pairs:
        groups[key].append(value)
    return groups
