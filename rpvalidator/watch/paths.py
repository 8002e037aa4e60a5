"""What endangers a VRP that is still served: a last good copy, or a late link on its path."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

from rpvalidator.explain.expiring import Expiries, Expiry
from rpvalidator.explain.explainer import Explainer
from rpvalidator.model.findings import Action
from rpvalidator.model.times import HOUR, NEVER, format_duration, format_time
from rpvalidator.objects import lenient
from rpvalidator.store.result import provenance
from rpvalidator.store.result.provenance import PublishedPoint, VrpSource
from rpvalidator.store.watched import WatchedLink, watched_links
from rpvalidator.watch.lateness import is_late, seen_again, usual_margin

_FROM_AN_EARLIER_COPY = (Action.LAST_GOOD, Action.EARLIER_MANIFEST)
_FETCH_MAY_FAIL_FOR = HOUR  # a poll that fails now and then is no danger
_LINK_NAMES = {
    "ee-certificate": "the ROA",
    "ca-certificate": "the CA certificate",
    "ta-certificate": "the trust anchor's certificate",
    "crl": "the CRL",
    "manifest": "the manifest",
}


class Danger(NamedTuple):
    cause: str
    culprit: PublishedPoint | None  # the CA that can end it. None for the operator's SLURM file


class Paths:
    """Many routes share a path, so each point is examined once."""

    def __init__(self, explainer: Explainer) -> None:
        self.links: dict[str, WatchedLink] = {}  # those examined, to be remembered
        self._explainer, self._index = explainer, explainer.index
        self._published = published = explainer.published
        self._known = watched_links(published.connection)
        self._expiries = Expiries(published, NEVER)
        self._late_at = cache(lambda point: list(self._find_late_at(point)))

    def point_of(self, source: VrpSource) -> PublishedPoint | None:
        return self._index.point(source.point_id) if source.point_id else None

    def uri_of(self, source: VrpSource) -> str:
        point = self.point_of(source)
        name = provenance.file_name(self._published, source.file_id)
        return point.directory + name if point else "a SLURM assertion"

    def last_good_copy(self, source: VrpSource) -> Danger | None:
        failing_since = self._published.now - _FETCH_MAY_FAIL_FOR
        for point in self._lineage(source):
            for found in self._index.trouble(point):
                is_unfetched = found.action == Action.HELD and found.first_seen <= failing_since
                if is_unfetched or found.action in _FROM_AN_EARLIER_COPY:
                    return Danger(f"{found.message} ({found.uri})", point)
        return None

    def late_link(self, source: VrpSource) -> Danger | None:
        """The late link that expires first."""
        late = [each for point in self._lineage(source) for each in self._late_at(point)]
        if point := self.point_of(source):
            roa = Expiry(source.not_after, "ee-certificate", self.uri_of(source))
            late += self._if_late(roa, partial(self._roa_issued, source), point)
        return min(late, key=lambda each: each[0])[1] if late else None

    def _lineage(self, source: VrpSource) -> list[PublishedPoint]:
        point = self.point_of(source)
        return self._index.lineage(point) if point else []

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
        at, kind, uri = expiry
        link = self.links[uri] = seen_again(self._known.get(uri), uri, at, self._published.now)
        if is_late(link, issued):
            cause = f"{_LINK_NAMES[kind]} {uri} expires at {format_time(at)}"
            if usual := usual_margin(link):
                cause += f", and is usually renewed {format_duration(usual)} before it expires"
            yield at, Danger(cause, issuer)

    def _certified(self, point: PublishedPoint) -> int:
        return _not_before(self._explainer.certificate(point))

    def _roa_issued(self, source: VrpSource) -> int:
        file = provenance.stored_file(self._published, source.file_id)
        return _not_before(file.content if file else b"")


def _not_before(data: bytes) -> int:
    certificate = lenient.certificate_in(data)
    return (certificate and certificate.not_before) or 0
