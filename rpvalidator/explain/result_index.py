"""Cached look-ups in the last result: each file's path, its status and its findings."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache, cached_property
from itertools import islice
from typing import NamedTuple, TypeVar, cast

from rpvalidator.model import uri
from rpvalidator.model.findings import Action, Rejection, Status
from rpvalidator.model.limits import Limits
from rpvalidator.model.rules import Rule, Severity
from rpvalidator.objects import lenient
from rpvalidator.objects.certificate import Role, decode_certificate
from rpvalidator.store.attempts import published_setup
from rpvalidator.store.result import listings, provenance, search
from rpvalidator.store.result.listings import PublishedFinding
from rpvalidator.store.result.provenance import PublishedPoint, StoredFile
from rpvalidator.store.result.published import Published

K = TypeVar("K")
V = TypeVar("V")

UNREACHED = "unreached"
VANISHED = "vanished"

_OF_ONE_FILE = (Action.REJECTED, Action.ACCEPTED, Action.IGNORED)
_POINT_FAILED = (Action.NOTHING, Action.LAST_GOOD, Action.EARLIER_MANIFEST)

MOST_REPEATED = 20
"""The limit on any list that is repeated for many objects, such as a CA's findings."""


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
        self.point = cache(lambda point_id: provenance.point(published, point_id))
        self.points_at = cache(lambda directory: provenance.points_at(published, directory))
        self.findings = cache(lambda point_id: provenance.point_findings(published, point_id))
        self.trouble = cache(self._find_trouble)
        self.ghostbusters_in = cache(self._index_ghostbusters)
        self._statuses = cache(lambda point_id: provenance.file_statuses(published, point_id))
        self._point_failures = cache(self._find_point_failures)
        self._findings_by_name = cache(self._index_findings)
        self._findings_by_key = cache(self._index_findings_by_key)
        self._first_points = cache(self._index_points)
        self._points_by_file = cache(self._index_files)
        self._certificates_of = cache(self._index_certificates)
        self._paths_by_key: dict[tuple[str | None, bytes], PathToFile] = {}

    def unused_files(self, *extensions: str) -> Iterator[StoredFile]:
        ids = (file_id for each in extensions for file_id in self.unused_ids[each])
        return provenance.stored_files(self.published, ids)

    @cached_property
    def unused_ids(self) -> dict[str, list[int]]:
        return search.unused_file_ids(self.published)

    @cached_property
    def _most_depth(self) -> int:
        """The run's limit. A low limit must not hide the certificate that it rejected."""
        setup = published_setup(self.published.connection)
        limits = cast(dict[str, int], setup.options.get("limits", {}) if setup else {})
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
        checked_by = (
            self._points_by_file(file.directory).get(file.id, []) if len(points) > 1 else []
        )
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

    def point_with(self, key_id: bytes | None, directory: str) -> PublishedPoint | None:
        return self._first_points(directory).get(key_id or b"")

    def point_under(self, ta: str, directory: str) -> PublishedPoint | None:
        return self._first_points(directory).get(ta)

    def _index_points(self, directory: str) -> dict[bytes | str, PublishedPoint]:
        """The first CA with each key, and the first CA under each trust anchor."""
        points = reversed(self.points_at(directory))
        return {key: each for each in points for key in (each.key_id, each.ta)}

    def _index_files(self, directory: str) -> dict[int, list[PublishedPoint]]:
        """For each file, the points that gave it a status, with the best status first."""
        statuses = provenance.statuses_at(self.published, directory)
        best_first = sorted(statuses, key=lambda each: -listings.BY_RANK.index(each[1].status))
        return _grouped((file.file_id, self.point(point_id)) for point_id, file in best_first)

    def _path_to_certificate(self, directory: str | None, key_id: bytes, depth: int) -> PathToFile:
        """The path to an unused certificate for this key. A path from a reached CA is preferred.

        A certificate whose directory cannot be read matches every directory.
        """
        key = directory, key_id
        if key in self._paths_by_key or depth > self._most_depth:
            return self._paths_by_key.get(key, PathToFile(None, ()))
        self._paths_by_key[key] = PathToFile(None, ())  # ends a loop of certificates
        for file in self._certificates_of(key_id).get(directory, ()):
            self._paths_by_key[key] = self.path_to(file, depth + 1)
            if self._paths_by_key[key].point:
                return self._paths_by_key[key]
        if directory is not None:
            for_any = self._path_to_certificate(None, key_id, depth)
            if for_any.point or not self._paths_by_key[key].files:
                self._paths_by_key[key] = for_any
        return self._paths_by_key[key]

    def _index_certificates(self, key_id: bytes) -> dict[str | None, list[StoredFile]]:
        """The unused certificates for this key, by the directory that they name."""
        files = self._unused_certificates.get(key_id, ())
        return _grouped((lenient.directory_in(file.content), file) for file in files)

    def _index_ghostbusters(self, directory: str) -> dict[bytes | None, list[StoredFile]]:
        """The Ghostbusters records by their issuer's key, since CAs may share a directory."""
        files = provenance.stored_in(self.published, directory, ".gbr")
        return _grouped((lenient.authority_key_id(file.content), file) for file in files)

    @cached_property
    def _unused_certificates(self) -> dict[bytes | None, list[StoredFile]]:
        files = self.unused_files(".cer")
        return _grouped((lenient.subject_key_id(file.content), file) for file in files)

    def why_unused(self, path: PathToFile) -> list[PublishedFinding]:
        """The findings that kept the path's first file from use, the most direct first."""
        point, file = path.point, path.files[0]
        if point is None:
            return self._unusable_anchors.get(file.directory, [])
        status = self.status(point, file)
        if status == Status.VALID:
            return []
        named = [
            each for each in self.findings_about(point, file.name) if each.action != Action.ACCEPTED
        ]
        if status == Status.INVALID or named:
            return named
        return self._point_failures(point)

    def _find_point_failures(self, point: PublishedPoint) -> list[PublishedFinding]:
        found = [each for each in self.trouble(point) if each.action in _POINT_FAILED]
        return found[:MOST_REPEATED]

    def finding(
        self, point: PublishedPoint, code: str | None, location: str
    ) -> PublishedFinding | None:
        return self._findings_by_key(point.id).get((code, location))

    def _index_findings_by_key(
        self, point_id: int
    ) -> dict[tuple[str | None, str], PublishedFinding]:
        return {(each.code, each.uri): each for each in reversed(self.findings(point_id))}

    def findings_about(self, point: PublishedPoint, name: str) -> list[PublishedFinding]:
        """The point's findings that are about this file."""
        return self._findings_by_name(point.id).get(name, [])

    def _index_findings(self, point_id: int) -> dict[str, list[PublishedFinding]]:
        return _grouped(
            (name, finding)
            for finding in self.findings(point_id)
            for name in {*finding.files, uri.split_file(finding.uri)[1]}
        )

    def _find_trouble(self, point: PublishedPoint) -> list[PublishedFinding]:
        """The findings about the whole publication point, then those about fetching it."""
        own = [each for each in self.findings(point.id) if affects_whole_point(each)]
        return sorted(own, key=lambda each: each.letter is None) + self.fetch_trouble(point)

    def fetch_trouble(self, point: PublishedPoint) -> list[PublishedFinding]:
        if point.notify in self._fetched:  # RRDP worked, so an rsync failure does not matter
            return []
        addresses = (point.notify, uri.module(point.directory))
        failed = (each for address in addresses for each in self._failed_fetches.get(address, ()))
        return list(islice(failed, MOST_REPEATED))

    @cached_property
    def _fetched(self) -> set[str]:
        return {each.uri for each in listings.fetches(self.published) if each.state == "ok"}

    @cached_property
    def _failed_fetches(self) -> dict[str | None, list[PublishedFinding]]:
        failed = (Action.HELD, Action.NOTHING)
        return _grouped((each.uri, each) for each in self.findings(None) if each.action in failed)

    @cached_property
    def _unusable_anchors(self) -> dict[str, list[PublishedFinding]]:
        """The `ta.unusable` findings, by the directory that the stored certificate names."""
        by_directory: dict[str, list[PublishedFinding]] = {}
        for finding in self.findings(None):
            if finding.code == Rule.TA_UNUSABLE:
                data = provenance.anchor_certificate(self.published, finding.found)
                try:
                    publication = decode_certificate(data, Role.TRUST_ANCHOR).publication
                except Rejection:
                    continue
                if publication:
                    by_directory.setdefault(publication.directory, [finding])
        return by_directory


def affects_whole_point(finding: PublishedFinding) -> bool:
    return finding.action not in _OF_ONE_FILE and finding.severity != Severity.NOTICE


def content_at(published: Published, point_id: int, name: str) -> bytes:
    """The file that the point validated under this name. Empty if there is no such file."""
    status = provenance.file_status(published, point_id, name)
    file = provenance.stored_file(published, status.file_id) if status else None
    return file.content if file else b""


def _grouped(pairs: Iterable[tuple[K, V]]) -> dict[K, list[V]]:
    groups = defaultdict[K, list[V]](list)
    for key, value in pairs:
        groups[key].append(value)
    return groups
