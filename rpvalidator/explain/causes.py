"""Where a cached file hangs in the tree, and which findings kept it from being used."""

from collections import defaultdict
from functools import cache, cached_property
from itertools import islice
from typing import NamedTuple

from rpvalidator.model import uri
from rpvalidator.model.findings import Action, Rejection, Status
from rpvalidator.model.rules import Rule, Severity
from rpvalidator.objects import lenient
from rpvalidator.objects.certificate import Role, decode_certificate
from rpvalidator.store.result import provenance, reports
from rpvalidator.store.result.provenance import Held, Place
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.reports import Reported

UNREACHED = "unreached"
VANISHED = "vanished"

_OF_ONE_FILE = (Action.REJECTED, Action.ACCEPTED, Action.IGNORED)
_SETS_FILES_ASIDE = (Action.NOTHING, Action.LAST_GOOD, Action.EARLIER_MANIFEST)
_BEST_FIRST: tuple[str, ...] = (Status.VALID, Status.INVALID, Status.IGNORED)
_DEEPEST = 32

MOST_REPEATED = 20
"""Bounds each list that is shown again for every object that it bears on."""


class Descent(NamedTuple):
    """The last CA that the run reached, then the cached files down to the one in question.

    All the files but the last are CA certificates. With no place, nothing leads to the first.
    """

    place: Place | None
    files: tuple[Held, ...]


