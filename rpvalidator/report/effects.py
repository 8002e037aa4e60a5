"""What each finding costs: the VRPs it loses, and those that it leaves served but in doubt."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from heapq import merge, nsmallest
from itertools import islice

from rpvalidator.explain.by_payload import holders_in_trouble, unserved_claims, unused_holders
from rpvalidator.explain.causes import is_of_a_point
from rpvalidator.explain.claims import Claim, Origin, Scope
from rpvalidator.explain.lost_payloads import claim_of, losses_in
from rpvalidator.explain.one_object import Tracer
from rpvalidator.model import uri
from rpvalidator.model.resources import Prefix
from rpvalidator.store.result import provenance
from rpvalidator.store.result.reports import Reported

MOST_EXAMPLES = 20

Key = tuple[str, str]
"""A finding's code and URI."""


def key_of(finding: Reported) -> Key:
    return finding.code, finding.uri


@dataclass(slots=True)
class Effect:
    lost: set[Origin] = field(default_factory=set)
    doubtful: set[int] = field(default_factory=set)  # points with VRPs in scope at or below


class Effects:
    """Has an entry for each finding that touches the scope, even if it costs no VRP."""

    def __init__(self, tracer: Tracer, scope: Scope) -> None:
        self._published, self._blame = tracer.published, tracer.blame
        self._places = {each.id: each for each in provenance.places(self._published)}
        self._in_scope = self._origins_by_point(scope) if scope else None
        self._by_key = defaultdict[Key, Effect](Effect)
        self._children = defaultdict[int | None, list[int]](list)
        for place in self._places.values():
            self._children[place.parent_id].append(place.id)
        # Each is worked out once, however many findings put a point in doubt.
        self._count_below = cache(self._count_subtree)
        self._first_below = cache(self._first_points_of_subtree)
        self._examples_at = cache(self._first_origins)
        self._add_losses(tracer, scope)
        self._add_doubts()
        if scope:
            self._add_holders(tracer, scope)

    def __contains__(self, finding: Reported) -> bool:
        return key_of(finding) in self._by_key

    def of(self, key: Key) -> Effect:
        return self._by_key.get(key) or Effect()

    def count(self, point_ids: set[int]) -> int:
        """The VRPs at and below these points. One counts once for each ROA that gives it."""
        return sum(map(self._count_below, self._topmost(point_ids)))

    def examples(self, point_ids: set[int]) -> list[Origin]:
        points = merge(*map(self._first_below, self._topmost(point_ids)))
        origins = (origin for each in points for origin in self._examples_at(each))
        return sorted(set(islice(origins, MOST_EXAMPLES)))

    def paths_in_scope(self) -> set[str]:
        """The directories and repositories on the way to each VRP in scope."""
        places = (self._places[each] for each in self._in_scope or ())
        return {
            address
            for place in places
            for each in self._blame.lineage(place)
            for address in (each.directory, each.repository, uri.module(each.directory))
        }

    def _topmost(self, point_ids: set[int]) -> Iterator[int]:
        for each in point_ids:
            above = self._places[each].parent_id
            while above and above not in point_ids:
                above = self._places[above].parent_id
            if not above:
                yield each

    def _count_at(self, point_id: int) -> int:
        if self._in_scope is None:
            return self._places[point_id].vrp_count
        return len(self._in_scope.get(point_id, ()))

    def _count_subtree(self, top: int) -> int:
        return self._count_at(top) + sum(map(self._count_below, self._children.get(top, ())))

    def _first_points_of_subtree(self, top: int) -> list[int]:
        """Enough of those with VRPs to give the examples."""
        below = merge(*map(self._first_below, self._children.get(top, ())))
        return list(islice(merge([top] if self._count_at(top) else [], below), MOST_EXAMPLES))

    def _first_origins(self, point_id: int) -> list[Origin]:
        if self._in_scope is not None:
            return nsmallest(MOST_EXAMPLES, self._in_scope[point_id])
        sources = provenance.sources_at(self._published, point_id)
        return list(map(Origin.of, islice(sources, MOST_EXAMPLES)))

    def _origins_by_point(self, scope: Scope) -> dict[int, set[Origin]]:
        by_point = defaultdict[int, set[Origin]](set)
        for source in scope.sources(self._published):
            if source.point_id:
                by_point[source.point_id].add(Origin.of(source))
        return dict(by_point)

    def _add_losses(self, tracer: Tracer, scope: Scope) -> None:
        for file, claims in unserved_claims(tracer, scope):
            descent = self._blame.descent(file)
            faults = self._blame.faults(descent)
            if descent.place and any(map(is_of_a_point, faults)):
                faults = faults + self._blame.fetch_trouble(descent.place)
            for finding in faults:
                self._lose(key_of(finding), claims)
        if not scope:
            for code, location, packed, most, asn in provenance.losses_by_findings(self._published):
                self._by_key[code, location].lost.add(Origin(Prefix.unpack(packed), most, asn))
        for change in losses_in(self._published, scope):
            if change.cause_code and change.cause_uri:
                self._lose((change.cause_code, change.cause_uri), [claim_of(change)])

    def _lose(self, key: Key, claims: list[Claim]) -> None:
        self._by_key[key].lost.update(each for each in claims if isinstance(each, Origin))

    def _add_doubts(self) -> None:
        for place in provenance.troubled_places(self._published):
            if self._count_below(place.id):
                for finding in self._blame.trouble(place):
                    self._by_key[key_of(finding)].doubtful.add(place.id)

    def _add_holders(self, tracer: Tracer, scope: Scope) -> None:
        for place in holders_in_trouble(tracer, scope):
            for finding in self._blame.trouble(place):
                self._lose(key_of(finding), [])
        for descent in unused_holders(self._blame, scope):
            for finding in self._blame.faults(descent):
                self._lose(key_of(finding), [])
        # A point that gives only VRPs in scope is one's own, and so is all that is wrong in it.
        for point_id, origins in (self._in_scope or {}).items():
            if len(origins) >= self._places[point_id].vrp_count:
                for finding in self._blame.findings(point_id):
                    self._lose(key_of(finding), [])
