"""What endangers a VRP that is still served: a failed point or a late link on its path.

CAs differ: one renews a manifest with 16 hours left, and another with one hour left. So no fixed
time before expiry would be both quiet and early. The margin of each link is learned instead.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from statistics import median_low
from typing import NamedTuple

from rpvalidator.explain.chain import Explainer
from rpvalidator.explain.expiring import Expiries, Expiry
from rpvalidator.explain.result_index import affects_whole_point
from rpvalidator.model import uri
from rpvalidator.model.times import DAY, HOUR, NEVER, format_duration, format_time
from rpvalidator.objects import lenient
from rpvalidator.store.publishing.record import watched_links
from rpvalidator.store.result import listings, provenance
from rpvalidator.store.result.payload_sources import VrpSource
from rpvalidator.store.result.provenance import PublishedPoint
from rpvalidator.store.watched import Renewal, WatchedLink

_FETCH_MAY_FAIL_FOR = HOUR  # a poll that fails now and then is no danger
_LONGEST_NOTICE = 7 * DAY
_RENEWALS_KEPT = 3
_RENEWAL_COUNTS_FOR = 30 * DAY
_LINK_NAMES = {
    "ee-certificate": "the ROA",
    "ca-certificate": "the CA certificate",
    "ta-certificate": "the trust anchor's certificate",
    "crl": "the CRL",
    "manifest": "the manifest",
}


class Danger(NamedTuple):
    cause: str
    directory: str | None  # of the CA that can end it. None for the operator's SLURM files


class Paths:
    """Many routes share a path, so each point is examined once."""

    def __init__(self, explainer: Explainer) -> None:
        self.links: dict[str, WatchedLink] = {}  # those examined, to be remembered
        self._explainer, self._index = explainer, explainer.index
        self._published = published = explainer.published
        self._known = watched_links(published.connection)
        self._expiries = Expiries(published, NEVER)
        self._fetches = {each.uri: each for each in listings.fetches(published)}
        self._failure_at = cache(self._find_failure)
        self._late_at = cache(lambda point: list(self._find_late_at(point)))

    def point_of(self, source: VrpSource) -> PublishedPoint:
        return self._index.point(source.point_id)

    def uri_of(self, source: VrpSource) -> str:
        name = provenance.file_name(self._published, source.file_id)
        return self.point_of(source).directory + name

    def failed_point(self, source: VrpSource) -> Danger | None:
        """Under `warn` we may use such a point as it is, but other validators will not."""
        for point in self._index.lineage(self.point_of(source)):
            if cause := self._failure_at(point):
                return Danger(cause, point.directory)
        return None

    def late_link(self, source: VrpSource) -> Danger | None:
        """The late link that expires first."""
        point = self.point_of(source)
        late = [each for above in self._index.lineage(point) for each in self._late_at(above)]
        roa = Expiry(source.not_after, "ee-certificate", self.uri_of(source))
        late += self._if_late(roa, partial(self._roa_issued, source), point)
        return min(late)[1] if late else None

    def _find_failure(self, point: PublishedPoint) -> str | None:
        for found in filter(affects_whole_point, self._index.findings(point.id)):
            return f"{found.message} ({found.uri})"
        addresses = (point.notify, uri.module(point.directory))
        fetches = [self._fetches[each] for each in addresses if each in self._fetches]
        lately = self._published.now - _FETCH_MAY_FAIL_FOR
        if all(each.error and (each.fetched_at or 0) <= lately for each in fetches):
            return next((f"{each.error} ({each.uri})" for each in fetches), None)
        return None

    def _find_late_at(self, point: PublishedPoint) -> Iterator[tuple[int, Danger]]:
        for expiry in self._expiries.at_point(point):
            if expiry.link in ("crl", "manifest"):  # a CA issues these two together
                issued = partial(provenance.manifest_issued, self._published, point.id)
                yield from self._if_late(expiry, issued, point)
            else:
                issuer = self._index.point(point.parent_id or point.id)
                yield from self._if_late(expiry, partial(self._certified, point), issuer)

    def _if_late(
        self, expiry: Expiry, issued: Callable[[], int], issuer: PublishedPoint
    ) -> Iterator[tuple[int, Danger]]:
        at, kind, name = expiry
        link = self.links[name] = seen_again(self._known.get(name), name, at, self._published.now)
        if is_late(link, issued):
            cause = f"{_LINK_NAMES[kind]} {name} expires at {format_time(at)}"
            if usual := usual_margin(link):
                cause += f", and is usually renewed {format_duration(usual)} before it expires"
            yield at, Danger(cause, issuer.directory)

    def _certified(self, point: PublishedPoint) -> int:
        return _not_before(self._explainer.certificate(point))

    def _roa_issued(self, source: VrpSource) -> int:
        file = provenance.stored_file(self._published, source.file_id)
        return _not_before(file.content if file else b"")


def _not_before(data: bytes) -> int:
    certificate = lenient.certificate_in(data)
    return (certificate and certificate.not_before) or 0


def seen_again(known: WatchedLink | None, uri: str, expires: int, now: int) -> WatchedLink:
    """Keeps the renewals with the least margin. A CA also renews early, with each new object."""
    renewals = known.renewals if known else ()
    if known and now < known.expires < expires:
        recent = [each for each in renewals if each.at > now - _RENEWAL_COUNTS_FOR]
        renewals = tuple(sorted([*recent, Renewal(known.expires - now, now)])[:_RENEWALS_KEPT])
    return WatchedLink(uri, expires, now, renewals)


def usual_margin(link: WatchedLink) -> int | None:
    """Among several renewals, one late renewal is not yet a habit."""
    return median_low(each.margin for each in link.renewals) if link.renewals else None


def is_late(link: WatchedLink, issued: Callable[[], int]) -> bool:
    """Late is under half the usual margin, and in the last quarter of the link's life.

    Until a renewal has been seen, late is the last tenth of its life.
    """
    left, usual = link.expires - link.checked_at, usual_margin(link)
    if left >= _LONGEST_NOTICE:
        return False
    life = link.expires - issued()
    return left < (life / 10 if usual is None else min(usual / 2, life / 4))
