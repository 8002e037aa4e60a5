"""`expiring`: the payloads that will expire soon, and what on each path expires first."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import chain, groupby
from typing import NamedTuple

from rpvalidator.explain.claims import (
    AspaClaim,
    Claim,
    ClaimSource,
    VrpClaim,
    key_and_aspa_sources,
    selects,
    united,
)
from rpvalidator.explain.result_index import cached_method, content_at
from rpvalidator.model.policy import ManifestPolicy
from rpvalidator.model.resources import Prefix
from rpvalidator.model.times import NEVER
from rpvalidator.objects import lenient
from rpvalidator.store.result import browsing, payload_sources, provenance
from rpvalidator.store.result.payload_sources import VrpSource
from rpvalidator.store.result.provenance import PublishedPoint
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.selection import Selection


class Expiry(NamedTuple):
    at: int
    link: str  # ee-certificate, ca-certificate, ta-certificate, crl or manifest
    uri: str


class ExpiringPayload(NamedTuple):
    expiry: Expiry
    payload: Claim
    uri: str  # of the object that gives the payload

    def record(self) -> dict[str, object]:
        at, link, location = self.expiry
        fields = {"expires": at, "link": link, "link_uri": location, "uri": self.uri}
        return self.payload.record() | fields


_NO_EXPIRY = Expiry(NEVER, "", "")


def expiring(
    published: Published, within: int, asns: tuple[int, ...] = (), prefixes: tuple[Prefix, ...] = ()
) -> list[ExpiringPayload]:
    """Soonest first. A payload that several objects give lasts as long as the last of them."""
    expiries = Expiries(published, published.now + within)
    vrps: Iterable[VrpSource]
    if asns or prefixes:
        chosen = matching_sources(published, asns, prefixes)
        vrps = sorted(chosen, key=lambda each: (each.packed, each.max_length, each.asn))
    else:
        points = expiries.expiring_points()
        vrps = payload_sources.sources_ending(published, expiries.horizon, points)
    others = () if prefixes else key_and_aspa_sources(published, asns)
    left_out = payload_sources.customers_left_out(published, asns)
    by_object = defaultdict[tuple[Expiry, str], list[Claim]](list)
    for claim, same in groupby(chain(map(ClaimSource.of, vrps), others), lambda each: each.claim):
        is_served = not (isinstance(claim, AspaClaim) and claim.asn in left_out)
        if is_served and (last := expiries.last_of(same)):
            by_object[last].append(claim)
    payloads = (
        ExpiringPayload(expiry, claim, location)
        for (expiry, location), parts in by_object.items()
        for claim in united(parts)
    )
    return sorted(payloads, key=lambda each: each.expiry)


def matching_sources(
    published: Published, asns: tuple[int, ...], prefixes: tuple[Prefix, ...]
) -> Iterator[VrpSource]:
    """Those with any of the ASes, and near any of the prefixes. One of the two may be empty."""
    near = Selection((), prefixes, more_specifics=True)
    found = payload_sources.vrp_sources(published, Selection(asns) if asns else near)
    return (each for each in found if selects(near, VrpClaim.of(each)))


class Expiries:
    """The first expiry on each path. Anything that expires after `horizon` is not examined."""

    def __init__(self, published: Published, horizon: int) -> None:
        self.horizon = min(horizon, NEVER - 1)
        self._published = published
        self._points: dict[int, PublishedPoint] = {}
        self._name = cache(lambda file_id: provenance.file_name(published, file_id))

    def expiring_points(self) -> list[int]:
        self._points = {each.id: each for each in provenance.points(self._published)}
        return [each for each in self._points if self._of_path(each).at <= self.horizon]

    def last_of(self, sources: Iterable[ClaimSource]) -> tuple[Expiry, str] | None:
        """The expiry and URI of the last source to expire. None if it is past `horizon`."""
        last, at_last = None, -NEVER
        for source in sources:
            if not source.point_id:  # a local assertion
                return None
            at = min(source.not_after, self._of_path(source.point_id).at)
            if source.expires >= self._published.now and at > at_last:
                last, at_last = source, at
        if last is None or at_last > self.horizon:
            return None
        location = self._point(last.point_id).directory + self._name(last.file_id)
        above = self._of_path(last.point_id)
        own = Expiry(at_last, "ee-certificate", location)
        return (above if above.at == at_last else own), location

    def _point(self, point_id: int) -> PublishedPoint:
        if point_id not in self._points:
            self._points[point_id] = provenance.point(self._published, point_id)
        return self._points[point_id]

    @cached_method
    def _of_path(self, point_id: int) -> Expiry:
        """In a tie the higher link is named, since renewing only the lower link would not help."""
        point = self._point(point_id)
        above = self._of_path(point.parent_id) if point.parent_id else _NO_EXPIRY
        return min([above, *self.at_point(point)], key=lambda each: each.at)

    def cas(self) -> Iterator[PublishedPoint]:
        """The CAs at which something expires."""
        for point in browsing.points_ending(self._published, self.horizon):
            if min(point.not_after, point.crl_expires) <= self.horizon or self.of_ca(point, 1):
                yield point

    def of_ca(self, point: PublishedPoint, most: int) -> list[Expiry]:
        """Soonest first: the CA's own links, and up to `most` of its objects that give payloads."""
        ending = browsing.objects_ending(self._published, point.id, self.horizon, most)
        own = (
            Expiry(at, "ee-certificate", point.directory + self._name(file_id))
            for at, file_id in ending
        )
        return sorted([*self.at_point(point), *own], key=lambda each: each.at)

    def at_point(self, point: PublishedPoint) -> Iterator[Expiry]:
        if point.not_after <= self.horizon:
            link = "ca-certificate" if point.parent_id else "ta-certificate"
            yield Expiry(point.not_after, link, point.certificate_uri(self._point))
        if point.crl_expires <= self.horizon:
            names = provenance.valid_names(self._published, point.id, ".crl")
            yield Expiry(point.crl_expires, "crl", point.directory + next(iter(names), ""))
        # The stored result stands until `until`, so its manifest cannot expire before then.
        is_strict = self._published.run.manifest_policy == ManifestPolicy.RFC9286
        if is_strict and point.usable and point.until <= self.horizon + 1:
            yield from self._manifest_expiry(point)

    def _manifest_expiry(self, point: PublishedPoint) -> Iterator[Expiry]:
        in_use = provenance.manifest_in_use(self._published, point.id)
        if in_use is None:
            return
        name, _, at = in_use
        if point.until <= min(at, point.crl_expires):  # its EE certificate may expire sooner
            certificate = lenient.certificate_in(content_at(self._published, point.id, name))
            at = min(at, (certificate and certificate.not_after) or at)
        if at <= self.horizon:
            yield Expiry(at, "manifest", point.directory + name)
