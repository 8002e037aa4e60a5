"""What each finding costs: the VRPs that are lost, and the VRPs that are served but at risk."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from heapq import merge, nsmallest
from itertools import chain, islice
from typing import NamedTuple

from rpvalidator.explain.by_payload import holders_in_trouble, unused_holders
from rpvalidator.explain.chain import Explainer
from rpvalidator.explain.claims import VrpClaim, selects
from rpvalidator.explain.lost_payloads import claim_of, losses_in
from rpvalidator.explain.result_index import PathToFile, affects_whole_point
from rpvalidator.model import uri
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.model.rules import WATCHED
from rpvalidator.objects import lenient
from rpvalidator.store.result import payload_sources, provenance, search
from rpvalidator.store.result.listings import PublishedFinding
from rpvalidator.store.result.payload_sources import VrpKey
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.selection import Selection

MOST_EXAMPLES = 20

Key = tuple[str, str]
"""A finding's code and URI."""


class Cost(NamedTuple):
    """Of one or more findings. A VRP that several of them cost is counted once."""

    lost: int  # VRPs that were served, and are not now
    never_served: int  # VRPs that an object claims, and that no run in the history served
    at_risk: int  # VRPs that are served from a point or repository in trouble
    examples: dict[str, list[VrpClaim]]  # by the name of each count

    @property
    def rank(self) -> tuple[int, int, int]:
        """Sorts the most costly first."""
        return -self.lost, -self.never_served, -self.at_risk

    def counts(self) -> dict[str, int]:
        return {f"vrps_{name}": getattr(self, name) for name in self.examples}


@dataclass(slots=True)
class _Effect:
    lost: set[VrpKey] = field(default_factory=set)
    never_served: set[VrpKey] = field(default_factory=set)
    points_at_risk: set[int] = field(default_factory=set)  # with VRPs in scope at or below them


