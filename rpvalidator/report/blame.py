"""Where a cached file hangs in the tree, and which findings kept it from being used."""

from collections import defaultdict
from functools import cache, cached_property
from typing import NamedTuple

from rpvalidator.model import uri
from rpvalidator.model.findings import Action, Rejection, Status
from rpvalidator.model.rules import Rule, Severity
from rpvalidator.objects import sketch
from rpvalidator.objects.certificate import Role, decode_certificate
from rpvalidator.store import reports, tracing
from rpvalidator.store.published import Published
from rpvalidator.store.reports import Reported
from rpvalidator.store.tracing import Held, Place

UNREACHED = "unreached"
VANISHED = "vanished"

_OF_ONE_FILE = (Action.REJECTED, Action.ACCEPTED, Action.IGNORED)
_SETS_FILES_ASIDE = (Action.NOTHING, Action.LAST_GOOD, Action.EARLIER_MANIFEST)
_DEEPEST = 32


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
        self.place = cache(lambda point_id: tracing.place(published, point_id))
        self.places_at = cache(lambda directory: tracing.places_at(published, directory))
        self.findings = cache(lambda point_id: tracing.point_findings(published, point_id))
        self._findings_by_name = cache(self._index_findings)
        self._above: dict[tuple[str, bytes], Descent] = {}

    def lineage(self, place: Place) -> list[Place]:
        """From the trust anchor down."""
        above = self.lineage(self.place(place.parent_id)) if place.parent_id else []
        return [*above, place]

    def status(self, place: Place | None, file: Held) -> str:
        verdict = tracing.verdict(self.published, place.id, file.name) if place else None
        if verdict and verdict[0] == file.id:
            return verdict[1]
        return VANISHED if file.retired else Status.IGNORED.value if place else UNREACHED

    def descent(self, file: Held, depth: int = 0) -> Descent:
        issuer = sketch.authority_key_id(file.content)
        places = self.places_at(file.directory)
        if len(places) > 1:
            order = (Status.VALID, Status.INVALID, Status.IGNORED, VANISHED)
            places = sorted(places, key=lambda each: order.index(self.status(each, file)))
        if own := next((each for each in places if each.key_id == issuer), None):
            return Descent(own, (file,))
        place, files = self._certified(file.directory, issuer, depth) if issuer else (None, ())
        if place is None and places:
            return Descent(places[0], (file,))
        return Descent(place, (*files, file))

    def _certified(self, directory: str, key_id: bytes, depth: int) -> Descent:
        """The way to an unused certificate for this CA, one that meets the tree if any does."""
        key = directory, key_id
        if key in self._above or depth > _DEEPEST:
            return self._above.get(key, Descent(None, ()))
        self._above[key] = Descent(None, ())  # ends a loop of certificates
        for file_id in self._unused_certificates.get(key_id, ()):
            file = tracing.held(self.published, file_id)
            certificate = sketch.certificate_in(file.content) if file else None
            publication = certificate.publication if certificate else None
            if file and (publication is None or publication.directory == directory):
                self._above[key] = self.descent(file, depth + 1)
                if self._above[key].place:
                    break
        return self._above[key]

    @cached_property
    def _unused_certificates(self) -> dict[bytes | None, list[int]]:
        by_key = defaultdict[bytes | None, list[int]](list)
        for file in tracing.unused_files(self.published, [".cer"]):
            by_key[sketch.subject_key_id(file.content)].append(file.id)
        return by_key

    def faults(self, descent: Descent) -> list[Reported]:
        """Why the first of the files was not used, the most direct cause first."""
        place, file = descent.place, descent.files[0]
        if place is None:
            return self._anchor_faults(file)
        status = self.status(place, file)
        if status == Status.VALID:
            return []
        named = [each for each in self.naming(place, file.name) if each.action != Action.ACCEPTED]
        if status == Status.INVALID or named:
            return named
        return [each for each in self.trouble(place) if each.action in _SETS_FILES_ASIDE]

    def naming(self, place: Place, name: str) -> list[Reported]:
        """The point's findings that are about this file."""
        return self._findings_by_name(place.id).get(name, [])

    def _index_findings(self, point_id: int) -> dict[str, list[Reported]]:
        by_name = defaultdict[str, list[Reported]](list)
        for finding in self.findings(point_id):
            for name in {*finding.files, uri.split_file(finding.uri)[1]}:
                by_name[name].append(finding)
        return by_name

    def trouble(self, place: Place) -> list[Reported]:
        """What is wrong with the point as a whole, then with fetching it."""
        own = [each for each in self.findings(place.id) if is_of_a_point(each)]
        return sorted(own, key=lambda each: each.letter is None) + self.fetch_trouble(place)

    def fetch_trouble(self, place: Place) -> list[Reported]:
        if place.notify in self._fetched:  # then it is nothing to this point if rsync failed
            return []
        addresses = (place.notify, uri.module(place.directory))
        return [each for address in addresses for each in self._failed_fetches.get(address, ())]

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

    def _anchor_faults(self, file: Held) -> list[Reported]:
        """An unusable trust anchor is to blame for the files that its held certificate issued."""
        for finding in self.findings(None):
            if finding.code == Rule.TA_UNUSABLE:
                data = tracing.anchor_certificate(self.published, finding.found)
                try:
                    publication = decode_certificate(data, Role.TRUST_ANCHOR).publication
                except Rejection:
                    continue
                if publication and publication.directory == file.directory:
                    return [finding]
        return []


def is_of_a_point(finding: Reported) -> bool:
    return finding.action not in _OF_ONE_FILE and finding.severity != Severity.NOTICE
