"""The signed VRPs that cover a watched route or lie within one, and which of them are new.

A SLURM file changes only what our own routers see. So assertions are left out here, and filtered
VRPs are kept. Each VRP is read once, however many routes it covers.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import cache
from itertools import chain

from rpvalidator.explain.chain import Explainer
from rpvalidator.explain.claims import VrpClaim, claims_in
from rpvalidator.explain.lost_payloads import claim_of
from rpvalidator.model.resources import Prefix, Resources
from rpvalidator.model.times import DAY
from rpvalidator.routes.readers.columns import Route
from rpvalidator.store.publishing.record import note_vrps
from rpvalidator.store.result import history, payload_sources
from rpvalidator.store.result.payload_sources import VrpSource
from rpvalidator.store.result.published import Published

NEW_FOR = 7 * DAY


class OverlappingVrps:
    def __init__(
        self, explainer: Explainer, routes: Collection[Route], watched_before: Collection[Route]
    ) -> None:
        """What was there, or had lapsed, when a prefix was first watched is not new."""
        published, known = explainer.published, {prefix for prefix, _ in watched_before}
        lapsed = _lapsed(explainer, {route[0] for route in routes if route not in watched_before})
        self._lapsed = {(vrp.prefix, vrp.asn): (vrp, roa) for vrp, roa in sorted(lapsed.items())}
        self._ancestry = {prefix: prefix.packed_ancestry() for prefix, _ in routes}
        old = self._read(published, self._ancestry.keys() & known)
        sources = old | self._read(published, self._ancestry.keys() - known)
        self._by_origin = defaultdict[tuple[bytes, int], list[VrpSource]](list)
        self._one_with: dict[bytes, VrpSource] = {}
        present: dict[tuple[int, bytes, int], VrpSource] = {}
        for source in sorted(sources):
            self._by_origin[source.packed, source.asn].append(source)
            self._one_with[source.packed] = present[source[:3]] = source

        baseline = {each[:3] for each in sources - old}
        baseline.update((each.asn, each.prefix.pack(), each.max_length) for each in lapsed)
        # A VRP that makes any listed route valid is wanted, such as a customer's or a second AS's.
        wanted = {source[:3] for route in routes for source in self.matching(*route)}
        self._new: list[tuple[bytes, int, VrpSource]] = []
        self._familiar: dict[tuple[bytes, int], int] = {}  # the greatest maxLength of the old VRPs
        first_seen = note_vrps(published.connection, published.now, present, baseline)
        for vrp, seen in sorted(first_seen.items()):
            asn, packed, max_length = vrp
            if seen <= published.now - NEW_FOR:
                self._familiar[packed, asn] = max_length
            elif vrp in present and vrp not in wanted:
                self._new.append((packed, -seen, present[vrp]))
        self._new.sort()

    def matching(self, prefix: Prefix, asn: int) -> list[VrpSource]:
        """RFC 6811 2."""
        of_origin = self._of_origin(prefix, asn) if asn else ()
        return [each for each in of_origin if prefix.length <= each.max_length]

    def lapsed_roa(self, prefix: Prefix, asn: int) -> str | None:
        """A ROA that would make the route valid, but was lost before the route was listed."""
        for length in range(prefix.length + 1) if asn and self._lapsed else ():
            match self._lapsed.get((prefix.shortened(length), asn)):
                case (vrp, roa) if prefix.length <= vrp.max_length:
                    return roa
        return None

    def nearest(self, prefix: Prefix, asn: int) -> VrpSource | None:
        """A covering VRP: one of the same AS if there is one, and the most specific."""
        of_any = map(self._one_with.get, reversed(self._ancestry[prefix]))
        return next(filter(None, chain(self._of_origin(prefix, asn), of_any)), None)

    def newcomers(self, prefix: Prefix, asn: int) -> Iterator[VrpSource]:
        """Those of other origins that cover the prefix or lie within it. AS0 is no origin."""
        spans = [prefix.packed_span(), *((each, each) for each in self._ancestry[prefix][-2::-1])]
        for first, last in spans if self._new else ():
            start = bisect_left(self._new, first, key=lambda each: each[0])
            end = bisect_right(self._new, last, key=lambda each: each[0])
            sources = (self._new[place][2] for place in range(start, end))
            others = (each for each in sources if each.asn not in (asn, 0))
            yield from (each for each in others if not self._is_renewal(each, prefix))

    def _is_renewal(self, new: VrpSource, watched: Prefix) -> bool:
        """Whether an old VRP gave the same origin as much of a hold on the watched addresses.

        A greater maxLength matters only until the origin may announce the watched prefix itself.
        """
        length, covering = min(new.max_length, watched.length), Prefix.unpack(new.packed)
        reaches = (self._familiar.get((each, new.asn), -1) for each in covering.packed_ancestry())
        return max(reaches) >= length

    def _of_origin(self, prefix: Prefix, asn: int) -> Iterator[VrpSource]:
        for packed in reversed(self._ancestry[prefix]):
            yield from self._by_origin.get((packed, asn), ())

    def _read(self, published: Published, prefixes: Collection[Prefix]) -> set[VrpSource]:
        spans = {(packed, packed) for prefix in prefixes for packed in self._ancestry[prefix]}
        outermost: Prefix | None = None
        for prefix in sorted(prefixes):
            if not (outermost and outermost.covers(prefix)):
                outermost = prefix
                spans.add(prefix.packed_span())
        return set(payload_sources.signed_sources(published, spans))


def _lapsed(explainer: Explainer, prefixes: Collection[Prefix]) -> dict[VrpClaim, str]:
    """Each lost VRP that covers one of the prefixes or lies within one, with the URI of its ROA.

    The history has those that were served. The cache has those that lapsed before the first run.
    Anyone can publish a ROA that fails, so it counts only under a CA that holds its prefix.
    """
    lapsed: dict[VrpClaim, str] = {}
    watched, resources_of = Resources.parse(*map(str, prefixes)), cache(explainer.resources)
    for file in explainer.index.unused_files(".roa") if prefixes else ():
        claims = (each for each in claims_in(file.name, file.content) if isinstance(each, VrpClaim))
        vrps = [each for each in claims if any(Resources.parse(str(each.prefix)).touching(watched))]
        if vrps and (point := explainer.index.path_to(file).point):
            lapsed |= {vrp: file.uri for vrp in vrps if resources_of(point).holds(vrp.prefix)}
    for prefix in prefixes:
        for loss in history.losses(explainer.published, prefix=prefix):
            if loss.uri and loss.cause_uri and isinstance(vrp := claim_of(loss), VrpClaim):
                lapsed[vrp] = loss.uri
    return lapsed
