"""Cached look-ups in the last result: each file's path, its status and its findings."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cache, cached_property
from itertools import islice
from typing import NamedTuple, TypeVar

from rpvalidator.model import uri
from rpvalidator.model.findings import Action, Rejection, Status
from rpvalidator.model.rules import Rule, Severity
from rpvalidator.objects import lenient
from rpvalidator.objects.certificate import Role, decode_certificate
from rpvalidator.store.result import provenance, reports
from rpvalidator.store.result.provenance import Held, Place
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.reports import Reported

K = TypeVar("K")
V = TypeVar("V")

UNREACHED = "unreached"
VANISHED = "vanished"

_OF_ONE_FILE = (Action.REJECTED, Action.ACCEPTED, Action.IGNORED)
_POINT_FAILED = (Action.NOTHING, Action.LAST_GOOD, Action.EARLIER_MANIFEST)
_BEST_FIRST: tuple[str, ...] = (Status.VALID, Status.INVALID, Status.IGNORED)
_MOST_DEPTH = 32

MOST_REPEATED = 20
"""The limit on any list that is repeated for many objects, such as a CA's findings."""


class PathToFile(NamedTuple):
    """The last CA that the run reached, and the stored files from that CA down to one file.

    Every file but the last is a CA certificate. `place` is None if no CA leads to the first file.
    """

    place: Place | None
    files: tuple[Held, ...]


