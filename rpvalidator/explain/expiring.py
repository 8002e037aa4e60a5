"""What will lapse unless something is reissued, and which link of its path ends first."""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import groupby
from typing import NamedTuple

from rpvalidator.explain.claims import Claim, Origin, Providers, Router, Scope
from rpvalidator.model.policy import ManifestPolicy
from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import NEVER
from rpvalidator.objects import lenient
from rpvalidator.store.result import provenance
from rpvalidator.store.result.provenance import AsSource, Place, VrpSource
from rpvalidator.store.result.published import Published


class End(NamedTuple):
    at: int
    link: str  # ee-certificate, ca-certificate, ta-certificate, crl or manifest
    uri: str


class Lapse(NamedTuple):
    end: End
    payload: Claim
    uri: str  # of the object that gives the payload

    def record(self) -> dict[str, object]:
        at, link, location = self.end
        ending = {"expires": at, "link": link, "link_uri": location, "uri": self.uri}
        return self.payload.record() | ending


_ENDLESS = End(NEVER, "", "")


def expiring(
    published: Published, within: int, asn: int | None = None, prefix: Prefix | None = None
) -> list[Lapse]:
    """Soonest first. A payload that several objects give lasts as long as the last of them."""
    ends = _Ends(published, published.now + within)
    if asn is None and prefix is None:
        sources: Iterable[VrpSource] = provenance.sources_ending(
            published, ends.horizon, ends.ending_points()
        )
    else:
        scope = Scope((), (prefix,)) if prefix else Scope((asn or 0,))
        chosen = (each for each in scope.sources(published) if asn in (None, each.asn))
        sources = sorted(chosen, key=lambda each: (each.packed, each.max_length, each.asn))
    lapses = [
        Lapse(last[0], Origin(Prefix.unpack(packed), max_length, origin), last[1])
        for (origin, packed, max_length), same in groupby(sources, lambda each: each[:3])
        if (last := ends.last_of(same))
    ]
    if prefix is None:
        lapses += _of_keys(ends, provenance.key_sources(published, asn))
        left_out = provenance.customers_left_out(published, asn)
        providers = provenance.provider_sources(published, asn)
        lapses += _of_providers(ends, (each for each in providers if each.asn not in left_out))
    return sorted(lapses, key=lambda each: each.end)


def _of_keys(ends: "_Ends", sources: Iterable[AsSource]) -> Iterator[Lapse]:
    for (asn, ski), same in groupby(sources, lambda each: (each.asn, each.detail)):
        if isinstance(ski, bytes) and (last := ends.last_of(same)):
            yield Lapse(last[0], Router(asn, ski), last[1])


def _of_providers(ends: "_Ends", sources: Iterable[AsSource]) -> Iterator[Lapse]:
    together: dict[tuple[int, End, str], list[int]] = {}
    for (asn, provider), same in groupby(sources, lambda each: (each.asn, each.detail)):
        if last := ends.last_of(same):
            together.setdefault((asn, *last), []).append(int(provider))
    for (asn, end, location), providers in together.items():
        yield Lapse(end, Providers(asn, tuple(providers)), location)


class _Ends:
    """The first end on each path. What ends after the horizon is not looked into."""

    def __init__(self, published: Published, horizon: int) -> None:
        self.horizon = min(horizon, NEVER - 1)
        self._published = published
        self._places: dict[int, Place] = {}
        self._of_path = cache(self._first_on_path)
        self._name = cache(lambda file_id: provenance.file_name(published, file_id))

    def ending_points(self) -> list[int]:
        self._places = {each.id: each for each in provenance.places(self._published)}
        return [each for each in self._places if self._of_path(each).at <= self.horizon]

    def last_of(self, sources: Iterable[VrpSource | AsSource]) -> tuple[End, str] | None:
        """The end and URI of the longest-lived source, if it is served now and ends in time."""
        last, end = None, -NEVER
        for source in sources:
            if not source.point_id:  # a local assertion
                return None
            at = min(source.not_after, self._of_path(source.point_id).at)
            if source.expires >= self._published.now and at > end:
                last, end = source, at
        if last is None or end > self.horizon:
            return None
        location = self._place(last.point_id).directory + self._name(last.file_id)
        above = self._of_path(last.point_id)
        return (above if above.at == end else End(end, "ee-certificate", location)), location

    def _place(self, point_id: int) -> Place:
        if point_id not in self._places:
            self._places[point_id] = provenance.place(self._published, point_id)
        return self._places[point_id]

    def _first_on_path(self, point_id: int) -> End:
        """Of two that end together the higher is named, since renewing the lower would not help."""
        place = self._place(point_id)
        above = self._of_path(place.parent_id) if place.parent_id else _ENDLESS
        return min([above, *self._own_ends(place)], key=lambda each: each.at)

    def _own_ends(self, place: Place) -> Iterator[End]:
        if place.not_after <= self.horizon:
            if place.parent_id:
                location = self._place(place.parent_id).directory + place.name
                yield End(place.not_after, "ca-certificate", location)
            else:
                yield End(place.not_after, "ta-certificate", place.name)
        if place.crl_expires <= self.horizon:
            names = provenance.valid_names(self._published, place.id, ".crl")
            yield End(place.crl_expires, "crl", place.directory + next(iter(names), ""))
        # The stored result stands until `until`, so no manifest of it lapses before then.
        is_strict = self._published.run.manifest_policy == ManifestPolicy.RFC9286
        if is_strict and place.usable and place.until <= self.horizon + 1:
            yield from self._manifest_end(place)

    def _manifest_end(self, place: Place) -> Iterator[End]:
        in_use = provenance.manifest_in_use(self._published, place.id)
        if in_use is None:
            return
        name, at = in_use
        if place.until <= min(at, place.crl_expires):  # its EE certificate may end sooner
            file_status = provenance.file_status(self._published, place.id, name)
            file = provenance.held(self._published, file_status.file_id) if file_status else None
            certificate = lenient.certificate_in(file.content) if file else None
            at = min(at, (certificate and certificate.not_after) or at)
        yield End(at, "manifest", place.directory + name)
