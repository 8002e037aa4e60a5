"""Notices a CA that moves to another key or repository, or returns, so that a result can wait.

A CA publishes first and its parent then follows, as in a key rollover (RFC 6489 2). So when its
certificate comes, changes or goes, a copy of its repository that was fetched earlier may be behind.
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from itertools import chain

from rpvalidator.model.ca_tree import Point
from rpvalidator.model.resources import Resources
from rpvalidator.store.cache.encoding import thaw_subject
from rpvalidator.store.cache.reader import CacheReader
from rpvalidator.sync.collector.collector import Collector


class Moves:
    """The walk tells it what has happened since the last publication."""

    def __init__(self, collector: Collector, reader: CacheReader) -> None:
        self._collector, self._sources, self._reader = collector, collector.sources, reader
        self._has_lost_products = False
        self._departed = defaultdict[Point, set[Resources]](set)  # of CAs with products, by issuer
        self._departed_vrps = Counter[str]()  # at and below the CAs that left, by repository
        self._had_products: dict[Point, bool] = {}  # as published, for each point judged since

    @property
    def may_be_mid_move(self) -> bool:
        """A CA has lost its products. They may be in a repository that is yet to be fetched."""
        if not self._has_lost_products:
            return False
        return any(each.unfetched for each in self._sources) or self._collector.expects_a_cas_files

    @property
    def is_coming_back(self) -> bool:
        """A CA has returned to the tree, but a CA below it still waits for its repository."""
        return any(
            not self._had_products.get(point.parent, True)
            and self._collector.is_coming(self._sources.of(point))
            for point in chain(self._had_products, *(each.unfetched for each in self._sources))
            if point.dormant_since and point.reached and point.parent and not point.usable
        )

    def vrps_under_way(self, is_tried: Callable[[Point], bool]) -> int:
        """Those that have left a repository, where a CA without a result has had no fair try.

        After a key rollover every path below the key is new, and nothing is owed to a new path.
        """
        waiting = (each for each in self._sources.wanted_by if not (each.usable or each.owed))
        untried = {each.repository for each in waiting if not is_tried(each)}
        return sum(self._departed_vrps[each] for each in untried)

    def note_judged(self, point: Point, *, had_products: bool) -> None:
        self._had_products[point] = had_products
        self._has_lost_products |= point.owed > 0

    def note_certificate(self, point: Point, parent: Point | None) -> None:
        """The point's certificate has come, changed or gone."""
        self._has_lost_products |= _has_products(point)
        if parent and (source := self._sources.of(point)) is not self._sources.wanted_by.get(
            parent
        ):
            self._collector.distrust_copy(source, is_needed=False)

    def note_departure(self, child: Point, issuer: Point) -> None:
        for point in child.subtree():
            self._departed_vrps[point.repository] += point.vrps_below()
        if issuer.usable and child.reached and _has_products(child):
            self._departed[issuer].add(self._resources_of(child))

    def note_published(self) -> None:
        self._has_lost_products, self._had_products = False, {}
        self._departed_vrps.clear()

    def look_for_new_keys(self) -> None:
        """A CA's new key has the old key's resources, and no products until it is activated."""
        source_of = self._sources.wanted_by.get
        while self._departed:
            issuer, resources = self._departed.popitem()
            for heir in issuer.children if issuer.reached else ():
                source = source_of(heir)
                is_apart = source is not source_of(issuer) and not _has_products(heir)
                if source and is_apart and self._resources_of(heir) in resources:
                    self._collector.distrust_copy(source, is_needed=True)

    def _resources_of(self, point: Point) -> Resources:
        return thaw_subject(point.subject or self._reader.subject(point.id)).resources


def _has_products(point: Point) -> bool:
    return bool(point.payload_count or point.children)
