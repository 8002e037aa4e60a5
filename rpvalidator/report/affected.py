"""A few of the prefixes that one finding affects, found without reading the rest of the result.

`effects.py` counts them all, and has to read every point and every unused file to do so.
"""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import islice
from typing import NamedTuple, TypeVar

from rpvalidator.explain.claims import Scope, VrpClaim, claims_in
from rpvalidator.explain.explainer import Explainer
from rpvalidator.explain.result_index import affects_whole_point
from rpvalidator.model import uri
from rpvalidator.model.findings import Action, Status
from rpvalidator.model.resources import Prefix, Resources
from rpvalidator.model.rules import WATCHED
from rpvalidator.objects import lenient
from rpvalidator.store.result import browsing, provenance
from rpvalidator.store.result.provenance import PublishedPoint, StoredFile
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.reports import PublishedFinding

T = TypeVar("T")

SHOWN = 6
_TAKEN = SHOWN + 1  # one more tells that there are more
_MOST_POINTS = 100


class Affected(NamedTuple):
    """Each list has at most one item more than `SHOWN`."""

    lost: list[VrpClaim]  # served by a run that is in the history
    claimed: list[VrpClaim]  # by an unused ROA, and never served
    at_risk: list[VrpClaim]  # served from a point or repository in trouble
    held: list[str]  # the resources of a CA that is rejected or in trouble


class AffectedPrefixes:
    def __init__(self, published: Published) -> None:
        self._published, self._explainer = published, Explainer(published, Scope())
        self._held_by = cache(lambda point: _first_ranges(self._explainer.resources(point)))

    def of(self, finding: PublishedFinding) -> Affected:
        if finding.code in WATCHED:  # it names its route, and its CA may be sound
            return Affected([], [], [], [])
        published, is_whole = self._published, affects_whole_point(finding)
        points = self._points_of(finding)
        files = _first(self._unused_files(finding, points))
        claims = _first(self._unserved(files))
        was_served = [
            each
            for each in claims
            if provenance.was_served(published, each.asn, each.prefix, each.max_length)
        ]
        recorded = _first(
            VrpClaim(Prefix.unpack(packed), most, asn)
            for packed, most, asn in browsing.lost_through(published, finding.code, finding.uri)
        )
        sources = (each for point in points for each in provenance.sources_at(published, point.id))
        if is_whole and finding.publication_point:
            held = _first(each for point in points for each in self._held_by(point))
        else:
            certificates = (file.content for file in files if file.name.endswith(".cer"))
            held = _first(r for c in certificates for r in _first_ranges(lenient.resources_in(c)))
        return Affected(
            _first([*recorded, *was_served]),
            [each for each in claims if each not in was_served],
            _first(map(VrpClaim.of, sources)) if is_whole else [],
            held,
        )

    def _points_of(self, finding: PublishedFinding) -> list[PublishedPoint]:
        if finding.publication_point:
            return self._explainer.index.points_at(finding.publication_point)[:_TAKEN]
        if finding.action in (Action.HELD, Action.NOTHING):  # a fetch that nothing made up for
            return list(
                islice(browsing.points_served_by(self._published, finding.uri), _MOST_POINTS)
            )
        return []

    def _unused_files(
        self, finding: PublishedFinding, points: list[PublishedPoint]
    ) -> Iterator[StoredFile]:
        """The files that the finding names, or the ROAs of a point of which nothing was used."""
        published, directory = self._published, finding.publication_point
        if not directory or finding.action == Action.ACCEPTED:
            return
        if finding.action == Action.NOTHING and not any(each.usable for each in points):
            yield from provenance.stored_in(published, directory, ".roa")
            return
        for name in (uri.split_file(finding.uri)[1], *finding.files[:_TAKEN]):
            statuses = (provenance.file_status(published, each.id, name) for each in points)
            valid = {each.file_id for each in statuses if each and each.status == Status.VALID}
            newest = provenance.stored_at(published, directory + name)[:1]
            yield from (file for file in newest if file.id not in valid)

    def _unserved(self, files: list[StoredFile]) -> Iterator[VrpClaim]:
        claims = (each for file in files for each in claims_in(file.name, file.content))
        served = self._explainer.served
        return (each for each in claims if isinstance(each, VrpClaim) and each not in served)


def _first(items: Iterable[T]) -> list[T]:
    """Without repeats."""
    found: dict[T, None] = {}
    for item in items:
        found[item] = None
        if len(found) == _TAKEN:
            break
    return list(found)


def _first_ranges(resources: Resources) -> list[str]:
    return resources.first(_TAKEN).items()