class ResultIndex:
    """Caches its look-ups, so it must not outlive its `Published`."""

    def __init__(self, published: Published) -> None:
        self.published = published
        self.place = cache(lambda point_id: provenance.place(published, point_id))
        self.places_at = cache(lambda directory: provenance.places_at(published, directory))
        self.findings = cache(lambda point_id: provenance.point_findings(published, point_id))
        self.trouble = cache(self._find_trouble)
        self.ghostbusters_in = cache(self._index_ghostbusters)
        self._point_failures = cache(self._find_point_failures)
        self._findings_by_name = cache(self._index_findings)
        self._findings_by_key = cache(self._index_findings_by_key)
        self._first_places = cache(self._index_places)
        self._points_by_file = cache(self._index_points)
        self._certificates_of = cache(self._index_certificates)
        self._paths_by_key: dict[tuple[str | None, bytes], PathToFile] = {}

    def lineage(self, place: Place) -> list[Place]:
        """The CAs from the trust anchor down to this CA."""
        above = self.lineage(self.place(place.parent_id)) if place.parent_id else []
        return [*above, place]

    def status(self, place: Place | None, file: Held) -> str:
        file_status = provenance.file_status(self.published, place.id, file.name) if place else None
        if file_status and file_status.file_id == file.id:
            return file_status.status
        return VANISHED if file.retired else Status.IGNORED.value if place else UNREACHED

    def path_to(self, file: Held, depth: int = 0) -> PathToFile:
        issuer = lenient.authority_key_id(file.content)
        places = self.places_at(file.directory)
        checked_by = (
            self._points_by_file(file.directory).get(file.id, []) if len(places) > 1 else []
        )
        own = next((each for each in checked_by if each.key_id == issuer), None)
        if own := own or self.place_with(issuer, file.directory):
            return PathToFile(own, (file,))
        place, files = (
            self._path_to_certificate(file.directory, issuer, depth) if issuer else (None, ())
        )
        if place is None and places:
            return PathToFile((checked_by or places)[0], (file,))
        return PathToFile(place, (*files, file))

    def place_with(self, key_id: bytes | None, directory: str) -> Place | None:
        return self._first_places(directory).get(key_id or b"")

    def place_under(self, ta: str, directory: str) -> Place | None:
        return self._first_places(directory).get(ta)

    def _index_places(self, directory: str) -> dict[bytes | str, Place]:
        """The first CA with each key, and the first CA under each trust anchor."""
        places = reversed(self.places_at(directory))
        return {key: each for each in places for key in (each.key_id, each.ta)}

    def _index_points(self, directory: str) -> dict[int, list[Place]]:
        """For each file, the points that gave it a status, with the best status first."""
        statuses = provenance.statuses_at(self.published, directory)
        best_first = sorted(statuses, key=lambda each: _BEST_FIRST.index(each[1].status))
        return _grouped((file.file_id, self.place(point_id)) for point_id, file in best_first)

    def _path_to_certificate(self, directory: str | None, key_id: bytes, depth: int) -> PathToFile:
        """The path to an unused certificate for this key. A path from a reached CA is preferred.

        A certificate whose directory cannot be read matches every directory.
        """
        key = directory, key_id
        if key in self._paths_by_key or depth > _MOST_DEPTH:
            return self._paths_by_key.get(key, PathToFile(None, ()))
        self._paths_by_key[key] = PathToFile(None, ())  # ends a loop of certificates
        for file_id in self._certificates_of(key_id).get(directory, ()):
            if file := provenance.held(self.published, file_id):
                self._paths_by_key[key] = self.path_to(file, depth + 1)
                if self._paths_by_key[key].place:
                    return self._paths_by_key[key]
        if directory is not None:
            for_any = self._path_to_certificate(None, key_id, depth)
            if for_any.place or not self._paths_by_key[key].files:
                self._paths_by_key[key] = for_any
        return self._paths_by_key[key]

    def _index_certificates(self, key_id: bytes) -> dict[str | None, list[int]]:
        """The unused certificates for this key, by the directory that they name."""
        by_directory = defaultdict[str | None, list[int]](list)
        for file_id in self._unused_certificates.get(key_id, ()):
            file = provenance.held(self.published, file_id)
            certificate = lenient.certificate_in(file.content) if file else None
            publication = certificate.publication if certificate else None
            by_directory[publication.directory if publication else None].append(file_id)
        return by_directory

    def _index_ghostbusters(self, directory: str) -> dict[bytes | None, list[Held]]:
        """The Ghostbusters records by their issuer's key, since CAs may share a directory."""
        files = provenance.held_in(self.published, directory, ".gbr")
        return _grouped((lenient.authority_key_id(file.content), file) for file in files)

    @cached_property
    def _unused_certificates(self) -> dict[bytes | None, list[int]]:
        files = provenance.unused_files(self.published, [".cer"])
        return _grouped((lenient.subject_key_id(file.content), file.id) for file in files)

    def why_unused(self, path: PathToFile) -> list[Reported]:
        """The findings that kept the path's first file from use, the most direct first."""
        place, file = path.place, path.files[0]
        if place is None:
            return self._unusable_anchors.get(file.directory, [])
        status = self.status(place, file)
        if status == Status.VALID:
            return []
        named = [
            each for each in self.findings_about(place, file.name) if each.action != Action.ACCEPTED
        ]
        if status == Status.INVALID or named:
            return named
        return self._point_failures(place)

    def _find_point_failures(self, place: Place) -> list[Reported]:
        found = [each for each in self.trouble(place) if each.action in _POINT_FAILED]
        return found[:MOST_REPEATED]

    def finding(self, place: Place, code: str | None, location: str) -> Reported | None:
        return self._findings_by_key(place.id).get((code, location))

    def _index_findings_by_key(self, point_id: int) -> dict[tuple[str | None, str], Reported]:
        return {(each.code, each.uri): each for each in reversed(self.findings(point_id))}

    def findings_about(self, place: Place, name: str) -> list[Reported]:
        """The point's findings that are about this file."""
        return self._findings_by_name(place.id).get(name, [])

    def _index_findings(self, point_id: int) -> dict[str, list[Reported]]:
        return _grouped(
            (name, finding)
            for finding in self.findings(point_id)
            for name in {*finding.files, uri.split_file(finding.uri)[1]}
        )

    def _find_trouble(self, place: Place) -> list[Reported]:
        """The findings about the whole publication point, then those about fetching it."""
        own = [each for each in self.findings(place.id) if affects_whole_point(each)]
        return sorted(own, key=lambda each: each.letter is None) + self.fetch_trouble(place)

    def fetch_trouble(self, place: Place) -> list[Reported]:
        if place.notify in self._fetched:  # RRDP worked, so an rsync failure does not matter
            return []
        addresses = (place.notify, uri.module(place.directory))
        failed = (each for address in addresses for each in self._failed_fetches.get(address, ()))
        return list(islice(failed, MOST_REPEATED))

    @cached_property
    def _fetched(self) -> set[str]:
        return {each.uri for each in reports.fetches(self.published) if each.state == "ok"}

    @cached_property
    def _failed_fetches(self) -> dict[str | None, list[Reported]]:
        failed = (Action.HELD, Action.NOTHING)
        return _grouped((each.uri, each) for each in self.findings(None) if each.action in failed)

    @cached_property
    def _unusable_anchors(self) -> dict[str, list[Reported]]:
        """The `ta.unusable` findings, by the directory that the stored certificate names."""
        by_directory: dict[str, list[Reported]] = {}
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


def affects_whole_point(finding: Reported) -> bool:
    return finding.action not in _OF_ONE_FILE and finding.severity != Severity.NOTICE


def content_at(published: Published, point_id: int, name: str) -> bytes:
    """The file that the point validated under this name. Empty if there is no such file."""
    status = provenance.file_status(published, point_id, name)
    file = provenance.held(published, status.file_id) if status else None
    return file.content if file else b""


def _grouped(pairs: Iterable[tuple[K, V]]) -> dict[K, list[V]]:
    groups = defaultdict[K, list[V]](list)
    for key, value in pairs:
        groups[key].append(value)
    return groups