class Effects:
    """The effect of each finding that touches the scope, even if the finding costs no VRP."""

    def __init__(self, explainer: Explainer) -> None:
        self._published, self._index = explainer.published, explainer.index
        self._scope = scope = explainer.selection
        self._points = {each.id: each for each in provenance.points(self._published)}
        self._in_scope: dict[int, set[VrpClaim]] = {}  # by point, unless the scope is everything
        for source in payload_sources.vrp_sources(self._published, scope):
            if source.point_id:
                self._in_scope.setdefault(source.point_id, set()).add(VrpClaim.of(source))
        self._by_key = defaultdict[Key, _Effect](_Effect)
        self._children = defaultdict[int | None, list[int]](list)
        for point in self._points.values():
            self._children[point.parent_id].append(point.id)
        # Cached, since many findings can be about one file, or put the same point at risk.
        self._cost_of = cache(self._add_up)
        self._subtree = cache(self._sum_up_subtree)
        self._examples_at = cache(self._first_vrps)
        self._served = explainer.served
        self._once_served = cache(partial(payload_sources.once_served, self._published))
        if scope.is_everything:
            self._add_unused_roas(self._add_all_losses())
        else:
            self._add_selected(explainer)
            self._add_holders(explainer)
        self._add_risks()

    def __contains__(self, finding: PublishedFinding) -> bool:
        if finding.code in WATCHED:
            prefix, asn = finding.uri.split()
            return selects(self._scope, VrpClaim(Prefix.parse(prefix), 0, parse_asn(asn)))
        return (finding.code, finding.uri) in self._by_key

    def cost(self, findings: Iterable[PublishedFinding]) -> Cost:
        return self._cost_of(frozenset((each.code, each.uri) for each in findings))

    def paths_in_scope(self) -> set[str]:
        """The directories and repositories on the way to each VRP in scope."""
        points = (self._points[each] for each in self._in_scope)
        return {
            address
            for point in points
            for each in self._index.lineage(point)
            for address in (each.directory, each.repository, uri.module(each.directory))
        }

    def _add_up(self, keys: frozenset[Key]) -> Cost:
        effects = [self._by_key[key] for key in keys if key in self._by_key]
        lost = set[VrpKey]().union(*(each.lost for each in effects))
        never_served = set[VrpKey]().union(*(each.never_served for each in effects))
        count, at_risk = self._at_risk({point for each in effects for point in each.points_at_risk})
        examples = {"lost": _first(lost), "never_served": _first(never_served), "at_risk": at_risk}
        return Cost(len(lost), len(never_served), count, examples)

    def _at_risk(self, point_ids: set[int]) -> tuple[int, list[VrpClaim]]:
        """The VRPs at and below these points. If too many to list, each ROA's are counted."""
        stated, points = self._sum_up(self._topmost(point_ids))
        vrps = chain.from_iterable(map(self._examples_at, points))
        examples = sorted(set(islice(vrps, MOST_EXAMPLES)))
        return stated if stated > MOST_EXAMPLES else len(examples), examples

    def _topmost(self, point_ids: set[int]) -> Iterator[int]:
        for each in point_ids:
            above = self._points[each].parent_id
            while above and above not in point_ids:
                above = self._points[above].parent_id
            if not above:
                yield each

    def _sum_up(self, tops: Iterable[int]) -> tuple[int, Iterator[int]]:
        """The number of VRPs in these subtrees, and enough of their points to give the examples."""
        subtrees = list(map(self._subtree, tops))
        return sum(count for count, _ in subtrees), merge(*(points for _, points in subtrees))

    def _sum_up_subtree(self, top: int) -> tuple[int, list[int]]:
        is_all = self._scope.is_everything
        own = self._points[top].vrp_count if is_all else len(self._in_scope.get(top, ()))
        count, below = self._sum_up(self._children[top])
        return own + count, list(islice(merge([top] if own else [], below), MOST_EXAMPLES))

    def _first_vrps(self, point_id: int) -> list[VrpClaim]:
        if point_id in self._in_scope:
            return nsmallest(MOST_EXAMPLES, self._in_scope[point_id])
        sources = payload_sources.sources_at(self._published, point_id)
        return list(map(VrpClaim.of, islice(sources, MOST_EXAMPLES)))

    def _add_all_losses(self) -> set[int]:
        """Returns the ids of the unused ROAs that the history does not account for.

        After the loss of a registry, these are few. Most ROAs were in use when their CA left the
        tree, and the history has the loss of each VRP that the CA gave.
        """
        last_losses: dict[int, tuple[int, set[VrpKey]]] = {}
        for key in payload_sources.costly_findings(self._published):
            lost = payload_sources.lost_through(self._published, *key)
            for (point_id, run_id), vrps in lost.items():
                self._by_key[key].lost |= vrps
                if point_id not in last_losses or last_losses[point_id][0] < run_id:
                    last_losses[point_id] = run_id, vrps
        in_tree = {each.directory for each in self._points.values()}
        unused = set(self._index.unused_ids[".roa"])
        for point, used in search.departed_points(self._published):
            _, vrps = last_losses.get(point.id, (0, set()))
            is_recorded = vrps and len(vrps) == point.vrp_count
            if is_recorded and point.directory not in in_tree and not unused.isdisjoint(used):
                unused.difference_update(used)
                for finding in self._keeping_from_use(self._index.path_to_departed(point)):
                    self._by_key[finding.code, finding.uri].lost |= vrps
        return unused

    def _add_unused_roas(self, ids: set[int]) -> None:
        """A VRP whose loss is on record needs no look-up."""
        recorded = [each.lost for each in self._by_key.values()]
        known_losses = cache(lambda: set[VrpKey]().union(*recorded))
        for file in provenance.stored_files(self._published, ids):
            if findings := self._keeping_from_use(self._index.path_to(file)):
                asn, entries = lenient.origins_in(file.content) or (0, [])
                vrps = {(prefix.pack(), most, asn) for prefix, most in entries}
                self._add_claims(findings, vrps, known_losses())

    def _add_selected(self, explainer: Explainer) -> None:
        known_losses = set[VrpKey]()
        for change in losses_in(self._published, self._scope):
            if change.cause_code and change.cause_uri:
                effect = self._by_key[change.cause_code, change.cause_uri]
                if isinstance(vrp := claim_of(change), VrpClaim):
                    effect.lost.add(vrp.key)
                    known_losses.add(vrp.key)
        for file, claims in explainer.unused_claims():
            if missed := [each for each in claims if each not in self._served]:
                findings = self._keeping_from_use(self._index.path_to(file))
                vrps = {each.key for each in missed if isinstance(each, VrpClaim)}
                self._add_claims(findings, vrps, known_losses)

    def _add_claims(
        self, findings: list[PublishedFinding], vrps: set[VrpKey], known_losses: set[VrpKey]
    ) -> None:
        lost, never_served = vrps & known_losses, set[VrpKey]()
        for key in vrps - lost:
            if VrpClaim.of_key(key) not in self._served:
                (lost if key in self._once_served(key[2]) else never_served).add(key)
        for finding in findings:
            effect = self._by_key[finding.code, finding.uri]
            effect.lost |= lost
            effect.never_served |= never_served

    def _keeping_from_use(self, path: PathToFile) -> list[PublishedFinding]:
        findings = self._index.why_unused(path)
        if path.point and any(map(affects_whole_point, findings)):
            return findings + self._index.fetch_trouble(path.point)
        return findings

    def _add_risks(self) -> None:
        for point in search.troubled_points(self._published):
            if self._subtree(point.id)[0]:
                for finding in self._index.trouble(point):
                    self._by_key[finding.code, finding.uri].points_at_risk.add(point.id)

    def _add_holders(self, explainer: Explainer) -> None:
        """Adds the findings of the CAs that hold resources in scope, even if no VRP is lost."""
        findings = [
            *map(self._index.trouble, holders_in_trouble(explainer)),
            *map(self._index.why_unused, unused_holders(explainer)),
        ]
        # A point that gives only VRPs in scope is the reader's own, so all its findings count.
        for point_id, vrps in self._in_scope.items():
            if len(vrps) >= self._points[point_id].vrp_count:
                findings.append(self._index.findings(point_id))
        for finding in chain.from_iterable(findings):
            self._by_key.setdefault((finding.code, finding.uri), _Effect())


def _first(vrps: set[VrpKey]) -> list[VrpClaim]:
    return list(map(VrpClaim.of_key, nsmallest(MOST_EXAMPLES, vrps)))


def concerning(
    published: Published,
    findings: Iterator[PublishedFinding],
    asns: tuple[int, ...],
    prefixes: tuple[Prefix, ...],
) -> Iterator[PublishedFinding]:
    """The findings that touch any of the ASes, and any of the prefixes. Empty means any."""
    scopes = Selection(asns), Selection((), prefixes, more_specifics=True)
    effects = [Effects(Explainer(published, each)) for each in scopes if not each.is_everything]
    return (finding for finding in findings if all(finding in each for each in effects))