class Blame:
    """Remembers what it looks up, so it lives only as long as its `Published`."""

    def __init__(self, published: Published) -> None:
        self.published = published
        self.place = cache(lambda point_id: provenance.place(published, point_id))
        self.places_at = cache(lambda directory: provenance.places_at(published, directory))
        self.findings = cache(lambda point_id: provenance.point_findings(published, point_id))
        self.trouble = cache(self._gather_trouble)
        self.records_in = cache(self._index_ghostbusters)
        self._setting_aside = cache(self._gather_setting_aside)
        self._findings_by_name = cache(self._index_findings)
        self._findings_by_key = cache(self._index_findings_by_key)
        self._first_places = cache(self._index_places)
        self._judges = cache(self._index_judges)
        self._certificates_of = cache(self._index_certificates)
        self._above: dict[tuple[str | None, bytes], Descent] = {}

    def lineage(self, place: Place) -> list[Place]:
        """From the trust anchor down."""
        above = self.lineage(self.place(place.parent_id)) if place.parent_id else []
        return [*above, place]

    def status(self, place: Place | None, file: Held) -> str:
        file_status = provenance.file_status(self.published, place.id, file.name) if place else None
        if file_status and file_status.file_id == file.id:
            return file_status.status
        return VANISHED if file.retired else Status.IGNORED.value if place else UNREACHED

    def descent(self, file: Held, depth: int = 0) -> Descent:
        issuer = lenient.authority_key_id(file.content)
        places = self.places_at(file.directory)
        judges = self._judges(file.directory).get(file.id, []) if len(places) > 1 else []
        own = next((each for each in judges if each.key_id == issuer), None)
        if own := own or self.place_with(issuer, file.directory):
            return Descent(own, (file,))
        place, files = self._certified(file.directory, issuer, depth) if issuer else (None, ())
        if place is None and places:
            return Descent((judges or places)[0], (file,))
        return Descent(place, (*files, file))

    def place_with(self, key_id: bytes | None, directory: str) -> Place | None:
        return self._first_places(directory).get(key_id or b"")

    def place_under(self, ta: str, directory: str) -> Place | None:
        return self._first_places(directory).get(ta)

    def _index_places(self, directory: str) -> dict[bytes | str, Place]:
        """The first with each key, and the first under each trust anchor."""
        places = reversed(self.places_at(directory))
        return {key: each for each in places for key in (each.key_id, each.ta)}

    def _index_judges(self, directory: str) -> dict[int, list[Place]]:
        """For each file, the points that judged it, those that thought best of it first."""
        statuses = provenance.statuses_at(self.published, directory)
        by_file = defaultdict[int, list[Place]](list)
        for point_id, file in sorted(statuses, key=lambda each: _BEST_FIRST.index(each[1].status)):
            by_file[file.file_id].append(self.place(point_id))
        return by_file

    def _certified(self, directory: str | None, key_id: bytes, depth: int) -> Descent:
        """The way to an unused certificate for this CA, one that meets the tree if any does.

        A certificate whose directory cannot be read may be for any.
        """
        key = directory, key_id
        if key in self._above or depth > _DEEPEST:
            return self._above.get(key, Descent(None, ()))
        self._above[key] = Descent(None, ())  # ends a loop of certificates
        for file_id in self._certificates_of(key_id).get(directory, ()):
            if file := provenance.held(self.published, file_id):
                self._above[key] = self.descent(file, depth + 1)
                if self._above[key].place:
                    return self._above[key]
        if directory is not None:
            for_any = self._certified(None, key_id, depth)
            if for_any.place or not self._above[key].files:
                self._above[key] = for_any
        return self._above[key]

    def _index_certificates(self, key_id: bytes) -> dict[str | None, list[int]]:
        """The unused ones for this key, by the directory that they name."""
        by_directory = defaultdict[str | None, list[int]](list)
        for file_id in self._unused_certificates.get(key_id, ()):
            file = provenance.held(self.published, file_id)
            certificate = lenient.certificate_in(file.content) if file else None
            publication = certificate.publication if certificate else None
            by_directory[publication.directory if publication else None].append(file_id)
        return by_directory

    def _index_ghostbusters(self, directory: str) -> dict[bytes | None, list[Held]]:
        """By their issuer's key, since many CAs may share the directory."""
        by_issuer = defaultdict[bytes | None, list[Held]](list)
        for file in provenance.held_in(self.published, directory, ".gbr"):
            by_issuer[lenient.authority_key_id(file.content)].append(file)
        return by_issuer

    @cached_property
    def _unused_certificates(self) -> dict[bytes | None, list[int]]:
        by_key = defaultdict[bytes | None, list[int]](list)
        for file in provenance.unused_files(self.published, [".cer"]):
            by_key[lenient.subject_key_id(file.content)].append(file.id)
        return by_key

    def faults(self, descent: Descent) -> list[Reported]:
        """Why the first of the files was not used, the most direct cause first."""
        place, file = descent.place, descent.files[0]
        if place is None:
            return self._anchor_faults.get(file.directory, [])
        status = self.status(place, file)
        if status == Status.VALID:
            return []
        named = [each for each in self.naming(place, file.name) if each.action != Action.ACCEPTED]
        if status == Status.INVALID or named:
            return named
        return self._setting_aside(place)

    def _gather_setting_aside(self, place: Place) -> list[Reported]:
        found = [each for each in self.trouble(place) if each.action in _SETS_FILES_ASIDE]
        return found[:MOST_REPEATED]

    def finding(self, place: Place, code: str | None, location: str) -> Reported | None:
        return self._findings_by_key(place.id).get((code, location))

    def _index_findings_by_key(self, point_id: int) -> dict[tuple[str | None, str], Reported]:
        return {(each.code, each.uri): each for each in reversed(self.findings(point_id))}

    def naming(self, place: Place, name: str) -> list[Reported]:
        """The point's findings that are about this file."""
        return self._findings_by_name(place.id).get(name, [])

    def _index_findings(self, point_id: int) -> dict[str, list[Reported]]:
        by_name = defaultdict[str, list[Reported]](list)
        for finding in self.findings(point_id):
            for name in {*finding.files, uri.split_file(finding.uri)[1]}:
                by_name[name].append(finding)
        return by_name

    def _gather_trouble(self, place: Place) -> list[Reported]:
        """What is wrong with the point as a whole, then with fetching it."""
        own = [each for each in self.findings(place.id) if is_of_a_point(each)]
        return sorted(own, key=lambda each: each.letter is None) + self.fetch_trouble(place)

    def fetch_trouble(self, place: Place) -> list[Reported]:
        if place.notify in self._fetched:  # then it is nothing to this point if rsync failed
            return []
        addresses = (place.notify, uri.module(place.directory))
        failed = (each for address in addresses for each in self._failed_fetches.get(address, ()))
        return list(islice(failed, MOST_REPEATED))

    @cached_property
    def _fetched(self) -> set[str]:
        return {each.uri for each in reports.fetches(self.published) if each.state == "ok"}

    @cached_property
    def _failed_fetches(self) -> dict[str | None, list[Reported]]:
        by_address = defaultdict[str | None, list[Reported]](list)
        for finding in self.findings(None):
            if finding.action in (Action.HELD, Action.NOTHING):
                by_address[finding.uri].append(finding)
        return by_address

    @cached_property
    def _anchor_faults(self) -> dict[str, list[Reported]]:
        """An unusable trust anchor is to blame for the files that its held certificate issued."""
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


def is_of_a_point(finding: Reported) -> bool:
    return finding.action not in _OF_ONE_FILE and finding.severity != Severity.NOTICE
